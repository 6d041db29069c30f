"""Three methods of ``pm.Model``, extended for models that hold a variable from this package.

PyMC has no kind of variable that is integrated out of the log-density and yet recorded with each
posterior draw. But every sampler asks ``unobserved_value_vars`` what to record, so there the
coefficients' draw from their prior is exchanged for one given the data. Other models are untouched.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from bayesmr.common.errors import warn
from bayesmr.pymc.graphs import evaluate_at_generic_values, unknowns, with_observations
from bayesmr.pymc.likelihood import PosteriorCoefficients
from bayesmr.pymc.ops import Values, callback_of
from bayesmr.pymc.variable import coefficients_of, given_to, is_ours, marker_in

Substitute = Callable[[list[Any]], list[Any]]


def _random_draws(model: pm.Model, outputs: list[Any]) -> list[Any]:
    """One output of each node that draws at random on the way to the outputs."""
    found = (v for v in ancestors(outputs, model.basic_RVs) if callback_of(v) is not None)
    return list({v.owner: v for v in found if callback_of(v).random}.values())


def given_the_data(
    model: pm.Model, outputs: list[Any], seed: Any, substitute: Substitute
) -> list[Any]:
    """Deterministic variables as functions of a posterior draw and of a scalar ``seed``.

    ``substitute`` puts the draw and the data in the place of the model's random variables.
    """
    owners = {marker_in(coefficients_of(rv)): rv for rv in model.basic_RVs if is_ours(rv)}
    placeholder, old, new = pt.dscalar(), [], []
    for k, draw in enumerate(_random_draws(model, outputs)):
        if (rv := owners.get(draw)) is None:
            old.append(draw.owner.inputs[0])
            new.append(placeholder + k)
        else:
            given = given_to(rv)
            old.append(draw)
            posterior = Values(PosteriorCoefficients(given.callback))
            new.append(posterior(placeholder + k, *given.inputs(rv)))
    if not old:
        return substitute(outputs)
    found, count = substitute([*outputs, *old, *new]), len(outputs)
    old, new = found[count : count + len(old)], found[count + len(old) :]
    swaps = dict(zip(old, graph_replace(new, {placeholder: seed}), strict=True))
    found = graph_replace([pt.tensor_copy(v) for v in found[:count]], swaps)
    for variable, output in zip(found, outputs, strict=True):
        variable.name = output.name
    return found


def _seed_from(variables: list[Any]) -> Any:
    """Samplers give no generator to what they record, so a draw's own digits are its seed."""
    return sum((pt.sum(v) for v in variables), pt.constant(np.float64(0)))


def _recording(original: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(original)
    def unobserved_value_vars(model: pm.Model) -> list[Any]:
        found, outputs = original(model), list(model.deterministics)
        if not _random_draws(model, outputs):
            return found
        seed = _seed_from(model.value_vars)
        drawn = given_the_data(model, outputs, seed, model.replace_rvs_by_values)
        by_name = {variable.name: variable for variable in drawn}
        return [by_name.get(variable.name, variable) for variable in found]

    return unobserved_value_vars


def _compiling(original: Callable[..., Any]) -> Callable[..., Any]:
    """``pm.compute_deterministics`` compiles them as a function of a point of the free variables.

    The forward samplers may compile the same variables, but not for a point. They bring their own
    generators, and must keep them.
    """

    @wraps(original)
    def compile_fn(model: pm.Model, outs: Any, *args: Any, **kwargs: Any) -> Any:
        inputs = list(kwargs.get("inputs") or [])
        recorded = isinstance(outs, list) and all(out in model.deterministics for out in outs)
        of_a_point = kwargs.get("point_fn", True) and inputs == list(model.free_RVs)
        if recorded and of_a_point and _random_draws(model, outs):
            seed = _seed_from(inputs)
            outs = given_the_data(model, outs, seed, lambda v: with_observations(model, v))
        return original(model, outs, *args, **kwargs)

    return compile_fn


def _checking(original: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(original)
    def logp(model: pm.Model, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        for rv in filter(is_ours, model.observed_RVs):
            _require_no_gaps_below(model, rv)
            if not sum and isinstance(vars, list) and rv in vars:
                _warn_of_one_term(model, rv, vars)
        return original(model, vars, jacobian, sum)

    return logp


def _warn_of_one_term(model: pm.Model, rv: Any, asked: list[Any]) -> None:
    """Replicates have a term each, unless they share coefficients."""
    only_data = model.free_RVs and all(other in model.observed_RVs for other in asked)
    if only_data and (rv.ndim == 1 or given_to(rv).callback.model.design.width):
        warn(
            f"PyMC gives all the values of {rv.name!r} one joint log-likelihood, from which "
            "az.loo and az.compare make nonsense. Use bmr.compute_log_likelihood.",
            UserWarning,
        )


def _require_no_gaps_below(model: pm.Model, rv: Any) -> None:
    values = model.rvs_to_values.get(rv)
    if not (isinstance(values, Constant) and np.isnan(values.data).any()):
        return
    uses = [(other, v) for other in model.basic_RVs for v in other.owner.inputs]
    for other, use in [*uses, *((v, v) for v in model.potentials)]:
        if isinstance(use.type, pt.TensorType) and rv in unknowns([use]):
            with np.errstate(all="ignore"):
                gappy, filled = (
                    evaluate_at_generic_values(graph_replace(pt.tensor_copy(use), {rv: data}))
                    for data in (values, pt.constant(np.nan_to_num(values.data, nan=0.5)))
                )
            if np.isnan(gappy).sum() > np.isnan(filled).sum():
                raise ValueError(
                    f"{other.name!r} depends on {rv.name!r}, whose missing values are NaN: they "
                    "are marginalised, not imputed. To use a covariate with gaps, give it a "
                    "bmr.Field(...).prior, and observe that where it was measured."
                )


@cache
def install() -> None:
    models = pm.Model, getattr(pm, "FrozenModel", pm.Model)  # PyMC 6 has both
    for name, extend in (
        ("unobserved_value_vars", _recording),
        ("compile_fn", _compiling),
        ("logp", _checking),
    ):
        for owner in {next(k for k in model.__mro__ if name in vars(k)) for model in models}:
            if isinstance(original := vars(owner)[name], property):
                setattr(owner, name, property(extend(original.fget)))  # type: ignore[arg-type]
            else:
                setattr(owner, name, extend(original))
