"""A series split by scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pywt

from bayesmr.common.checks import as_finite, require_all
from bayesmr.common.gridded import as_gridded, require_size
from bayesmr.common.memory import require_memory
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.timeseries import pictures
from bayesmr.timeseries.filters import Series


@dataclass(frozen=True, eq=False, repr=False)
class Multiresolution(Result):
    """The result of `multiresolution`. The details and the smooth add up to the series.

    Attributes
    ----------
    details : ndarray, shape (levels, n)
        Finest first. Row j holds the periods from 2^(j+1) to 2^(j+2) steps.
    smooth, times : ndarray, shape (n,)

    Examples
    --------
    >>> series = bmr.timeseries.simulate_fractional_difference(2000, 0.3, random_seed=0)
    >>> bmr.timeseries.multiresolution(series, levels=3).details.shape
    (3, 2000)
    """

    details: Array
    smooth: Array
    times: Array
    _picture = pictures.parts

    @property
    def heading(self) -> str:
        return f"Multiresolution analysis of {self.smooth.size:,} values"

    def summary(self) -> pd.DataFrame:
        """Each part's ``shortest_period`` in steps, ``sd``, and ``share`` of the variance."""
        parts = np.vstack([self.details, self.smooth - self.smooth.mean()])
        whole, names = parts.sum(axis=0), [f"detail {j + 1}" for j in range(len(self.details))]
        columns = {
            "shortest_period": 2 ** np.arange(1, len(parts) + 1),
            "sd": parts.std(axis=1),
            "share": parts @ whole / (whole @ whole),
        }
        return pd.DataFrame(columns, [*names, "smooth"])


def multiresolution(
    series: Any, levels: int | None = None, *, wavelet: str = "la8"
) -> Multiresolution:
    """Split a series of any length into details by scale and a smooth.

    It uses the undecimated transform, so features stay in place. The ends are reflected.

    Parameters
    ----------
    series : array_like, shape (n,)
        Evenly spaced, with no gaps. A pandas or xarray index gives the times.
    levels : int, optional
        The default is the most whose wavelet fits in the series.
    wavelet : str
        "la8", Daubechies' least asymmetric of length 8, or an orthogonal wavelet of PyWavelets.

    Returns
    -------
    Multiresolution

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> series = bmr.timeseries.simulate_fractional_difference(2000, 0.3, random_seed=0)
    >>> parts = bmr.timeseries.multiresolution(series)
    >>> np.allclose(parts.details.sum(axis=0) + parts.smooth, series)
    True
    """
    data = Series(series, wavelet, levels, 0, 1)
    n, margin = data.values.size, data.width(data.levels)
    padded = np.pad(data.values, (margin, margin + -(n + 2 * margin) % 2**data.levels), "symmetric")
    parts = np.array(pywt.mra(padded, data.wavelet, data.levels))[:, margin : margin + n]
    return Multiresolution(parts[:0:-1], parts[0], data.times)


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousTransform(Result):
    """The result of `continuous_transform`.

    Attributes
    ----------
    coefficients : ndarray, shape (scales, n)
    scales, periods : ndarray
        In steps. A period is that of the wavelet's central frequency.
    times : ndarray, shape (n,)

    Examples
    --------
    >>> bmr.timeseries.continuous_transform(np.arange(64.0), [1, 2, 4]).coefficients.shape
    (3, 64)
    """

    coefficients: Array
    scales: Array
    periods: Array
    times: Array
    _picture = pictures.scalogram

    @property
    def heading(self) -> str:
        return f"Continuous wavelet transform of {self.times.size:,} values"

    @property
    def interior(self) -> Array:
        """True outside the cone of influence: more than two scales from both ends."""
        steps = np.arange(self.times.size)
        return np.minimum(steps, steps[::-1]) >= 2 * self.scales[:, None]

    def summary(self) -> pd.DataFrame:
        """Each scale's ``period``, and its mean ``power`` in the interior."""
        power = np.ma.masked_where(~self.interior, np.abs(self.coefficients) ** 2).mean(axis=1)
        columns = {"period": self.periods, "power": power.filled(np.nan)}
        return pd.DataFrame(columns, pd.Index(self.scales.round(3), name="scale"))


def continuous_transform(
    series: Any, scales: Any = None, *, wavelet: str = "mexh"
) -> ContinuousTransform:
    """The continuous wavelet transform of a series about its mean.

    Parameters
    ----------
    series : array_like, shape (n,)
    scales : array_like, optional
        In steps, from 1 to n. The default is four to an octave, from 1 to n / 8.
    wavelet : str
        A continuous wavelet of PyWavelets. The default is the Mexican hat.

    Returns
    -------
    ContinuousTransform

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> found = bmr.timeseries.continuous_transform(np.sin(2 * np.pi * np.arange(400) / 20))
    >>> bool(16 < found.periods[found.coefficients.var(axis=1).argmax()] < 24)
    True
    """
    values, _, (times,) = as_gridded("series", series, None, (1,))
    require_size("series", values.shape, 16, "for a continuous transform")
    default = 2 ** np.arange(0, np.log2(values.size / 8) + 0.01, 0.25)
    scales = default if scales is None else as_finite("scales", scales).ravel()
    require_all("scales", scales, (scales >= 1) & (scales <= values.size), f"1 to {values.size}")
    require_memory(32.0 * scales.size * values.size, "The transform", "Use fewer scales.")
    mother = pywt.ContinuousWavelet(wavelet)
    coefficients, frequencies = pywt.cwt(values - values.mean(), scales, mother, method="fft")
    return ContinuousTransform(coefficients, scales, 1 / frequencies, times)
