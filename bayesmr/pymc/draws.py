"""A Gaussian variable's inputs at each posterior draw."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace

from bayesmr.common.compat import InferenceData, get_group
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.geometry.points import evenly_spaced
from bayesmr.model.prediction import Scenario
from bayesmr.pymc.graphs import interpret, unknowns, with_observations
from bayesmr.pymc.variable import given_to

T = TypeVar("T")


class Inputs:
    """Some expressions at the draws of all chains, one chain after another."""

    def __init__(self, outputs: list[Any], posterior: xr.Dataset, owner: str) -> None:
        self.shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        outputs = [pt.as_tensor_variable(output) for output in outputs]
        inputs = unknowns(outputs)
        for variable in inputs:
            if variable.name not in posterior:
                raise ValueError(
                    f"The posterior has no draws of {variable.name or variable}, which {owner} or "
                    "its new mean depends on."
                )
        self._values = [_stack(posterior[v.name]).astype(v.dtype, copy=False) for v in inputs]
        self._function = interpret(inputs, outputs)

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def __getitem__(self, index: int) -> Any:
        outputs = self._function(*(values[index] for values in self._values))
        return [np.array(output, dtype=float) for output in outputs]

    def spread(self, count: int) -> list[Any]:
        """Up to ``count`` evenly spaced draws."""
        return [self[i] for i in evenly_spaced(len(self), count).tolist()]


class Draws(Inputs):
    """An observed Gaussian variable at each draw."""

    def __init__(
        self,
        model: pm.Model,
        rv: Any,
        idata: InferenceData,
        new_mean: Any = 0.0,
        new_noise: Any = None,
    ) -> None:
        self.callback, mean, params = given_to(rv)
        data, *given = as_sampled(model, [model.rvs_to_values[rv], mean, *params], idata)
        self._noise_given = new_noise is not None
        super().__init__(
            [
                *with_observations(model, [new_mean, new_noise if self._noise_given else 0.0]),
                *given,
            ],
            get_group(idata, "posterior"),
            repr(rv.name),
        )
        self.data = np.asarray(interpret([], data)(), dtype=float)

    def __getitem__(self, index: int) -> Scenario:
        new_mean, new_noise, mean, *params = super().__getitem__(index)
        return Scenario(
            self.callback.named(params),
            self.data,
            mean,
            new_mean,
            new_noise if self._noise_given else None,
        )

    def map(self, function: Callable[[Scenario], T], workers: Workers, label: str) -> Iterator[T]:
        """One result for each draw. A draw that repeats the one before reuses its result."""
        fresh = np.zeros(len(self), bool)
        fresh[0] = True
        for values in self._values:
            fresh[1:] |= (
                (values[1:] != values[:-1]).reshape(len(self) - 1, values[0].size).any(axis=1)
            )
        starts = np.flatnonzero(fresh)
        results = workers.map(function, [self[i] for i in starts.tolist()], label)
        for result, repeats in zip(results, np.diff(starts, append=len(self)), strict=True):
            yield from [result] * repeats


def as_sampled(model: pm.Model, variables: list[Any], idata: InferenceData) -> list[Any]:
    """With each ``pm.Data`` as it was when sampled, since ``pm.set_data`` may have changed it."""
    stored: dict[Any, xr.DataArray] = {}
    for group in "constant_data", "observed_data":
        stored |= dict(get_group(idata, group).data_vars) if group in idata else {}
    holders = {variable.name: variable for variable in model.data_vars}
    holders |= {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    variables = with_observations(model, variables)
    before = {}
    for name, holder in holders.items():
        if isinstance(holder, SharedVariable) and name in stored:
            values = _with_gaps(stored[name]).astype(holder.dtype)
            before[holder] = pt.constant(values if holder.ndim else values.reshape(()))
    replaced = graph_replace(variables, before, strict=False) if before else variables
    return [before.get(old, new) for old, new in zip(variables, replaced, strict=True)]


def without_gaps(values: xr.DataArray) -> xr.DataArray:
    """Observed values along the one axis that their leave-one-out terms have."""
    present, dim = np.flatnonzero(values.notnull()), f"{values.name}_present"
    return xr.DataArray(
        values.values.ravel()[present], {dim: present}, dim, attrs={"shape": values.shape}
    )


def _with_gaps(values: xr.DataArray) -> Array:
    if (dim := f"{values.name}_present") not in values.dims:
        return values.values
    full = np.full(np.atleast_1d(values.attrs["shape"]), np.nan)
    full.flat[values[dim].values] = values.values
    return full


def _stack(draws: xr.DataArray) -> Array:
    values = draws.transpose("chain", "draw", ...).values
    return values.reshape(-1, *values.shape[2:])


def label(model: pm.Model, name: str, values: Array, leading: tuple[str, ...] = ()) -> xr.DataArray:
    """Give an array the dimensions and coordinates that the model has for the variable."""
    declared = model.named_vars_to_dims.get(name) or [None] * (values.ndim - len(leading))
    dims = [*leading, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared))]
    coords = {
        dim: np.arange(length) if model.coords.get(dim) is None else _index(model.coords[dim])
        for dim, length in zip(dims, values.shape, strict=True)
    }
    return xr.DataArray(values, coords, dims, name)


def _index(labels: tuple[Any, ...]) -> Array:
    array = np.array(labels)
    return array if array.ndim == 1 else np.fromiter(labels, object)
