"""The wavelet trend of Craigmile, Guttorp and Percival (2004), with its test and its band."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmr.common.checks import as_count, as_probability
from bayesmr.common.memory import require_memory
from bayesmr.common.results import Result
from bayesmr.common.types import Array, Seed
from bayesmr.timeseries import fractional, pictures
from bayesmr.timeseries.filters import Series

_DELTAS = 100  # distinct values, each of which needs an embedding


@dataclass(frozen=True, eq=False, repr=False)
class WaveletTrend(Result):
    """The result of `wavelet_trend`.

    Attributes
    ----------
    trend, lower, upper, series, times : ndarray, shape (n,)
        The band holds the whole trend with the probability `level`.
    level : float
    statistic, pvalue : float
        Of the test that the trend is constant.
    noise : FractionalFit

    Examples
    --------
    >>> series = bmr.timeseries.simulate_fractional_difference(2000, 0.3, random_seed=0)
    >>> found = bmr.timeseries.wavelet_trend(series[:300], random_seed=0)
    >>> bool(np.all(found.lower < found.trend))
    True
    """

    trend: Array
    lower: Array
    upper: Array
    series: Array
    times: Array
    level: float
    statistic: float
    pvalue: float
    noise: fractional.FractionalFit
    _picture = pictures.trend

    @property
    def delta(self) -> float:
        """The noise's memory."""
        return self.noise.delta

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise's innovations."""
        return self.noise.sigma

    @property
    def heading(self) -> str:
        verdict = "significant" if self.pvalue <= 0.05 else "not significant"
        return f"Wavelet trend: {verdict} at 5% (p = {self.pvalue:.3g})\n{self.noise.heading}"

    def summary(self) -> pd.DataFrame:
        """The noise's parameters."""
        return self.noise.summary()


def wavelet_trend(
    series: Any,
    levels: int | None = None,
    *,
    wavelet: str = "la8",
    decimated: bool = True,
    level: float = 0.95,
    simulations: int = 1999,
    random_seed: Seed = None,
) -> WaveletTrend:
    """Estimate a trend under long-memory noise, test that it is constant, and bound it.

    The trend is the series without its interior wavelet coefficients, so near the ends it follows
    the data closely. The test and the band simulate fractional-difference noise, with parameters
    drawn from their estimators' normal law. Where a drawn δ is 0.5 or more the noise has no mean,
    and is taken to start from zero.

    Parameters
    ----------
    series, levels, wavelet, decimated
        As for `fit_fractional_difference`. More levels give a smoother trend.
    level : float
        The probability of the simultaneous band.
    simulations : int
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    WaveletTrend

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> series = np.linspace(0, 4, 300) + np.random.default_rng(0).normal(size=300)
    >>> bool(bmr.timeseries.wavelet_trend(series, random_seed=0).pvalue < 0.05)
    True
    """
    data = Series(series, wavelet, levels, fractional.SPARE, 2)
    level, count = as_probability("level", level), as_count("simulations", simulations, 19)
    require_memory(24.0 * count * data.values.size, "The simulations", "Use fewer simulations.")
    noise, rng = fractional.estimate(data, decimated), np.random.default_rng(random_seed)
    errors, null = map(np.concatenate, zip(*_simulate(data, noise, count, rng), strict=True))
    trend, statistic = _split(data, data.values)
    shape = np.sqrt(np.mean(errors**2 / np.mean(errors**2, axis=1, keepdims=True), axis=0))
    margin = shape * np.quantile(np.max(np.abs(errors) / shape, axis=1), level)
    return WaveletTrend(
        trend, trend - margin, trend + margin, data.values, data.times, level, float(statistic),
        float((1 + np.sum(null >= statistic)) / (1 + count)), noise,
    )  # fmt: skip


def _split(data: Series, rows: Array) -> tuple[Array, Array]:
    """The trend, and its variation over that of the rest."""
    rest = data.interior(rows - rows.mean(axis=-1, keepdims=True))
    return rows - rest, np.var(rows - rest, axis=-1) / np.var(rest, axis=-1)


def _simulate(
    data: Series, noise: fractional.FractionalFit, count: int, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """`_split` of noise alone, in batches that share an evenly spread δ."""
    root, batches = np.linalg.cholesky(noise.covariance), min(_DELTAS, count)
    found, sizes = [], np.diff(np.arange(batches + 1) * count // batches)
    for z, size in zip(special.ndtri((np.arange(batches) + 0.5) / batches), sizes, strict=True):
        delta = float(np.clip(noise.delta + root[0, 0] * z, *fractional.LIMITS))
        sigma = noise.sigma * np.exp(root[1, 0] * z + root[1, 1] * rng.normal(size=(size, 1)))
        found.append(_split(data, sigma * fractional.draw(data.values.size, delta, rng, size)))
    return found
