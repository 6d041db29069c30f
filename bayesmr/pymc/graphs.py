"""Evaluating the small graphs around the Ops, without waiting for a compiler."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

# Beside a factorisation, a few dozen NumPy calls cost nothing, whereas compiling them takes
# many seconds.
_INTERPRETED = Mode(linker="py", optimizer="fast_run").excluding("fusion", "inplace", "BlasOpt")
_BUILDING = threading.RLock()  # PyTensor's flags are global


def interpret(inputs: Sequence[Any], outputs: Any, **options: Any) -> Callable[..., Any]:
    with _BUILDING, pytensor.config.change_flags(cxx=""):  # or folding constants would compile
        return pm.compile(
            list(inputs), outputs, mode=_INTERPRETED, on_unused_input="ignore", **options
        )


def unknowns(outputs: Sequence[Any]) -> list[Any]:
    """The nearest random variables and the symbolic inputs that some outputs depend on."""

    def is_unknown(variable: Any) -> bool:
        if variable.owner is None:
            return not isinstance(variable, Constant | SharedVariable)
        return isinstance(variable.owner.op, RNGConsumerOp)

    blockers = [variable for variable in ancestors(outputs) if is_unknown(variable)]
    return [variable for variable in ancestors(outputs, blockers) if is_unknown(variable)]


def evaluate_at_generic_values(output: Any) -> Any:
    """The output where every unknown lies between 0 and 1, and nothing cancels by chance."""
    inputs, rng = unknowns([output]), np.random.default_rng(0)
    values = []
    for variable in inputs:
        shape = variable.type.shape
        if None in shape and variable.owner is None:
            raise ValueError(f"The shape of {variable} must be known, got {shape}.")
        shape = tuple(variable.shape.eval()) if None in shape else shape
        value = rng.uniform(0.3, 0.7, shape)
        values.append(np.asarray(value if "float" in variable.dtype else value > 0, variable.dtype))
    return interpret(inputs, output)(*values)


def with_observations(model: pm.Model, variables: list[Any]) -> list[Any]:
    """With each observed variable's data in its place. What lies above those is left as it is."""
    found = [pt.as_tensor_variable(variable) for variable in variables]
    seen = {
        rv: rv.type.filter_variable(model.rvs_to_values[rv].astype(rv.dtype))
        for rv in unknowns(found)
        if rv in model.observed_RVs
    }
    replaced = graph_replace(found, seen, strict=False) if seen else found
    return [seen.get(old, new) for old, new in zip(found, replaced, strict=True)]
