"""An Op for a log-density that is computed together with its gradient."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType, grad_not_implemented

from bayesmr.common.digest import digest
from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array
from bayesmr.pymc.callback import shared
from bayesmr.pymc.ops import CallbackOp

Function = Callable[..., tuple[float, list[Array]]]


class _Callback:
    def __init__(self, function: Function, token: str) -> None:
        self._function, self.token = function, token

    def __reduce__(self) -> tuple[Any, ...]:
        return _callback_for, (self._function, self.token)

    def both(self, _: tuple[int, ...], *inputs: Array) -> list[Any]:
        if all(np.isfinite(value).all() for value in inputs):
            try:
                with np.errstate(all="ignore"):
                    value, gradient = self._function(*inputs)
                if np.isfinite(value):
                    return [np.array([value]), *gradient]
            except ParameterError:
                pass
        return [np.array([-np.inf]), *(np.zeros(value.shape) for value in inputs)]


def _callback_for(function: Function, token: str) -> _Callback:
    return shared(_Callback(function, token))


class ValueAndGradient(CallbackOp):
    """Some inputs to the value, of shape (1,), and its gradient in each."""

    method = "both"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [(1,), *input_shapes]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        return [cotangents[0][0] * gradient for gradient in outputs[1:]]


def potential(function: Function, identity: Iterable[Any], *inputs: Any) -> Any:
    """A scalar tensor. ``function`` must pickle, and ``identity`` must tell it from any other."""
    return ValueAndGradient(_callback_for(function, digest(identity)))(*inputs)[0][0]
