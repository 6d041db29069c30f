"""The PyMC model behind ``fit(method="bayes")``."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RNGConsumerOp

from bayesmr.bayes.graphs import interpret, unknowns
from bayesmr.bayes.variable import GaussianDistribution
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.likelihood import Likelihood
from bayesmr.gaussian.parameters import Parameter

RESPONSE = "y"


class FieldNormal(GaussianDistribution):
    """The distribution of any structure, from a likelihood that is already built."""

    @classmethod
    def dist(cls, likelihood: Likelihood, params: Mapping[str, Any], **kwargs: Any) -> Any:
        del kwargs["_observed"], kwargs["_dim"]  # `fit` has checked them
        return cls._from_likelihood(likelihood, 0.0, params, **kwargs)


def prior_shape(name: str, prior: Any) -> tuple[int, ...]:
    """The shape of a user's prior, which must stand alone."""
    made_by_dist = isinstance(prior, Variable) and prior.owner is not None and prior.name is None
    if not made_by_dist or not isinstance(prior.owner.op, RNGConsumerOp):
        raise TypeError(
            f"priors[{name!r}] must be a PyMC distribution made with .dist(), such as "
            f"pm.HalfNormal.dist(1.0), got {prior!r}. A constant goes in fixed."
        )
    if any(variable.name for variable in unknowns(prior.owner.inputs)):
        raise ValueError(f"priors[{name!r}] depends on another model's variables.")
    return tuple(int(length) for length in interpret([], prior.shape)())


def default_model(
    likelihood: Likelihood,
    y: Array,
    free: Sequence[Parameter],
    fixed: Params,
    priors: Mapping[str, Any],
) -> pm.Model:
    """The coefficients have a flat prior, and are integrated out."""
    with pm.Model() as model:
        params = {name: pt.constant(value) for name, value in fixed.items()}
        for parameter in free:
            name, dims = parameter.name, parameter.dim and (parameter.dim,)
            if parameter.dim and parameter.dim not in model.coords:
                model.add_coord(parameter.dim, range(parameter.start.size))
            if name in priors:  # a copy, so that the user's object can serve again
                prior = change_dist_size(priors[name], (), expand=True)
                params[name] = model.register_rv(prior, name, dims=dims)
            else:
                distribution = getattr(pm, parameter.prior.distribution)
                params[name] = distribution(name, dims=dims, **parameter.prior.arguments)
        axes = ("replicate", "point")[-y.ndim :]
        model.add_coords({axis: range(length) for axis, length in zip(axes, y.shape, strict=True)})
        FieldNormal(RESPONSE, likelihood, params, observed=y, dims=axes)
    return model
