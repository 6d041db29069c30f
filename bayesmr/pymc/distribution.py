"""What the distributions share: from a user's arguments to a variable of a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Variable

from bayesmr.common.checks import as_columns, as_response
from bayesmr.common.errors import warn
from bayesmr.families.normal import Exact, Normal
from bayesmr.families.registry import BY_NAME, require_possible
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.family import Family
from bayesmr.model.rows import Rows
from bayesmr.model.term import Observation, Term
from bayesmr.pymc import hooks
from bayesmr.pymc.arguments import as_mean, as_parameter
from bayesmr.pymc.callback import shared
from bayesmr.pymc.likelihood import Likelihood, PriorCoefficients
from bayesmr.pymc.ops import Values
from bayesmr.pymc.variable import GaussianRV, build, coefficients_of
from bayesmr.solvers.choice import choose

FAMILY_PARAMETERS = ("dispersion", "power", "noise", "df")

hooks.install()


class GaussianDistribution(Distribution):
    """Subclasses define ``dist``, which ends in `_from_term` or `_from_model`."""

    def __init_subclass__(cls) -> None:
        # PyMC's metaclass resets these in every class body, so they are not inherited.
        cls.rv_type, cls.rv_op = GaussianRV, staticmethod(build)

    def __new__(
        cls,
        name: str,
        *args: Any,
        observed: Any = None,
        _beta: tuple[str, str] | None = None,
        **kwargs: Any,
    ) -> Any:
        """``_beta`` is another name for the coefficients, and their dimension."""
        model = pm.modelcontext(None)
        if observed is not None and not isinstance(observed, Variable):
            length = np.shape(observed)[-1] if np.ndim(observed) else 0
            # As a tensor, PyMC passes NaN on to be marginalised instead of imputing it.
            kwargs["_observed"] = observed = as_response("observed", observed, length)
            observed = pt.constant(observed, name=name)
        elif observed is not None:
            kwargs["_whole"] = observed.dtype.startswith(("int", "uint", "bool"))
        if dims := convert_dims(kwargs.get("dims")):
            length = model.dim_lengths.get(dims[-1])
            kwargs["_dim"] = None if length is None else (dims[-1], int(length.eval()))
        rv = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if rv.owner.op.callback.model.design.width:
            _name_coefficients(model, coefficients_of(rv), name, _beta)
        return rv

    @classmethod
    def _from_term(
        cls,
        term: Term,
        rows: Rows,
        mu: Any,
        params: Mapping[str, Any],
        design: Any,
        beta_sd: Any,
        engine: str,
        *,
        family: str | None = None,
        **kwargs: Any,
    ) -> Any:
        n, terms, observed = len(rows), {"": term}, kwargs.get("_observed")
        observed = None if observed is None else as_response("observed", observed, n)
        rows, params = with_design(rows, design, beta_sd), dict(params)
        params |= {} if design is None else {"beta_sd": beta_sd}
        # The values come with each call. These only say which rows must determine the design.
        data = Data(rows, np.zeros(n) if observed is None else observed)
        observation: Observation = Exact()
        if family is not None:
            observation = family_for(family, data, observed is not None)
            _require_parameters(observation, params)
        elif "noise" in params:
            observation = Normal(data, terms, vector=True)
        solver = choose(terms, data, engine, family is None)
        return cls._from_model(
            AdditiveModel(data, terms, observation, solver, engine), mu, params, **kwargs
        )

    @classmethod
    def _from_model(
        cls,
        model: AdditiveModel,
        mu: Any,
        params: Mapping[str, Any],
        *,
        _observed: Any = None,
        _whole: bool = False,
        _dim: tuple[str, int] | None = None,
        **kwargs: Any,
    ) -> Any:
        _check_length(len(model.rows), _dim, kwargs.get("shape"))
        mean = as_mean("mu", mu, len(model.rows))
        named = {name: as_parameter(model.all_rules, name, v) for name, v in params.items()}
        callback, beta = shared(Likelihood(model, named)), pt.constant(np.zeros(0))
        if model.design.width:
            prior = PriorCoefficients(callback, stand_in="beta_sd" not in named)
            sd = named.get("beta_sd", np.array(model.design.prior_sd))
            beta = Values(prior)(pm.Uniform.dist(), sd).copy()
        # Gaps need NaN, which whole numbers cannot hold.
        whole = _whole or (_observed is not None and not np.isnan(_observed).any())
        dtype = "int64" if whole and model.family and model.family.discrete else "float64"
        inputs = [mean, beta, *named.values()]
        return super().dist(inputs, callback=callback, label=cls.__name__, dtype=dtype, **kwargs)


class ModelNormal(GaussianDistribution):
    """The distribution of a model that is already built."""

    @classmethod
    def dist(
        cls, model: AdditiveModel, params: Mapping[str, Any], mu: Any = 0.0, **kwargs: Any
    ) -> Any:
        return cls._from_model(model, mu, params, **kwargs)


def _name_coefficients(
    model: pm.Model, beta: Any, name: str, other: tuple[str, str] | None
) -> None:
    """As ``pm.Deterministic`` does, but without a copy, which the values would not depend on."""
    usual = f"{name}_beta"
    if model.name_for(usual) in model.named_vars:
        warn(f"The model has its own {usual!r}, so these are '{name}_coefficients'.", UserWarning)
        usual = f"{name}_coefficients"
    beta.name = model.name_for(other[0] if other else usual)
    model.deterministics.append(beta)
    model.add_named_variable(beta, other and other[1:])
    if other:
        pm.Deterministic(usual, beta)


def with_design(rows: Rows, design: Any, beta_sd: Any) -> Rows:
    if (design is None) != (beta_sd is None):
        raise ValueError(
            "design and beta_sd go together: beta_sd is the prior standard deviation of the "
            "design's coefficients, or numpy.inf for a flat prior."
        )
    return rows if design is None else replace(rows, design=as_columns("design", design, len(rows)))


def family_for(family: str, data: Data, observed: bool) -> Family:
    chosen = BY_NAME[family](data)
    if data.y.ndim > 1:
        raise ValueError(f"observed must be one field, of shape (n,), got {data.y.shape}.")
    if observed:
        require_possible(chosen, data)
    return chosen


def _require_parameters(family: Family, params: Mapping[str, Any]) -> None:
    given = [name for name in FAMILY_PARAMETERS if name in params]
    if set(given) != set(family.rules):
        needed = " and ".join(family.rules) or "no parameter of its own"
        raise ValueError(
            f"The family {family.name} takes {needed}, got {', '.join(given) or 'none'}."
        )


def _check_length(n: int, dim: tuple[str, int] | None, shape: Any) -> None:
    if dim is not None and dim[1] != n:
        raise ValueError(f"The last of dims must have length {n}, but {dim[0]!r} has {dim[1]}.")
    last = shape[-1] if isinstance(shape, tuple | list) and shape else shape
    if isinstance(last, int) and last != n:
        raise ValueError(f"shape must end in the number of locations, {n}, got {shape}.")
