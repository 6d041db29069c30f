"""The Ops under JAX, which calls back into NumPy for values and for gradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from bayesmr.pymc.callback import call
from bayesmr.pymc.ops import CallbackOp, Gradient, Values


def _caller(op: CallbackOp) -> Callable[..., Any]:
    def on_host(*inputs: Any) -> Any:
        return call(op.token, op.method, op.wanted, inputs)

    def outputs(*inputs: Any) -> Any:
        shapes = op.output_shapes([jnp.shape(value) for value in inputs])
        results = tuple(jax.ShapeDtypeStruct(tuple(shape), jnp.float64) for shape in shapes)
        return jax.pure_callback(on_host, results, *inputs, vmap_method="sequential")

    return outputs


def _differentiated(op: Values, wanted: tuple[int, ...]) -> Callable[..., Any]:
    values, gradient = _caller(op), _caller(Gradient(op.callback, wanted))

    def backward(inputs: Any, cotangents: Any) -> Any:
        known = dict(zip(wanted, gradient(cotangents[0], *inputs), strict=True))
        return tuple(known.get(i) for i in range(len(inputs)))

    function = jax.custom_vjp(values)
    function.defvjp(lambda *inputs: (values(*inputs), inputs), backward)
    return function


@jax_funcify.register(CallbackOp)
def _to_jax(op: CallbackOp, node: Any, **_: Any) -> Callable[..., Any]:
    function = _caller(op)
    if isinstance(op, Values) and (wanted := op.varying(node.inputs)):
        function = _differentiated(op, wanted)

    def outputs(*inputs: Any) -> Any:
        found = function(*(jnp.asarray(value, jnp.float64) for value in inputs))
        return found[0] if len(node.outputs) == 1 else found

    return outputs
