"""The PyMC model behind ``fit(method="bayes")``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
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


def _inverse_weibull(name: str, alpha: float, beta: float, dims: Any) -> Any:
    """The distribution of beta / w, for a standard Weibull w. PyMC does not have it."""

    def log_density(value: Any, alpha: Any, beta: Any) -> Any:
        power = (beta / value) ** alpha
        return pt.switch(value > 0, pt.log(alpha * power / value) - power, -np.inf)

    def random(alpha: Any, beta: Any, size: Any) -> Any:
        return beta / pm.Weibull.dist(alpha, 1.0, size=size)

    return pm.CustomDist(
        name, alpha, beta, dist=random, logp=log_density, dims=dims,
        initval=beta * np.log(2) ** (-1 / alpha), default_transform=pm.distributions.transforms.log,
    )  # fmt: skip


def _distribution(name: str) -> Any:
    return _inverse_weibull if name == "InverseWeibull" else getattr(pm, name)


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
    with pm.Model(model=None) as model:  # not part of any model that encloses the call
        params = {name: pt.constant(value) for name, value in fixed.items()}
        for parameter in free:
            name, dims = parameter.name, parameter.dim and (parameter.dim,)
            if parameter.dim and parameter.dim not in model.coords:
                model.add_coord(parameter.dim, range(parameter.start.size))
            if name in priors:  # a copy, so that the user's object can serve again
                prior = change_dist_size(priors[name], (), expand=True)
                params[name] = model.register_rv(prior, name, dims=dims)
            else:
                distribution = _distribution(parameter.prior.distribution)
                params[name] = distribution(name, dims=dims, **parameter.prior.arguments)
        axes = ("replicate", "point")[-y.ndim :]
        model.add_coords({axis: range(length) for axis, length in zip(axes, y.shape, strict=True)})
        FieldNormal(RESPONSE, likelihood, params, observed=y, dims=axes)
    return model
