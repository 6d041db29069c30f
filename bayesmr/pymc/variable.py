"""The one random variable behind every distribution here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.utils import normalize_size_param

from bayesmr.common.checks import as_columns, as_finite, as_response
from bayesmr.common.compat import mend_observed
from bayesmr.common.ranges import Rule, check_constants
from bayesmr.families.normal import Exact, Normal
from bayesmr.families.registry import BY_NAME, require_possible
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.family import Family
from bayesmr.model.rows import Rows
from bayesmr.model.term import Observation, Term
from bayesmr.pymc.callback import Callback, callback_for
from bayesmr.pymc.ops import Draw, LogDensity
from bayesmr.solvers.choice import choose

LAW_PARAMETERS = ("dispersion", "power", "noise", "df")


class GaussianRV(SymbolicRandomVariable):
    """Its inputs are the generator, the size, the mean and the callback's parameters."""

    _ndim_supp = 1

    def __init__(self, *args: Any, callback: Callback, label: str, **kwargs: Any) -> None:
        self.callback, self._print_name = callback, (label, rf"\operatorname{{{label}}}")
        super().__init__(*args, name=label, **kwargs)

    def rv_op(self, *inputs: Any, size: Any = None, rng: Any = None) -> Any:
        """How PyMC rebuilds the variable with another size."""
        return _build(
            *inputs, callback=self.callback, label=self._print_name[0], size=size, rng=rng
        )


def _full_mean(mean: Any, size: Any, n: int) -> Any:
    batch = () if rv_size_is_none(size) else tuple(size)
    return pt.broadcast_to(mean, (*batch, n))


def _build(*inputs: Any, callback: Callback, label: str, size: Any = None, rng: Any = None) -> Any:
    n, size = callback.size, normalize_size_param(size)
    if rv_size_is_none(size) and inputs[0].ndim > 1:  # PyMC expands only a size that is explicit
        size = normalize_size_param(tuple(inputs[0].shape)[:-1])
    rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
    # Placeholders, since one variable may be given for two parameters.
    mean, *params = (value.type() for value in inputs)
    next_rng, uniform = pm.Uniform.dist(rng=rng).owner.outputs
    full = _full_mean(mean, size, n)
    draws = Draw(callback)(uniform, full.reshape((-1, n)), *params).reshape(tuple(full.shape))
    cores = ",".join(
        "(" + ",".join(f"{name}{axis}" for axis in range(param.ndim)) + ")"
        for name, param in zip(callback.names, params, strict=True)
    )
    op = GaussianRV(
        inputs=[rng, size, mean, *params],
        outputs=[next_rng, pt.specify_shape(draws, full.type.shape)],
        extended_signature=f"[rng],[size],(n),{cores}->[rng],(n)",
        callback=callback,
        label=label,
    )
    return op(rng, size, *inputs)


