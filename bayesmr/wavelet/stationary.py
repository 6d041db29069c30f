"""The wavelet coefficients' covariance D = W⁻¹ΣW⁻ᵀ, where a root needs it: D₀₀ and D₁₁'s diagonal.

For a stationary Σ no N × N matrix is formed. Each coefficient is a product of one filter along
each axis, so a covariance is the table of Σ by lag, summed against the filters' correlations.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.stationary.circulant import lag_distances
from bayesmr.wavelet.transform import WaveletTransform

Moments = tuple[Array, Array]
"""D₀₀, dense or on a taper's pattern, and the diagonal of D₁₁."""


def dense_moments(transform: WaveletTransform, coupled: int, covariance: Array) -> Moments:
    whole, p = transform.analyze(transform.analyze(covariance).T), transform.sizes[coupled]
    return whole[:p, :p], whole.diagonal()[p:]


def stationary_moments(
    transform: WaveletTransform,
    coupled: int,
    spacing: Array,
    covariance: Callable[[Array], Array],
    deviation: Callable[[tuple[int, ...]], Array] | None = None,
) -> Moments:
    """``deviation`` gives a smooth factor on a grid of any shape, constant in each cell."""
    shape, p = transform.shapes[-1], transform.sizes[coupled]
    require_memory(32.0 * (p**2 + max(shape) ** 2), f"A stationary root with {p:,} coupled rows")
    table = np.asarray(covariance(lag_distances(shape, spacing)), dtype=float)
    if table.shape != shape or not np.isfinite(table).all():
        raise ValueError("covariance must return a finite value for each distance in an array.")
    smooth, fine = [np.eye(n) for n in shape], np.empty(transform.size)
    for level in range(transform.levels, coupled, -1):
        halves = transform.filters(transform.shapes[level], inverse=False)
        rows = [[half @ axis for half in pair] for pair, axis in zip(halves, smooth, strict=True)]
        for block in (block for block in transform.blocks() if block.level == level):
            chosen = [pair[kind] for pair, kind in zip(rows, block.detail, strict=True)]
            variance = _contract(table, [_by_lag(axis, axis) for axis in chosen])
            fine[block.span] = variance.ravel() * (deviation(block.shape) ** 2 if deviation else 1)
        smooth = [pair[0] for pair in rows]
    grid = _smooth_covariance(table, smooth)
    if deviation:
        factor = deviation(transform.shapes[coupled])
        grid *= np.outer(factor, factor)
    return transform.analyze(transform.analyze(grid).T), fine[p:]


def _by_lag(left: Array, right: Array) -> Array:
    """Σ left[a] right[b] over the pairs at each distance |a − b|, along the last axis."""
    n = left.shape[-1]
    both = fft.irfft(2 * (fft.rfft(left, 2 * n) * fft.rfft(right, 2 * n).conj()).real)[..., :n]
    both[..., 0] /= 2
    return both


def _contract(table: Array, lags: list[Array]) -> Array:
    return lags[0] @ table if table.ndim == 1 else lags[0] @ table @ lags[1].T


def _smooth_covariance(table: Array, smooth: list[Array]) -> Array:
    """The covariance of the smooth grid that the coupled levels make up."""
    if table.ndim == 1:
        return smooth[0] @ linalg.matmul_toeplitz(table, smooth[0].T)
    pairs = [_by_lag(rows[:, None], rows).reshape(len(rows) ** 2, -1) for rows in smooth]
    a, b = map(len, smooth)
    return _contract(table, pairs).reshape(a, a, b, b).swapaxes(1, 2).reshape(a * b, a * b)
