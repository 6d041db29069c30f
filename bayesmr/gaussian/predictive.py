"""A predictive distribution as a mixture of normals, one for each value of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmr.common.checks import as_finite, require_all
from bayesmr.common.types import Array

_BISECTIONS = 45


class Predictive:
    """The distribution of the mean plus the field at each of some points.

    Each method takes ``noise=True`` for that of a new observation. Results have the dimensions of
    a prediction.
    """

    def __init__(
        self, means: Array, variances: Array, noise: Array, label: Callable[[Array], xr.DataArray]
    ) -> None:
        self._means, self._variances, self._noise, self._label = means, variances, noise, label

    def _sd(self, noise: bool) -> Array:
        return np.sqrt(self._variances + noise * self._noise).clip(np.finfo(float).tiny)

    def _above(self, value: Array, sd: Array) -> Array:
        with np.errstate(over="ignore"):
            return special.ndtr((self._means - value) / sd).mean(axis=0)

    def exceedance(self, threshold: Any, *, noise: bool = False) -> xr.DataArray:
        """The probability of a value above each threshold. After a log transform, give its log."""
        sd = self._sd(noise)
        return self._stack(
            "threshold", as_finite("threshold", threshold), lambda t: self._above(t, sd)
        )

    def quantile(self, probability: Any, *, noise: bool = False) -> xr.DataArray:
        """The mixture's quantiles."""
        levels, sd = as_finite("probability", probability), self._sd(noise)
        require_all("probability", levels, (levels > 0) & (levels < 1), "strictly between 0 and 1")

        def solve(level: Array) -> Array:
            parts = self._means + special.ndtri(level) * sd
            low, high = parts.min(axis=0), parts.max(axis=0)
            for _ in range(_BISECTIONS if len(parts) > 1 else 0):
                below = self._above(middle := (low + high) / 2, sd) > 1 - level
                low, high = np.where(below, middle, low), np.where(below, high, middle)
            return (low + high) / 2

        return self._stack("probability", levels, solve)

    def exponentiated(self, *, level: float = 0.95, noise: bool = False) -> xr.Dataset:
        """For a model of log y: y's own ``mean``, ``sd``, ``median``, ``lower`` and ``upper``."""
        variance = self._sd(noise) ** 2
        means = np.exp(self._means + variance / 2)
        spread = np.mean(means**2 * np.expm1(variance), axis=0) + means.var(axis=0)
        levels = {"median": 0.5, "lower": (1 - level) / 2, "upper": (1 + level) / 2}
        quantiles = {name: np.exp(self.quantile(p, noise=noise)) for name, p in levels.items()}
        return xr.Dataset(
            {
                "mean": self._label(means.mean(axis=0)),
                "sd": self._label(np.sqrt(spread)),
                **quantiles,
            }
        )

    def _stack(self, name: str, values: Array, compute: Callable[[Array], Array]) -> xr.DataArray:
        if values.ndim == 0:
            return self._label(compute(values))
        parts = [self._label(compute(value)) for value in values.ravel()]
        return xr.concat(parts, name).assign_coords({name: values.ravel()})
