"""Smoothers whose amount is chosen by generalised cross-validation."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import fft, linalg, special
from scipy.spatial.distance import cdist

from bayesmr.common.types import Array
from bayesmr.wavelet.transform import Transform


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


def smooth_fine_levels(transform: Transform, fine: Array, reference: Array) -> Array:
    """Smooth each block of the diagonal root, keeping its total variance.

    The filters at the edges differ from the rest, so what is smoothed is the ratio to a
    stationary ``reference``.
    """
    width, out = transform.size - fine.size, np.empty(fine.size)
    for block in transform.blocks():
        if block.span.start >= width:
            span = slice(block.span.start - width, block.span.stop - width)
            scale = np.where(reference[span] > 0, reference[span], 1.0)
            smooth = scale * np.abs(smooth_grid((fine[span] / scale).reshape(block.shape))).ravel()
            out[span] = smooth * np.linalg.norm(fine[span]) / (np.linalg.norm(smooth) or 1.0)
    return out


def thin_plate(points: Array, values: Array) -> Callable[[Array], Array]:
    """A thin-plate spline through scattered values, held within their range."""
    centre, scale = points.mean(axis=0), np.ptp(points, axis=0).max()

    def terms(at: Array) -> tuple[Array, Array]:
        r = cdist(at, points) / scale
        radial = r**3 if points.shape[1] == 1 else special.xlogy(r**2, r)
        return radial, np.column_stack([np.ones(len(at)), (at - centre) / scale])

    radial, linear = terms(points)
    contrasts = linalg.null_space(linear.T)
    stiffness, vectors = np.linalg.eigh(contrasts.T @ radial @ contrasts)
    directions, stiffness = contrasts @ vectors, np.maximum(stiffness, 1e-12 * stiffness[-1])
    components = directions.T @ values
    weights = directions @ (components * _best_shrinkage(components, 1 / stiffness) / stiffness)
    slopes = np.linalg.lstsq(linear, values - radial @ weights)[0]

    def spline(at: Array) -> Array:
        parts = (terms(part) for part in np.array_split(at, 1 + len(at) // 4096))
        fitted = np.concatenate([a @ weights + b @ slopes for a, b in parts])
        return np.clip(fitted, values.min(), values.max())

    return spline
