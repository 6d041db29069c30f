"""The coherence test: under separability, two places cohere equally at every frequency in time."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import fft

from bayesmr.common.checks import as_count
from bayesmr.common.gridded import as_gridded, require_size, require_time_first
from bayesmr.common.types import Array, Seed
from bayesmr.spacetime.station_pairs import station_test
from bayesmr.spectral.anova import Anova, HypothesisTest, sums_of_squares
from bayesmr.spectral.local import as_tiling

_MOST_ORDER, _LEAST_PER_BAND = 4, 2


def separability_test(
    cube: Any,
    *,
    X: Any = None,
    tiles: Any = 2,
    lags: Any = (1, 2),
    bands: int = 4,
    simulations: int = 999,
    random_seed: Seed = None,
) -> HypothesisTest:
    """Test that the covariance is one in space times one in time.

    The coherency of cells a few steps apart is pooled over each tile and each band of frequencies.
    The statistic is the sum of squares between bands, after Fisher's transform. Under separability
    the spatial patterns of the frequencies are exchangeable, so the null comes from shuffling them:
    it assumes no spatial model, nor stationarity in space. Each cell's mean is ignored, but remove
    any daily or seasonal cycle first.

    For stations, each is paired with its nearest neighbours, and the statistic uses the size of
    each pair's coherency. The null then flips the signs of whole times, which keeps the gaps.

    Parameters
    ----------
    cube : array_like, shape (time, nx, ny) or (time, stations)
        A full, even grid; or series at even times, with NaN for their gaps.
    X : array_like, shape (stations, d)
        The stations' locations.
    tiles : int or (int, int)
        The number of tiles along each axis of space.
    lags : sequence of int
        The steps between the paired cells, along each axis. For stations, 1 is the nearest
        neighbour, 2 the next, and so on.
    bands, simulations : int
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    HypothesisTest

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> cube = bmr.spacetime.SpaceTimeMatern(separability=0).simulate((48, 12, 12), random_seed=0)
    >>> bool(bmr.spacetime.separability_test(cube, random_seed=0).pvalue < 0.05)
    True
    """
    require_time_first("cube", cube)
    tiling, bands = as_tiling("tiles", tiles), as_count("bands", bands, 2)
    steps = [as_count("lags", lag) for lag in np.ravel(lags).tolist() or [lags]]
    count, rng = as_count("simulations", simulations, 19), np.random.default_rng(random_seed)
    if X is not None:
        return station_test(cube, X, steps, bands, count, rng)
    if np.ndim(cube) == 2:
        raise ValueError("cube has two axes. For series at stations, give their locations as X.")
    values = as_gridded("cube", cube, None, (3,)).values
    least = [2 * _LEAST_PER_BAND * bands + _MOST_ORDER + 1, *((max(steps) + 1) * np.array(tiling))]
    require_size("cube", values.shape, least, f"for {bands} bands and these tiles and lags")
    white = _whitened(values)
    waves = fft.rfft(white, axis=0)[1 : (len(white) + 1) // 2]
    waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True).clip(1e-300)
    moments = np.transpose(list(_moments(waves, tiling, steps)), (2, 1, 0))
    starts = np.arange(bands) * len(waves) // bands
    if not np.all(moments[:, 1:].sum(axis=0) > 1e-20):
        raise ValueError("cube does not vary over time in one of the tiles.")

    def table(order: Array) -> Array:
        cross, first, second = np.add.reduceat(moments[order], starts).transpose(1, 2, 0)
        return np.arctanh(cross / np.sqrt(first * second) * (1 - 1e-12))

    anova = Anova(table(np.arange(len(waves))), None)
    null = sums_of_squares(np.array([table(rng.permutation(len(waves))) for _ in range(count)]))[1]
    asymptotic = float(anova.summary().loc["frequencies", "pvalue"])
    statistic = anova.sums_of_squares["frequencies"]
    return HypothesisTest("separability", statistic, null, asymptotic, anova)


def _whitened(values: Array) -> Array:
    """One autoregressive filter for all cells keeps separability, and stops leakage."""
    series = (values - values.mean(axis=0)).reshape(len(values), -1)
    past = [series[_MOST_ORDER - k : len(series) - k] for k in range(_MOST_ORDER + 1)]
    past = [part - part.mean(axis=0) for part in past]
    gram = np.array([[np.vdot(a, b) for b in past] for a in past])
    weights = np.append(1.0, -np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0])
    return np.tensordot(weights, past, 1).reshape(-1, *values.shape[1:])


def _moments(waves: Array, tiling: tuple[int, int], lags: list[int]) -> Iterator[list[Array]]:
    """For each tile, axis and lag: the pairs' cross-product and their two powers, by frequency."""
    tiles = (
        t for s in np.array_split(waves, tiling[0], 1) for t in np.array_split(s, tiling[1], 2)
    )
    for tile, axis, lag in product(tiles, (1, 2), lags):
        turned = np.moveaxis(tile, axis, 1)
        a, b = turned[:, lag:], turned[:, :-lag]
        yield [np.sum((u * v.conj()).real, axis=(1, 2)) for u, v in ((a, b), (a, a), (b, b))]
