"""Quantities that NumPy derives from a model's parameters, as its deterministic variables."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pymc as pm

from bayesmr.common.digest import digest
from bayesmr.common.types import Array, Params
from bayesmr.pymc.callback import shared
from bayesmr.pymc.ops import CallbackOp

Function = Callable[[Params], dict[str, Array]]


class _Callback:
    def __init__(self, function: Function, example: Params, token: str) -> None:
        self._function, self._example, self.token = function, example, token
        self.shapes = {name: value.shape for name, value in function(example).items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return _callback_for, (self._function, self._example, self.token)

    def values(self, _: tuple[int, ...], *inputs: Array) -> list[Array]:
        return list(self._function(dict(zip(self._example, inputs, strict=True))).values())


def _callback_for(function: Function, example: Params, token: str) -> _Callback:
    return shared(_Callback(function, example, token))


class Derived(CallbackOp):
    method = "values"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return list(self.callback.shapes.values())


def record(
    model: pm.Model,
    function: Function,
    example: Params,
    identity: Iterable[Any],
    dims: Mapping[str, tuple[str, ...]],
) -> pm.Model:
    """``example`` names the variables that ``function`` takes, which must pickle."""
    callback = _callback_for(function, example, digest(["recorded", *identity]))
    with model:
        outputs = Derived(callback)(*(model[name] for name in example))
        for (name, shape), output in zip(callback.shapes.items(), outputs, strict=True):
            own = zip(dims.get(name, ()), shape, strict=False)
            model.add_coords({dim: range(size) for dim, size in own if dim not in model.coords})
            pm.Deterministic(name, output, dims=dims.get(name))
    return model
