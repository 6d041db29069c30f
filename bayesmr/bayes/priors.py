"""Users' priors: checking them, and writing them down without pickling."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RNGConsumerOp

from bayesmr.bayes.graphs import interpret, unknowns
from bayesmr.common.types import Array
from bayesmr.gaussian.parameters import GivenPrior

# Their parameters are the same in PyMC 5 and 6.
_RECORDED = (
    "Beta", "Cauchy", "Dirichlet", "Exponential", "Gamma", "HalfCauchy", "HalfNormal",
    "HalfStudentT", "InverseGamma", "Laplace", "Logistic", "LogNormal", "Normal", "Pareto",
    "StudentT", "Triangular", "TruncatedNormal", "Uniform", "Weibull",
)  # fmt: skip
_INVERTED = {"Exponential": 0, "Gamma": 1}  # the scale that the variable holds, for a rate
_KEYWORDS = {"StudentT": ("nu", "mu", "sigma"), "HalfStudentT": ("nu", "sigma")}
_KEYWORDS |= {
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Triangular": ("lower", "c", "upper"),
}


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
    if kind in _INVERTED:
        values[_INVERTED[kind]] = np.array(1 / values[_INVERTED[kind]])
    description = f"{kind}({', '.join(map(_shown, values))})"
    return GivenPrior(shape, description, {"distribution": kind, "arguments": values}, prior)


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
    kind, values = prior.record["distribution"], prior.record["arguments"]
    named = dict(zip(_KEYWORDS[kind], values, strict=True)) if kind in _KEYWORDS else {}
    return getattr(pm, kind).dist(*([] if named else values), **named, shape=prior.shape)
