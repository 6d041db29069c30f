"""A log-density that NumPy computes together with its gradient."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array
from bayesmr.pymc.callback import Callback, Positions
from bayesmr.pymc.ops import Values

Function = Callable[..., tuple[float, list[Array]]]


class Potential(Callback):
    differentiable = True

    def __init__(self, function: Function, identity: Iterable[Any]) -> None:
        super().__init__(identity)
        self._function = function

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [()]

    def values(self, *inputs: Array) -> list[float]:
        return [self.kept(self._both, *inputs)[0]]

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> list[Array]:
        slopes = self.kept(self._both, *inputs)[1]
        return [cotangent * slopes[i] for i in wanted]

    def _both(self, *inputs: Array) -> tuple[float, list[Array]]:
        if all(np.isfinite(value).all() for value in inputs):
            try:
                with np.errstate(all="ignore"):
                    value, gradient = self._function(*inputs)
                if np.isfinite(value):
                    return value, gradient
            except ParameterError:
                pass
        return -np.inf, [np.zeros(value.shape) for value in inputs]


def potential(function: Function, identity: Iterable[Any], *inputs: Any) -> Any:
    """A scalar tensor. ``function`` must pickle, and ``identity`` must tell it from any other."""
    return Values(Potential(function, identity))(*inputs)
