"""A user's numbers and tensors, checked and made into the inputs of an Op."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from bayesmr.common.checks import as_finite
from bayesmr.common.frames import as_pandas
from bayesmr.common.ranges import Rule, check_constants
from bayesmr.common.types import Array
from bayesmr.model.structure import Structure
from bayesmr.pymc.callback import Callback
from bayesmr.pymc.graphs import interpret, unknowns
from bayesmr.pymc.ops import Values


def enclosing_model() -> pm.Model:
    """The outermost, if models are nested."""
    return pm.modelcontext(None).root


def deterministic(name: str, tensor: Any, dims: Any) -> Any:
    return pm.Deterministic(name, tensor, dims=dims)


def as_tensor(value: Any) -> Any:
    """A tensor if ``value`` is symbolic or a list that holds something symbolic, else None."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, Variable) and not isinstance(part, Constant) for part in parts):
        return pt.as_tensor_variable(value).astype("float64")
    return None


def as_constant(values: Any) -> Any:
    return pt.constant(values)


def constant_data(value: Any) -> Any:
    return value.data if isinstance(value, Constant) else value


def current(name: str, value: Any) -> Any:
    """What a ``pm.Data`` holds now. Anything that is no tensor is left as it is."""
    if (tensor := as_tensor(value)) is None:
        return as_pandas(constant_data(value))
    if unknowns([tensor]):
        raise ValueError(f"{name} must be an array or a pm.Data, and cannot be random.")
    return interpret([], tensor)()


def shape_of(tensor: Any) -> tuple[int, ...]:
    if None not in tensor.type.shape:
        return tensor.type.shape
    return tuple(interpret([], tensor.shape)().tolist())


def as_mean(name: str, value: Any, n: int) -> Any:
    """A tensor whose last axis has length n."""
    mean = as_tensor(value)
    mean = pt.constant(as_finite(name, value)) if mean is None else mean
    if mean.ndim and mean.type.shape[-1] not in (None, 1, n):
        raise ValueError(
            f"{name} must be a scalar or end in an axis of length {n}, one value per location, "
            f"got shape {mean.type.shape}."
        )
    return mean + pt.zeros(n, dtype="float64")


def as_parameter(rules: Mapping[str, Rule], name: str, value: Any) -> Any:
    if (tensor := as_tensor(value)) is None:
        return pt.constant(check_constants(rules, {name: constant_data(value)})[name])
    rules[name].check_shape(name, tensor.type.shape)
    return tensor


class Locate(Callback):
    """A user's places to a structure's own checked coordinates."""

    def __init__(self, structure: Structure) -> None:
        super().__init__([structure.title, structure.domain, *structure.frame.identity])
        self._structure = structure

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [(inputs[0][0], self._structure.dim)]

    def values(self, *inputs: Array) -> list[Array]:
        return [self.kept(self._inside, *inputs)]

    def _inside(self, places: Array) -> Array:
        return self._structure.inside("X", places)


def as_inputs(name: str, structure: Structure, X: Any, time: Any = None) -> Any:
    """A term's inputs as a tensor, which follows any ``pm.Data``. The time is its last column."""
    now = structure.inside(name, current(name, X))
    places = pt.constant(now) if as_tensor(X) is None else Values(Locate(structure))(X)
    if time is None:
        return places
    if (times := as_finite("time", current("time", time))).shape not in ((), (len(now),)):
        raise ValueError(
            f"time must be one value, or one for each of {len(now)} rows, got shape {times.shape}."
        )
    if as_tensor(X) is None and as_tensor(time) is None:
        return pt.constant(np.column_stack([now, np.broadcast_to(times, len(now))]))
    column = pt.broadcast_to(times if as_tensor(time) is None else time, (places.shape[0],))
    return pt.concatenate([places, column[:, None]], axis=1)
