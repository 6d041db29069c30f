"""The one random variable behind every distribution here.

Coefficients that it integrates out are a variable above it, which its log-density ignores. So a
forward draw takes them from their prior, or from a trace that holds them, as it would any other.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.utils import normalize_size_param

from bayesmr.common.compat import mend_observed
from bayesmr.pymc.likelihood import Likelihood, PriorCoefficients, Replicates
from bayesmr.pymc.ops import Values, callback_of


class GaussianRV(SymbolicRandomVariable):
    """Its inputs are the generator, the size, the mean, the coefficients and the parameters."""

    _ndim_supp = 1

    def __init__(self, *args: Any, callback: Likelihood, label: str, **kwargs: Any) -> None:
        self.callback, self._print_name = callback, (label, rf"\operatorname{{{label}}}")
        super().__init__(*args, name=label, **kwargs)

    def rv_op(self, *inputs: Any, size: Any = None, rng: Any = None) -> Any:
        """How PyMC rebuilds the variable with another size."""
        label, dtype = self._print_name[0], self.output_types[1].dtype
        return build(*inputs, callback=self.callback, label=label, dtype=dtype, size=size, rng=rng)


def _full_mean(mean: Any, size: Any, n: int) -> Any:
    batch = () if rv_size_is_none(size) else tuple(size)
    return pt.broadcast_to(mean, (*batch, n))


def build(
    *inputs: Any, callback: Likelihood, label: str, dtype: str, size: Any = None, rng: Any = None
) -> Any:
    n, size = callback.size, normalize_size_param(size)
    if rv_size_is_none(size) and inputs[0].ndim > 1:  # PyMC expands only a size that is explicit
        size = normalize_size_param(tuple(inputs[0].shape)[:-1])
    rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
    # Placeholders, since one variable may be given for two parameters.
    mean, beta, *params = (value.type() for value in inputs)
    next_rng, uniform = pm.Uniform.dist(rng=rng).owner.outputs
    full = _full_mean(mean, size, n)
    draws = Values(Replicates(callback))(uniform, full.reshape((-1, n)), beta, *params)
    draws = draws.reshape(tuple(full.shape)).astype(dtype)
    cores = ",".join(
        "(" + ",".join(f"p{i}_{axis}" for axis in range(param.ndim)) + ")"
        for i, param in enumerate(params)
    )
    op = GaussianRV(
        inputs=[rng, size, mean, beta, *params],
        outputs=[next_rng, pt.specify_shape(draws, full.type.shape)],
        extended_signature=f"[rng],[size],(n),(p),{cores}->[rng],(n)",
        callback=callback,
        label=label,
    )
    return op(rng, size, *inputs)


class Given(NamedTuple):
    """What a variable's log-density is a function of, beside its values."""

    callback: Likelihood
    mean: Any
    params: list[Any]

    def inputs(self, value: Any) -> list[Any]:
        """The callback's."""
        both = pt.broadcast_arrays(value, self.mean)
        return [*(part.reshape((-1, self.callback.size)) for part in both), *self.params]

    def with_coefficients(self, beta: Any) -> "Given":
        callback = self.callback
        if not callback.model.design.width:
            return self
        params = [v for name, v in callback.named(self.params).items() if name != "beta_sd"]
        mean = self.mean + pt.dot(callback.model.design.matrix, beta)
        return Given(callback.given_coefficients, mean, params)


def coefficients_of(rv: Any) -> Any:
    return rv.owner.inputs[3]


def marker_in(beta: Any) -> Any:
    """The draw from the coefficients' prior, unless ``pm.do`` has replaced it."""
    return next(
        (v for v in ancestors([beta]) if isinstance(callback_of(v), PriorCoefficients)), None
    )


def _given(op: GaussianRV, mean: Any, beta: Any, *params: Any) -> Given:
    given = Given(op.callback, mean, list(params))
    return given.with_coefficients(beta) if marker_in(beta) is None else given


def given_to(rv: Any) -> Given:
    return _given(rv.owner.op, *rv.owner.inputs[2:])


@_logprob.register(GaussianRV)
def _log_density(op: GaussianRV, values: Any, _rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    n, given, value = op.callback.size, _given(op, *inputs), pt.as_tensor_variable(values[0])
    if value.ndim == 0 or value.type.shape[-1] not in (None, n):
        raise ValueError(f"The value's last axis must have length {n}, got {value.type.shape}.")
    terms = Values(given.callback)(*given.inputs(value))
    batch = tuple(pt.broadcast_arrays(value, given.mean)[0].shape)[:-1]
    return terms.reshape(batch) if batch else terms[0]


@_support_point.register(GaussianRV)
def _mean(op: GaussianRV, _rv: Any, _rng: Any, size: Any, mean: Any, *_: Any) -> Any:
    return _full_mean(mean, size, op.callback.size)


def is_ours(rv: Any) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, GaussianRV)


def gaussian_variables(model: pm.Model) -> list[Any]:
    """The model's observed variables that come from this package."""
    mend_observed(model)
    return list(filter(is_ours, model.observed_RVs))
