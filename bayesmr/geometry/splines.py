"""Smoothers whose amount is chosen by generalised cross-validation."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import fft, linalg, special
from scipy.spatial.distance import cdist

from bayesmr.common.types import Array


def _best_shrinkage(components: Array, roughness: Array) -> Array:
    """1 / (1 + λ roughness) for orthogonal components, with the λ that minimises GCV."""
    positive = roughness[roughness > 0]

    def score(penalty: float) -> float:
        removed = penalty * roughness / (1 + penalty * roughness)
        return np.sum((removed * components) ** 2) / removed.sum() ** 2

    penalties = np.geomspace(0.01 / positive.max(), 100 / positive.min(), 40)
    return 1 / (1 + min(penalties, key=score) * roughness)


def smooth_grid(values: Array) -> Array:
    """The discrete thin-plate spline, which the cosine transform diagonalises."""
    waves = [2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in values.shape]
    components = fft.dctn(values, norm="ortho")
    shrinkage = _best_shrinkage(components, reduce(np.add.outer, waves) ** 2)
    return fft.idctn(components * shrinkage, norm="ortho")


def plate_kernel(points: Array, knots: Array) -> Array:
    """The thin-plate spline's radial functions."""
    r = cdist(points, knots)
    return r**3 if knots.shape[1] == 1 else special.xlogy(r**2, r)


def principal_warps(knots: Array) -> tuple[Array, Array]:
    """Each mode's inverse bending energy, ascending, and its orthonormal weights on the knots."""
    contrasts = linalg.null_space(np.column_stack([np.ones(len(knots)), knots]).T)
    softness, vectors = np.linalg.eigh(contrasts.T @ plate_kernel(knots, knots) @ contrasts)
    return np.maximum(softness, 1e-12 * softness[-1]), contrasts @ vectors


def thin_plate(points: Array, values: Array) -> Callable[[Array], Array]:
    """A thin-plate spline through scattered values, held within their range."""
    centre, scale = points.mean(axis=0), np.ptp(points, axis=0).max()

    knots = (points - centre) / scale

    def terms(at: Array) -> tuple[Array, Array]:
        unit = (at - centre) / scale
        return plate_kernel(unit, knots), np.column_stack([np.ones(len(at)), unit])

    radial, linear = terms(points)
    softness, directions = principal_warps(knots)
    components = directions.T @ values
    weights = directions @ (components * _best_shrinkage(components, 1 / softness) / softness)
    slopes = np.linalg.lstsq(linear, values - radial @ weights)[0]

    def spline(at: Array) -> Array:
        parts = (terms(part) for part in np.array_split(at, 1 + len(at) // 4096))
        fitted = np.concatenate([a @ weights + b @ slopes for a, b in parts])
        return np.clip(fitted, values.min(), values.max())

    return spline
