"""Improving the normal approximation at a mode, from gradients at a few dozen typical points.

The best normal distribution, in the variational sense, is the one under which the log-density's
mean gradient is zero and its mean curvature is the precision. Both means are taken over a design
with the right first two moments, so they are exact if the log-density is a cubic.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmr.common.types import Array

_LEAST_POINTS = 24
_CURVATURES = (0.25, 4.0)  # how far one design may change the precision


class Approximation(NamedTuple):
    mean: Array
    root: Array

    def at(self, scores: Array) -> Array:
        return self.mean + scores @ self.root.T


def design(dim: int) -> Array:
    """Rows with the mean 0 and the covariance I. In few dimensions they are opposite pairs."""
    if 2 * dim <= _LEAST_POINTS:
        return balanced(_LEAST_POINTS, dim)
    normals = np.random.default_rng(0).normal(size=(dim + 1, dim))
    return _orthonormal(normals - normals.mean(axis=0))


def balanced(count: int, dim: int) -> Array:
    """Opposite pairs in turn, with variance 1 on each axis, and if they suffice no correlation."""
    half = _orthonormal(np.random.default_rng(0).normal(size=(count // 2, dim)))
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.stack([half, -half], axis=1).reshape(-1, dim)


def _orthonormal(matrix: Array) -> Array:
    return linalg.polar(matrix)[0] * np.sqrt(len(matrix))


def improved(normal: Approximation, scores: Array, gradients: Array) -> tuple[Approximation, float]:
    """Also the share of the gradients that no normal distribution explains.

    A curvature is symmetric, so the asymmetry of its estimate measures that estimate's error, and
    the correction is shrunk to suit.
    """
    count, dim = scores.shape
    slopes = gradients @ normal.root
    estimate = -slopes.T @ scores / count
    change, error = (estimate + estimate.T) / 2 - np.eye(dim), (estimate - estimate.T) / 2
    noise, diagonal = np.sum(error**2) / max(dim * (dim - 1), 1), np.eye(dim, dtype=bool)
    for part, variance in (diagonal, 2 * noise), (~diagonal, noise):
        change[part] *= max(1 - variance * part.sum() / max(np.sum(change[part] ** 2), 1e-300), 0.0)
    values, vectors = np.linalg.eigh(np.eye(dim) + change)
    values = values.clip(*_CURVATURES)
    root = normal.root @ (vectors / np.sqrt(values)) @ vectors.T
    shift = (vectors / np.maximum(values, 1.0)) @ vectors.T @ slopes.mean(axis=0)
    # Against a wall the gradient and the curvature grow together, so the step must stay short.
    shift *= min(shift @ slopes.mean(axis=0) / max(shift @ estimate @ shift, 1e-300), 1.0)
    left = slopes - slopes.mean(axis=0) + scores @ (np.eye(dim) + change)
    return Approximation(normal.mean + normal.root @ shift, root), float(
        np.sum(left**2) / np.sum(slopes**2)
    )
