"""Quantities that NumPy derives from a model's parameters, as its deterministic variables."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pymc as pm

from bayesmr.common.types import Array, Params
from bayesmr.pymc.callback import Callback
from bayesmr.pymc.ops import Values

Function = Callable[[Params], dict[str, Array]]


class Derived(Callback):
    """``example`` names the parameters that ``function`` takes. The function must pickle."""

    def __init__(self, function: Function, example: Params, identity: Iterable[Any]) -> None:
        super().__init__([*identity, *example])
        self._function, self._names = function, tuple(example)
        self.outputs = {name: value.shape for name, value in function(example).items()}

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return list(self.outputs.values())

    def values(self, *inputs: Array) -> list[Array]:
        return list(self._function(dict(zip(self._names, inputs, strict=True))).values())


def record(
    model: pm.Model,
    function: Function,
    example: Params,
    identity: Iterable[Any],
    dims: Mapping[str, tuple[str, ...]],
) -> pm.Model:
    """Of the model's variables that have the names in ``example``."""
    callback = Derived(function, example, identity)
    with model:
        outputs = Values(callback)(*(model[name] for name in example))
        for (name, shape), output in zip(callback.outputs.items(), outputs, strict=True):
            own = zip(dims.get(name, ()), shape, strict=False)
            model.add_coords({dim: range(size) for dim, size in own if dim not in model.coords})
            pm.Deterministic(name, output, dims=dims.get(name))
    return model
