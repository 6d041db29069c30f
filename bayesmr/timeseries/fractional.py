"""The fractional-difference process, whose spectral density is σ² |2 sin(πf)|^(−2δ)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, optimize, signal, special

from bayesmr.common.checks import as_count
from bayesmr.common.errors import ConvergenceWarning, warn
from bayesmr.common.ranges import POSITIVE, Interval, Rule, check_constants
from bayesmr.common.results import Result
from bayesmr.common.scores import Z95
from bayesmr.common.types import Array, Seed
from bayesmr.stationary.circulant import Embedding
from bayesmr.timeseries import pictures
from bayesmr.timeseries.filters import Series

LIMITS = (-0.99, 1.49)
SPARE = 4  # decimated coefficients on the last level
_RULES = {"delta": Rule(Interval(*LIMITS, "from −0.99 to 1.49")), "sigma": Rule(POSITIVE)}


def draw(n: int, delta: float, rng: np.random.Generator, count: int) -> Array:
    """With unit innovations, (count, n)."""
    if delta >= 0.5:
        return np.cumsum(draw(n, delta - 1, rng, count), axis=1)

    def table(shape: tuple[int, ...]) -> Array:
        lags = np.arange(1, shape[0])
        variance = special.gamma(1 - 2 * delta) / special.gamma(1 - delta) ** 2
        return variance * np.cumprod(np.append(1.0, (lags - 1 + delta) / (lags - delta)))

    return Embedding(table, (n,)).draw(rng, count)


def simulate_fractional_difference(
    n: int, delta: float, sigma: float = 1.0, *, draws: int | None = None, random_seed: Seed = None
) -> Array:
    """Draw an exact series with long memory.

    Parameters
    ----------
    n : int
        Its length.
    delta : float
        A positive one gives long memory. From 0.5 the series is not stationary: it is the running
        sum of one with `delta` − 1.
    sigma : float
        The innovations' standard deviation.
    draws : int, optional
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray, shape (n,) or (draws, n)

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> series = bmr.timeseries.simulate_fractional_difference(2000, 0.3, random_seed=0)
    >>> np.corrcoef(series[1:], series[:-1])[0, 1].round(1).item()  # delta / (1 - delta)
    0.4
    """
    check_constants(_RULES, {"delta": delta, "sigma": sigma})
    count = 1 if draws is None else as_count("draws", draws)
    rng = np.random.default_rng(random_seed)
    found = sigma * draw(as_count("n", n), delta, rng, count)
    return found[0] if draws is None else found


@dataclass(frozen=True, eq=False, repr=False)
class FractionalFit(Result):
    """The result of `fit_fractional_difference`.

    Attributes
    ----------
    delta, sigma : float
    covariance : ndarray, shape (2, 2)
        Of the estimates of δ and log σ.
    variances : DataFrame
        By level, the ``observed`` and ``fitted`` variance of a coefficient, and their ``count``.

    Examples
    --------
    >>> series = bmr.timeseries.simulate_fractional_difference(2000, 0.3, random_seed=0)
    >>> bmr.timeseries.fit_fractional_difference(series).variances.columns.tolist()
    ['observed', 'fitted', 'count']
    """

    delta: float
    sigma: float
    covariance: Array
    variances: pd.DataFrame
    _picture = pictures.variances

    @property
    def heading(self) -> str:
        lower, upper = self.summary().loc["delta", ["lower", "upper"]]
        memory = "long memory" if lower > 0 else "no evidence of long memory"
        return f"Fractional difference: {memory}" + ", perhaps not stationary" * bool(upper > 0.5)

    def summary(self) -> pd.DataFrame:
        """Each ``estimate``, its standard error ``sd``, and 95% limits ``lower`` and ``upper``."""
        delta_sd, log_sd = np.sqrt(np.diag(self.covariance))
        both = Z95 * np.array([-1, 1])
        rows = [
            [self.delta, delta_sd, *(self.delta + both * delta_sd)],
            [self.sigma, self.sigma * log_sd, *(self.sigma * np.exp(both * log_sd))],
        ]
        return pd.DataFrame(rows, ["delta", "sigma"], ["estimate", "sd", "lower", "upper"])


def fit_fractional_difference(
    series: Any, levels: int | None = None, *, wavelet: str = "la8", decimated: bool = True
) -> FractionalFit:
    """Estimate δ and σ by approximate maximum likelihood on the interior wavelet coefficients.

    Those ignore a polynomial trend of a degree below half the filter's length: a cubic for "la8".

    Parameters
    ----------
    series, wavelet
        As for `multiresolution`.
    levels : int, optional
        The default is the most that leave four coefficients on the last level.
    decimated : bool
        On a short series the estimate moves with how the wavelets happen to align with it. False
        averages the likelihood over every alignment, which shows whether a conclusion rests on one.

    Returns
    -------
    FractionalFit

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> series = bmr.timeseries.simulate_fractional_difference(2000, 0.3, random_seed=0)
    >>> round(bmr.timeseries.fit_fractional_difference(series).delta, 1)
    0.3
    """
    return estimate(Series(series, wavelet, levels, SPARE, 2), decimated)


def estimate(data: Series, decimated: bool) -> FractionalFit:
    wavelets, centred = data.wavelets(), data.values - data.values.mean()
    coefficients = [signal.convolve(centred, wavelet, "valid") for wavelet in wavelets]
    counts = np.array([c.size / 2**level for level, c in enumerate(coefficients, 1)])
    if decimated:  # a wavelet of level j ends on every 2ʲ-th value
        steps = [(-data.width(j) % 2**j, 2**j) for j in range(1, data.levels + 1)]
        coefficients = [
            c[first::step] for c, (first, step) in zip(coefficients, steps, strict=True)
        ]
        counts = np.array([c.size for c in coefficients])
    observed = np.array([np.mean(c**2) for c in coefficients])
    if observed.min() <= 1e-20 * centred.var():
        raise ValueError("series is a polynomial, with no noise about it.")
    size = 2 ** (data.levels + 8)
    gains = np.array([np.abs(fft.rfft(wavelet, size)[1:]) ** 2 for wavelet in wavelets])
    gains[:, -1] /= 2
    log_sine = np.log(2 * np.sin(np.pi * fft.rfftfreq(size)[1:]))

    def variances(delta: float, times: Array | float = 1.0) -> Array:
        return gains @ (times * np.exp(-2 * delta * log_sine)) * 2 / size

    def misfit(delta: float) -> float:
        unit = variances(delta)
        return counts @ np.log(unit * np.average(observed / unit, weights=counts))

    delta = float(optimize.minimize_scalar(misfit, bounds=LIMITS, options={"xatol": 1e-7}).x)
    if not LIMITS[0] + 1e-3 < delta < LIMITS[1] - 1e-3:
        message = f"delta is at its limit, {delta:.2f}: a fractional difference does not suit."
        warn(message, ConvergenceWarning)
    unit = variances(delta)
    variance = np.average(observed / unit, weights=counts)
    slopes = np.array([variances(delta, -2 * log_sine) / unit, np.full(unit.size, 2.0)])
    table = {"observed": observed, "fitted": variance * unit, "count": counts}
    return FractionalFit(
        delta,
        float(np.sqrt(variance)),
        np.linalg.inv(slopes * counts @ slopes.T / 2),
        pd.DataFrame(table, pd.RangeIndex(1, data.levels + 1, name="level")),
    )
