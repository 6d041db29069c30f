"""The PyMC model behind ``fit(method="bayes")``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmr.common.compat import RESPONSE
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.parameters import GivenPrior
from bayesmr.model.term import own
from bayesmr.pymc.priors import as_variable
from bayesmr.pymc.variable import GaussianDistribution


class ModelNormal(GaussianDistribution):
    """The distribution of a model that is already built."""

    @classmethod
    def dist(cls, model: AdditiveModel, params: Mapping[str, Any], **kwargs: Any) -> Any:
        del kwargs["_observed"], kwargs["_dim"]  # `fit` has checked them
        return cls._from_model(model, 0.0, params, **kwargs)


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


def default_model(parts: Mapping[str, tuple[AdditiveModel, Mapping[str, GivenPrior]]]) -> pm.Model:
    """Of independent models and their priors, by what begins the names of their variables."""
    with pm.Model(model=None) as model:  # not part of any model that encloses the call
        for key, (additive, priors) in parts.items():
            # Beside another part, y alone would pass for the values themselves.
            name = (key or "positive_" * (len(parts) > 1)) + RESPONSE
            _add(model, additive, priors, key, name)
    return model


def _add(
    model: pm.Model,
    additive: AdditiveModel,
    priors: Mapping[str, GivenPrior],
    key: str,
    response: str,
) -> None:
    """The coefficients are integrated out."""
    params = {name: pt.constant(value) for name, value in additive.fixed.items()}
    for parameter in additive.free:
        name, dims = parameter.name, parameter.dim and (key + parameter.dim,)
        if dims and dims[0] not in model.coords:
            model.add_coord(dims[0], range(parameter.start.size))
        if name in priors:
            params[name] = model.register_rv(as_variable(name, priors[name]), key + name, dims=dims)
        else:
            distribution = _distribution(parameter.prior.distribution)
            arguments = parameter.prior.arguments.items()
            given = {n: params[v] if isinstance(v, str) else v for n, v in arguments}
            params[name] = distribution(key + name, dims=dims, **given)
    for own_key, term in ((k, term) for k, term in additive.terms.items() if term.restrained):
        excess = term.excess(own(own_key, term, params), pt.exp)
        pm.Potential(f"{key}{own_key}unresolved", -(excess**2) / 2)
    y = additive.y
    axes = ("replicate", "point")[-y.ndim :]
    model.add_coords({axis: range(length) for axis, length in zip(axes, y.shape, strict=True)})
    ModelNormal(response, additive, params, observed=y, dims=axes)
