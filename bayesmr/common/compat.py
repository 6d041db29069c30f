"""What differs between PyMC 5 and PyMC 6 and their ArviZ, and what neither offers."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array

InferenceData = Any
"""ArviZ 0's ``InferenceData``, or with ArviZ 1 an ``xarray.DataTree``."""

RESPONSE = "y"
"""The observed variable of a `Fit`."""

_ARVIZ_1 = not version("arviz").startswith("0.")


@cache
def _arviz() -> Any:
    """It takes a second to load, and a fit that draws no chains has no need of it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return import_module("arviz")


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    return xr.DataTree.from_dict(dict(groups)) if _ARVIZ_1 else _arviz().InferenceData(**groups)


class Trace:
    """A posterior's groups. They become an `InferenceData` when that is first asked for."""

    def __init__(self, groups: Mapping[str, xr.Dataset]) -> None:
        self._groups = dict(groups)

    @lazy
    def idata(self) -> InferenceData:
        return from_groups(self._groups)

    @property
    def groups(self) -> dict[str, xr.Dataset]:
        """With whatever a user has added to `idata`."""
        return all_groups(self.idata) if "idata" in vars(self) else self._groups


def get_group(idata: InferenceData, name: str) -> xr.Dataset:
    if name not in idata:
        raise ValueError(f"idata has no {name} group: pass the result of bmr.sample or pm.sample.")
    return idata[name].to_dataset() if _ARVIZ_1 else idata[name]


def all_groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    return {
        name: get_group(idata, name) for name in (idata.children if _ARVIZ_1 else idata.groups())
    }


def set_group(idata: InferenceData, name: str, dataset: xr.Dataset) -> None:
    if _ARVIZ_1:
        idata[name] = xr.DataTree(dataset)
    else:
        idata.extend(from_groups({name: dataset}), join="right")


def smooth_weights(log_weights: Array) -> tuple[Array, Array]:
    """Pareto-smoothed log weights, normalised along the last axis, and each row's Pareto k."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # callers judge k themselves
        if _ARVIZ_1:
            from arviz_stats.base import array_stats

            return array_stats.psislw(-log_weights)  # it expects a log-likelihood
        return _arviz().psislw(log_weights)


def _statistic(name: str, draws: Array, **options: Any) -> float:
    """From a plain array, since wrapping it for xarray takes longer than the statistic."""
    with np.errstate(all="ignore"):
        return float(getattr(_arviz(), name)(draws, **options))


def bulk_ess(draws: Array) -> float:
    return _statistic("ess", draws, method="bulk")


def r_hat(draws: Array) -> float:
    return _statistic("rhat", draws) if len(draws) > 1 else np.nan


def convergence(draws: Array) -> tuple[float, float, float]:
    """R-hat and the bulk and tail effective sample sizes of one quantity, (chains, draws)."""
    tail = _statistic("ess", draws, method="tail", prob=(0.05, 0.95))
    return r_hat(draws), bulk_ess(draws), tail


def mend_observed(model: Any) -> None:
    """PyMC 5's posterior predictive sampling adds to this list, so that data would count twice."""
    known = [rv for rv in dict.fromkeys(model.observed_RVs) if rv in model.rvs_to_values]
    while len(model.observed_RVs) > len(known):
        model.observed_RVs.pop()
