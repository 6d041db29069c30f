"""PyTensor Ops that call a `Callback`, on every backend."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numba
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesmr import __version__
from bayesmr.common.digest import digest
from bayesmr.pymc.callback import Callback, Positions, call, shared
from bayesmr.pymc.portable import PortableOp


class CallbackOp(PortableOp):
    """Calls one method of a callback."""

    __props__ = ("token", "wanted")
    method: str

    def __init__(self, callback: Callback, wanted: Positions = ()) -> None:
        self.callback: Any = shared(callback)
        self.token, self.wanted = callback.token, wanted

    def __str__(self) -> str:
        return type(self.callback).__name__ + f".{self.method}" * bool(self.wanted)

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        shapes = self.output_shapes([tensor.type.shape for tensor in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        outputs = call(self.token, self.method, self.wanted, tuple(inputs))
        for cell, output in zip(storage, outputs, strict=True):
            cell[0] = output

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]

    def _filled(self, inputs: Any, known: dict[int, Any]) -> list[Any]:
        return [
            known.get(i) if i in known else grad_undefined(self, i, x) for i, x in enumerate(inputs)
        ]


class Values(CallbackOp):
    method = "values"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return self.callback.shapes(input_shapes)

    def varying(self, inputs: Any) -> Positions:
        """The inputs in which a gradient exists, and may be needed."""
        smooth = [i for i in range(len(inputs)) if i not in self.callback.rough]
        found = tuple(i for i in smooth if not isinstance(inputs[i], Constant))
        return found if self.callback.differentiable else ()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not (wanted := self.varying(inputs)):
            return self._filled(inputs, {})
        slopes = Gradient(self.callback, wanted)(cotangents[0], *inputs, return_list=True)
        return self._filled(inputs, dict(zip(wanted, slopes, strict=True)))


class Gradient(CallbackOp):
    """(cotangent, *inputs) to the gradient in each wanted input."""

    method = "gradient"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [input_shapes[1 + i] for i in self.wanted]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """The Hessian is symmetric, so this is its product with the cotangents."""
        direction = [
            pt.zeros_like(inputs[1 + i]) if isinstance(part.type, DisconnectedType) else part
            for i, part in zip(self.wanted, cotangents, strict=True)
        ]
        changes = Curvature(self.callback, self.wanted)(*inputs, *direction, return_list=True)
        places = 0, *(1 + i for i in self.wanted)
        return self._filled(inputs, dict(zip(places, changes, strict=True)))


class Curvature(CallbackOp):
    """(cotangent, *inputs, *direction) to the changes in the output and in its gradients."""

    method = "curvature"

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        return [input_shapes[0], *(input_shapes[1 + i] for i in self.wanted)]


def callback_of(variable: Any) -> Any:
    """The callback whose value this is, or None."""
    op = variable.owner and variable.owner.op
    return op.callback if isinstance(op, Values) else None


@register_funcify_and_cache_key(CallbackOp)
def _to_numba(op: CallbackOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    """Step out of compiled code to reach the callback.

    Only the glue between the numeric callbacks holds the GIL, so nutpie's threads run in parallel.
    """
    token, method, wanted = op.token, op.method, op.wanted
    types = numba.types.Tuple([numba.types.Array(numba.float64, v.ndim, "C") for v in node.outputs])

    @numba_njit
    def all_outputs(*inputs: Any) -> Any:
        with numba.objmode(outputs=types):
            outputs = call(token, method, wanted, inputs)
        return outputs

    @numba_njit
    def one_output(*inputs: Any) -> Any:
        return all_outputs(*inputs)[0]

    # The cached code imports `call` by its module's name.
    key = digest([__version__, call.__module__, token, method, wanted, str(types)])
    return one_output if len(node.outputs) == 1 else all_outputs, key


@graph_rewriter
def _load_jax(_fgraph: Any) -> None:
    """It runs only when a graph is prepared for JAX, which takes seconds to import."""
    import_module("bayesmr.pymc.jax_ops")


optdb.register("bayesmr_load_jax", _load_jax, "jax", position=0.01)
