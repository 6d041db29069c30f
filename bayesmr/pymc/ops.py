"""PyTensor Ops for any model's log-density and draws, and for a `LatticeField`."""

from collections.abc import Callable
from typing import Any

import numba
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply, Constant
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesmr import __version__
from bayesmr.common.digest import digest
from bayesmr.pymc.callback import call
from bayesmr.pymc.portable import PortableOp


class CallbackOp(PortableOp):
    """Calls one method of a callback."""

    __props__ = ("token", "options")
    method: str

    def __init__(self, callback: Any, options: tuple[int, ...] = ()) -> None:
        self.callback, self.token, self.options = callback, callback.token, options

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        shapes = self.output_shapes([tensor.type.shape for tensor in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        outputs = call(self.token, self.method, self.options, tuple(inputs))
        for cell, output in zip(storage, outputs, strict=True):
            cell[0] = output

    def _pull(self, gradient: type["CallbackOp"], inputs: Any, cotangent: Any) -> list[Any]:
        """The gradient in the first input and then in each parameter. These end the inputs."""
        names, offset = self.callback.names, len(inputs) - len(self.callback.names)
        params = list(enumerate(inputs[offset:]))
        wanted = tuple(
            i
            for i, p in params
            if not isinstance(p, Constant) and names[i] not in self.callback.rough
        )
        first, *slopes = gradient(self.callback, wanted)(cotangent, *inputs, return_list=True)
        known = dict(zip(wanted, slopes, strict=True))
        return [
            first,
            *(known[i] if i in known else grad_undefined(self, offset + i, p) for i, p in params),
        ]


class LogDensity(CallbackOp):
    """(value, mean, *parameters) to one term for each replicate."""

    method = "log_density"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [input_shapes[0][:1]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        value, *slopes = self._pull(Gradient, inputs, cotangents[0])
        by_value = (
            value if self.callback.model.family is None else grad_undefined(self, 0, inputs[0])
        )
        return [by_value, -value, *slopes]


class Gradient(CallbackOp):
    """(cotangent, value, mean, *parameters) to the gradients in the value and some parameters."""

    method = "gradient"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [input_shapes[1], *(input_shapes[3 + i] for i in self.options)]


class Draw(CallbackOp):
    """(uniform seed, mean, *parameters) to draws."""

    method = "draw"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [input_shapes[1]]


class FieldValues(CallbackOp):
    """(normals, *parameters) to a field."""

    method = "values"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [(len(self.callback.field.sites.points),)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self._pull(FieldGradient, inputs, cotangents[0])


class FieldGradient(CallbackOp):
    """(cotangent, normals, *parameters) to the gradients in the normals and some parameters."""

    method = "gradient"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [input_shapes[1], *(input_shapes[2 + i] for i in self.options)]


@register_funcify_and_cache_key(CallbackOp)
def _to_numba(op: CallbackOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    """Step out of compiled code to reach the callback.

    Only the glue between the numeric callbacks holds the GIL, so nutpie's threads run in parallel.
    """
    token, method, options = op.token, op.method, op.options
    types = numba.types.Tuple([numba.types.Array(numba.float64, v.ndim, "C") for v in node.outputs])

    @numba_njit
    def all_outputs(*inputs: Any) -> Any:
        with numba.objmode(outputs=types):
            outputs = call(token, method, options, inputs)
        return outputs

    @numba_njit
    def one_output(*inputs: Any) -> Any:
        return all_outputs(*inputs)[0]

    # The cached code imports `call` by its module's name.
    key = digest([__version__, call.__module__, token, method, options, str(types)])
    return one_output if len(node.outputs) == 1 else all_outputs, key
