"""A predictive distribution as a mixture of normals, one for each value of the parameters."""

from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np
import xarray as xr

from bayesmr.common.checks import as_finite, as_floats, require_all
from bayesmr.common.errors import warn
from bayesmr.common.transforms import IDENTITY, Transform
from bayesmr.common.types import Array
from bayesmr.gaussian.mixture import Expectations, Link, NormalMixture, new_values

_NEVER = 5.0  # standard deviations
UNKNOWN_NOISE = "The noise has a value for each observation, so give noise, its value at X_new."


class Predictive:
    """The distribution of the mean plus the field at each of some points, in the data's units.

    After a learned transform or a family's link, that is the expected value of a new observation.
    With ``noise=True`` a method describes the observation itself. Results have the dimensions of a
    prediction.
    """

    logged: str | None = None  # the column, if the values are known to be its logarithm
    trials: str | None = None  # the column, if the values are successes among several trials

    def __init__(
        self,
        means: Array,
        variances: Array,
        noise: Array | None,
        label: Callable[[Array], xr.DataArray],
        transform: Transform = IDENTITY,
    ) -> None:
        self._means, self._variances, self._noise, self._label = means, variances, noise, label
        self._transform = transform

    def _sd(self, noise: bool) -> Array:
        if noise and self._noise is None:
            raise ValueError(UNKNOWN_NOISE)
        return np.sqrt(self._variances + (self._noise if noise else 0.0)).clip(np.finfo(float).tiny)

    def _mixture(self, noise: bool) -> NormalMixture:
        if noise:
            return new_values(self._means, self._sd(True) ** 2, np.zeros(()), self._transform)
        if self._transform is IDENTITY or isinstance(self._transform, Link):
            return NormalMixture(self._means, self._sd(False), self._transform)
        return Expectations(self._means, self._sd(False), self._transform, cast(Array, self._noise))

    def exceedance(self, threshold: Any, *, noise: bool = False) -> xr.DataArray:
        """The probability of a value above each threshold. If you took logs, give its log."""
        levels = as_finite("threshold", threshold)
        above = self._mixture(noise).above
        found = self._stack("threshold", levels, [above(level) for level in levels.ravel()])
        if self.trials and np.any((levels > 0) & (levels < 1)):
            warn(
                f"The table has {self.trials}, so the threshold is a number of successes. For a "
                "proportion, drop that column.",
                UserWarning,
            )
        if (
            self.logged
            and (most := levels.max()) > np.nanmax(self._means + _NEVER * self._sd(noise))
            and most > 0
        ):
            warn(
                f"The model is of log({self.logged}), which never reaches {most:g}. For "
                f"{self.logged} above {most:g}, give its logarithm, {np.log(most):.6g}.",
                UserWarning,
            )
        return found

    def quantile(self, probability: Any, *, noise: bool = False) -> xr.DataArray:
        """The mixture's quantiles."""
        levels = as_finite("probability", probability)
        require_all("probability", levels, (levels > 0) & (levels < 1), "strictly between 0 and 1")
        return self._stack("probability", levels, self._mixture(noise).quantiles(levels.ravel()))

    def probabilities(self) -> xr.DataArray:
        """For the family "ordinal": each class's probability, along the dimension ``class``."""
        link = self._transform
        found = link.probabilities(self._means, self._variances) if isinstance(link, Link) else None
        if found is None:
            raise ValueError("probabilities are for the family ordinal. Use exceedance.")
        return self._stack("class", np.array(list(found)), found.values())

    def log_density(self, y: Any) -> xr.DataArray:
        """The log-density of a new observation `y` at each point. NaN in `y` gives NaN."""
        values, shape = as_floats("y", y), self._label(self._means[0]).shape
        if values.shape not in ((), shape):
            raise ValueError(f"y must have the prediction's shape {shape}, got {values.shape}.")
        values = np.broadcast_to(values, shape).reshape(self._means.shape[1:])
        return self._label(self._mixture(True).log_density(values))

    def exponentiated(self, *, level: float = 0.95, noise: bool = False) -> xr.Dataset:
        """For a model of log y: y's own ``mean``, ``sd``, ``median``, ``lower`` and ``upper``."""
        if isinstance(self._transform, Link):
            raise ValueError("This family's predictions are in the data's units already.")
        if self._transform is not IDENTITY:
            raise ValueError(
                "This model learned its own transform. Fit the values themselves, not their "
                "logs, or give Model transform=None."
            )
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

    def _stack(self, name: str, values: Array, results: Iterable[Array]) -> xr.DataArray:
        parts = list(map(self._label, results))
        if values.ndim == 0:
            return parts[0]
        return xr.concat(parts, name).assign_coords({name: values.ravel()})
