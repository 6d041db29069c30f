"""The PyMC model of a `Model`, which ``fit(method="bayes")`` samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmr.common.compat import RESPONSE
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.parameters import GivenPrior
from bayesmr.model.structure import SpatialTerm
from bayesmr.model.term import own
from bayesmr.pymc.conditional import Conditionals
from bayesmr.pymc.distribution import ModelNormal
from bayesmr.pymc.parameters import declare, restrain
from bayesmr.pymc.variable import coefficients_of

Parts = Mapping[str, tuple[AdditiveModel, Mapping[str, GivenPrior]]]
"""Independent models and their priors, by what begins the names of their variables."""


def default_model(parts: Parts) -> pm.Model:
    """A model of its own, whose coefficients have the names that they have in a `Fit`."""
    with pm.Model(model=None) as model:
        _add(model, parts, as_in_a_fit=True)
    return model


def add_to_model(parts: Parts) -> pm.Model:
    """To the enclosing model, or else to a new one."""
    with pm.Model.get_context(error_if_none=False) or pm.Model() as model:
        _add(model, parts, as_in_a_fit=False)
    return model


def _add(model: pm.Model, parts: Parts, as_in_a_fit: bool) -> None:
    for key, (additive, priors) in parts.items():
        # Beside another part, y alone would pass for the values themselves.
        response = (key or "positive_" * (len(parts) > 1)) + RESPONSE
        params = {name: pt.constant(value) for name, value in additive.fixed.items()}
        params |= declare(additive.free, priors, key.__add__)
        for name, term in additive.terms.items():
            restrain(f"{key}{name}unresolved", term, own(name, term, params))
        y, beta = additive.y, None
        axes = [model.name_for(axis) for axis in ("replicate", "point")[-y.ndim :]]
        model.add_coords({axis: range(length) for axis, length in zip(axes, y.shape, strict=True)})
        if as_in_a_fit and additive.design.width:
            beta = f"{key}beta", f"{key}term"
            model.add_coord(beta[1], additive.design.names)
        rv = ModelNormal(response, additive, params, observed=y, dims=axes, _beta=beta)
        if additive.rows.support is None:
            _name_the_terms(model, rv, additive, axes)


def _name_the_terms(model: pm.Model, rv: Any, additive: AdditiveModel, axes: list[str]) -> None:
    """Each field at the data, and the rest of the linear predictor. No sampler records them."""
    rows, conditionals, named = additive.rows, Conditionals(rv), {}
    rest = pt.as_tensor_variable(np.broadcast_to(rows.offset, additive.y.shape).copy())
    if additive.design.width:
        rest += pt.dot(additive.design.matrix, coefficients_of(rv))
    for key, term in additive.terms.items():
        drawn = conditionals.term(key, rows.inputs[key]) * rows.by.get(key, 1.0)
        if isinstance(term, SpatialTerm):
            named[key.rstrip("_") or "field"] = drawn
        else:
            rest += drawn
    for name, variable in {"mu": rest, **named}.items():
        model.add_named_variable(variable.copy(f"{rv.name}_{name}"), axes)
