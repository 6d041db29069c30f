"""A model's parameters as PyMC variables."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmr.common.types import Array, Params
from bayesmr.model.parameters import GivenPrior, Parameter
from bayesmr.model.priors import (
    floored_density,
    floored_draws,
    floored_mass,
    mixing_density,
    mixing_draws,
)
from bayesmr.model.term import Term
from bayesmr.pymc.ops import Values
from bayesmr.pymc.potential import potential
from bayesmr.pymc.priors import as_variable
from bayesmr.pymc.recorded import Derived


def _inverse_weibull(name: str, alpha: float, beta: float, dims: Any) -> Any:
    """The distribution of beta / w, for a standard Weibull w. PyMC does not have it."""

    def log_density(value: Any, alpha: Any, beta: Any) -> Any:
        power = (beta / value) ** alpha
        return pt.switch(value > 0, pt.log(alpha * power / value) - power, -np.inf)

    def random(alpha: Any, beta: Any, size: Any) -> Any:
        return beta / pm.Weibull.dist(alpha, 1.0, size=size)

    def median(_rv: Any, _size: Any, alpha: Any, beta: Any) -> Any:
        return beta * np.log(2) ** (-1 / alpha)

    return pm.CustomDist(
        name, alpha, beta, dist=random, logp=log_density, dims=dims,
        support_point=median, default_transform=pm.distributions.transforms.log,
    )  # fmt: skip


def _normal_mixture(name: str, sigma: Array, weights: Array, shape: Any, dims: Any) -> Any:
    """A vector whose entries share one of several standard deviations."""
    parts = [pm.MvNormal.dist(np.zeros(shape), chol=sd * np.eye(*shape)) for sd in sigma]
    return pm.Mixture(name, weights, parts, dims=dims)


def _mixing_share(name: str, dims: Any, **shape: Any) -> Any:
    def log_density(value: Any) -> Any:
        inside = (value > 0) & (value < 1)
        return pt.switch(inside, mixing_density(value, xp=pt, **shape), -np.inf)

    def random(rng: Any = None, size: Any = None) -> Array:
        return mixing_draws(rng, size, **shape)

    return pm.CustomDist(
        name, random=random, logp=log_density, dims=dims,
        support_point=lambda rv, _size: pt.full_like(rv, 0.5),
        default_transform=pm.distributions.transforms.logodds,
    )  # fmt: skip


def _floored_weibull(name: str, dims: Any, shape: Any = (), **own: float) -> Any:
    values, mass = floored_mass(**own)
    median = np.interp(mass[-1] / 2, mass, values)

    def log_density(value: Any) -> Any:
        return pt.switch(
            value > 0, floored_density(value, xp=pt, **own) - np.log(mass[-1]), -np.inf
        )

    def random(rng: Any = None, size: Any = None) -> Array:
        return floored_draws(rng, size, **own)

    return pm.CustomDist(
        name, random=random, logp=log_density, dims=dims, shape=shape,
        support_point=lambda rv, _size: pt.full_like(rv, median),
        default_transform=pm.distributions.transforms.log,
    )  # fmt: skip


def _distribution(name: str) -> Any:
    own = {
        "FlooredWeibull": _floored_weibull,
        "InverseWeibull": _inverse_weibull,
        "MixingShare": _mixing_share,
        "NormalMixture": _normal_mixture,
    }
    return own.get(name) or getattr(pm, name)


def declare(
    parameters: Sequence[Parameter], priors: Mapping[str, GivenPrior], label: Callable[[str], str]
) -> dict[str, Any]:
    """Add a variable for each to the enclosing model. ``label`` gives its name there."""
    model, found = pm.modelcontext(None), dict[str, Any]()
    for parameter in parameters:
        name, dims = parameter.name, parameter.dim and (model.name_for(label(parameter.dim)),)
        if dims and dims[0] not in model.coords:
            model.add_coord(dims[0], range(parameter.start.size))
        if name in priors:
            found[name] = model.register_rv(as_variable(name, priors[name]), label(name), dims=dims)
        else:
            arguments = parameter.prior.arguments.items()
            given = {n: found[v] if isinstance(v, str) else v for n, v in arguments}
            found[name] = _distribution(parameter.prior.distribution)(
                label(name), dims=dims, **given
            )
    return found


def _restraint(term: Term, names: tuple[str, ...], *values: Array) -> tuple[float, list[Array]]:
    params = dict(zip(names, values, strict=True))
    excess, slopes = float(term.excess(params)), term.excess_gradient(params)
    return -(excess**2) / 2, [-excess * slopes.get(n, 0.0 * params[n]) for n in names]


def restrain(name: str, term: Term, params: Mapping[str, Any]) -> None:
    """Add any prior that a term has beside those of its single parameters."""
    if term.restrained:
        function = partial(_restraint, term, tuple(params))
        identity = "restraint", *term.identity, *params
        pm.Potential(name, potential(function, identity, *params.values()))


def _one_derived(term: Term, quantity: str, params: Params) -> dict[str, Array]:
    return {quantity: np.asarray(term.derived(params)[quantity])}


def derive(
    name: str, term: Term, quantity: str, params: Mapping[str, Any], example: Params
) -> None:
    """Record one of the quantities that a term derives from its parameters."""
    callback = Derived(partial(_one_derived, term, quantity), example, [quantity, *term.identity])
    pm.Deterministic(name, Values(callback)(*(params[n] for n in example)))
