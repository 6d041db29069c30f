"""What differs between PyMC 5 and PyMC 6 and their ArviZ, and what neither offers."""

import inspect
import traceback
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmr.common.types import Array

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

InferenceData = Any
"""ArviZ 0's ``InferenceData``, or with ArviZ 1 an ``xarray.DataTree``."""

RESPONSE = "y"
"""The observed variable of a `Fit`."""

_ARVIZ_1 = not az.__version__.startswith("0.")


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    return xr.DataTree.from_dict(dict(groups)) if _ARVIZ_1 else az.InferenceData(**groups)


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
        return az.psislw(log_weights)


def convergence(draws: Array) -> tuple[float, float, float]:
    """R-hat and the bulk and tail effective sample sizes of one quantity, (chains, draws)."""
    data = xr.Dataset({"x": (("chain", "draw"), draws)})
    with np.errstate(all="ignore"):
        r_hat = az.rhat(data)["x"] if len(draws) > 1 else np.nan
        bulk = az.ess(data, method="bulk")["x"]
        tail = az.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    return float(r_hat), float(bulk), float(tail)


def mend_observed(model: Any) -> None:
    """PyMC 5's posterior predictive sampling adds to this list, so that data would count twice."""
    known = [rv for rv in dict.fromkeys(model.observed_RVs) if rv in model.rvs_to_values]
    while len(model.observed_RVs) > len(known):
        model.observed_RVs.pop()


def drawing_from_posterior() -> bool:
    """Whether ``pm.sample_posterior_predictive`` is the caller.

    PyMC draws a variable by the same graph for the prior and for the posterior, and takes from the
    trace only what the model samples. So nothing else tells a variable that integrates out its
    coefficients which of the two is wanted.
    """
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return "sample_posterior_predictive" in callers
