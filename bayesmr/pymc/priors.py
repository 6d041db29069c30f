"""Users' priors: checking them, and writing them down without pickling."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RNGConsumerOp

from bayesmr.common.types import Array
from bayesmr.model.parameters import GivenPrior
from bayesmr.pymc.graphs import interpret, unknowns

# The arguments that each one's variable holds, in PyMC 5 and 6 alike. It holds a rate as a scale.
_RECORDED = {
    **dict.fromkeys(["Beta", "Cauchy", "Gamma", "InverseGamma", "Weibull"], "alpha beta"),
    **dict.fromkeys(["LogNormal", "Normal"], "mu sigma"),
    "Dirichlet": "a",
    "Exponential": "lam",
    "HalfCauchy": "beta",
    "HalfNormal": "sigma",
    "HalfStudentT": "nu sigma",
    "StudentT": "nu mu sigma",
    "TruncatedNormal": "mu sigma lower upper",
    "Uniform": "lower upper",
}
_RATES = {"Exponential": "lam", "Gamma": "beta"}


def check_prior(name: str, prior: Any) -> GivenPrior:
    """It must stand alone."""
    made_by_dist = isinstance(prior, Variable) and prior.owner is not None and prior.name is None
    if not made_by_dist or not isinstance(prior.owner.op, RNGConsumerOp):
        raise TypeError(
            f"priors[{name!r}] must be a PyMC distribution made with .dist(), such as "
            f"pm.HalfNormal.dist(1.0), got {prior!r}. A constant goes in fixed."
        )
    if any(variable.name for variable in unknowns(prior.owner.inputs)):
        raise ValueError(f"priors[{name!r}] depends on another model's variables.")
    op, shape = prior.owner.op, tuple(int(length) for length in interpret([], prior.shape)())
    kind = next((kind for kind in _RECORDED if type(op) is getattr(pm, kind).rv_type), None)
    if kind is None or unknowns(op.dist_params(prior.owner)):
        return GivenPrior(shape, type(op).__name__.removesuffix("RV"), None, prior)
    values = [
        np.array(value, float) for value in interpret([], list(op.dist_params(prior.owner)))()
    ]
    names = _RECORDED[kind].split()
    named = dict(zip(names, values[-len(names) :], strict=True))  # a half-normal's centre is first
    named |= {rate: np.array(1 / named[rate]) for rate in names if rate == _RATES.get(kind)}
    description = f"{kind}({', '.join(f'{key} = {_shown(value)}' for key, value in named.items())})"
    return GivenPrior(shape, description, {"distribution": kind, "arguments": named}, prior)


def _shown(value: Array) -> str:
    return np.array2string(value.squeeze(), separator=", ", formatter={"all": "{:.4g}".format})


def as_variable(name: str, prior: GivenPrior) -> Any:
    """A new variable each time, so that one prior can serve many models."""
    if prior.variable is not None:
        return change_dist_size(prior.variable, (), expand=True)
    if prior.record is None or prior.record["distribution"] not in _RECORDED:
        raise ValueError(
            f"The prior of {name}, {prior.description}, could not be saved as numbers, so a loaded "
            "fit has no model to sample again. Its posterior and predictions are complete."
        )
    kind, arguments = prior.record["distribution"], prior.record["arguments"]
    return getattr(pm, kind).dist(**arguments, shape=prior.shape)


def as_function(name: str, prior: GivenPrior) -> Callable[[Array], Array]:
    """Its log-density."""
    variable = as_variable(name, prior)
    value = variable.type()
    return interpret([value], pm.logp(variable, value))


def given_draws(name: str, prior: GivenPrior, count: int) -> Array:
    return interpret(
        [], change_dist_size(as_variable(name, prior), (count,), expand=True), random_seed=0
    )()