@_logprob.register(GaussianRV)
def _log_density(op: GaussianRV, values: Any, _rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    n, (mean, *params) = op.callback.size, inputs
    value = pt.as_tensor_variable(values[0])
    if value.ndim == 0 or value.type.shape[-1] not in (None, n):
        raise ValueError(f"The value's last axis must have length {n}, got {value.type.shape}.")
    value, mean = pt.broadcast_arrays(value, mean)
    terms = LogDensity(op.callback)(value.reshape((-1, n)), mean.reshape((-1, n)), *params)
    return terms[0] if value.ndim == 1 else terms.reshape(tuple(value.shape)[:-1])


@_support_point.register(GaussianRV)
def _mean(op: GaussianRV, _rv: Any, _rng: Any, size: Any, mean: Any, *_: Any) -> Any:
    return _full_mean(mean, size, op.callback.size)


class GaussianDistribution(Distribution):
    """Subclasses define ``dist``, which ends in `_from_term`."""

    def __init_subclass__(cls) -> None:
        # PyMC's metaclass resets these in every class body, so they are not inherited.
        cls.rv_type, cls.rv_op = GaussianRV, staticmethod(_build)

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if observed is not None and not isinstance(observed, Variable):
            length = np.shape(observed)[-1] if np.ndim(observed) else 0
            # As a tensor, PyMC passes NaN on to be marginalised instead of imputing it.
            kwargs["_observed"] = observed = as_response("observed", observed, length)
            observed = pt.constant(observed, name=name)
        if dims := convert_dims(kwargs.get("dims")):
            length = pm.modelcontext(None).dim_lengths.get(dims[-1])
            kwargs["_dim"] = None if length is None else (dims[-1], int(length.eval()))
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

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
        _observed: Any = None,
        _dim: tuple[str, int] | None = None,
        **kwargs: Any,
    ) -> Any:
        n, terms = len(rows), {"": term}
        _check_length(n, _observed, _dim, kwargs.get("shape"))
        if (design is None) != (beta_sd is None):
            raise ValueError(
                "design and beta_sd go together: beta_sd is the prior standard deviation of the "
                "design's coefficients, or numpy.inf for a flat prior."
            )
        if design is not None:
            rows = replace(rows, design=as_columns("design", design, n))
            params = {**params, "beta_sd": beta_sd}
        # The values come with each call. These only say which rows must determine the design.
        data = Data(rows, np.zeros(n) if _observed is None else _observed)
        observation: Observation = Exact()
        if family is not None:
            observation = _family(family, data, _observed is not None, params)
        elif "noise" in params:
            observation = Normal(data, terms, vector=True)
        solver = choose(terms, data, engine, family is None)
        return cls._from_model(
            AdditiveModel(data, terms, observation, solver, engine), mu, params, **kwargs
        )

    @classmethod
    def _from_model(
        cls, model: AdditiveModel, mu: Any, params: Mapping[str, Any], **kwargs: Any
    ) -> Any:
        inputs = [as_mean("mu", mu, len(model.rows))]
        inputs += [as_parameter(model.all_rules, name, value) for name, value in params.items()]
        callback = callback_for(model, tuple(params))
        return super().dist(inputs, callback=callback, label=cls.__name__, **kwargs)


def _family(family: str, data: Data, observed: bool, params: Mapping[str, Any]) -> Family:
    chosen = BY_NAME[family](data)
    if data.y.ndim > 1:
        raise ValueError(f"observed must be one field, of shape (n,), got {data.y.shape}.")
    if observed:
        require_possible(chosen, data)
    given = [name for name in LAW_PARAMETERS if name in params]
    if set(given) != set(chosen.rules):
        needed = " and ".join(chosen.rules) or "no parameter of its own"
        raise ValueError(f"The family {family} takes {needed}, got {', '.join(given) or 'none'}.")
    return chosen


def _check_length(n: int, observed: Any, dim: tuple[str, int] | None, shape: Any) -> None:
    if observed is not None:
        as_response("observed", observed, n)
    if dim is not None and dim[1] != n:
        raise ValueError(f"The last of dims must have length {n}, but {dim[0]!r} has {dim[1]}.")
    last = shape[-1] if isinstance(shape, tuple | list) and shape else shape
    if isinstance(last, int) and last != n:
        raise ValueError(f"shape must end in the number of locations, {n}, got {shape}.")


def as_tensor(value: Any) -> Any:
    """A tensor if ``value`` is symbolic or a list that holds something symbolic, else None."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, Variable) and not isinstance(part, Constant) for part in parts):
        return pt.as_tensor_variable(value).astype("float64")
    return None


def constant_data(value: Any) -> Any:
    return value.data if isinstance(value, Constant) else value


def as_mean(name: str, value: Any, n: int) -> Any:
    """A tensor whose last axis has length n."""
    mean = as_tensor(value)
    mean = pt.constant(as_finite(name, constant_data(value))) if mean is None else mean
    if mean.ndim and mean.type.shape[-1] not in (None, 1, n):
        raise ValueError(
            f"{name} must be a scalar or end in an axis of length {n}, one value per location, "
            f"got shape {mean.type.shape}."
        )
    return mean + pt.zeros(n, dtype="float64")


def as_parameter(rules: Mapping[str, Rule], name: str, value: Any) -> Any:
    if (tensor := as_tensor(value)) is None:
        return pt.constant(check_constants(rules, {name: constant_data(value)})[name])
    rules[name].check_shape(name, tensor.type.shape)
    return tensor


def gaussian_variables(model: pm.Model) -> list[Any]:
    """The model's observed variables that come from this package."""
    mend_observed(model)
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, GaussianRV)]
