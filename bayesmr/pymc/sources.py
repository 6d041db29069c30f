"""Finding the field in a sampled model, and aiming it at new points."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Sub

from bayesmr.common.checks import as_columns, as_count, as_finite, as_weights
from bayesmr.common.compat import InferenceData, get_group
from bayesmr.common.errors import warn
from bayesmr.common.parallel import Workers
from bayesmr.common.ranges import NON_NEGATIVE, Rule
from bayesmr.common.types import Array
from bayesmr.gaussian.predictive import Predictive
from bayesmr.inputs.table import Tabular
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.extrapolation import excess
from bayesmr.model.prediction import Points, aim
from bayesmr.model.rows import Rows
from bayesmr.pymc.arguments import as_mean, as_parameter, as_tensor
from bayesmr.pymc.draws import Draws, as_sampled
from bayesmr.pymc.lattice_field import field_draws, lattice_fields
from bayesmr.pymc.variable import gaussian_variables, given_to


def field_source(
    idata: InferenceData,
    X_new: Any,
    mu: Any,
    design: Any,
    support: Any,
    count: int,
    name: str | None,
    model: Any,
    noise: Any = None,
) -> "_Observed | _Sampled":
    model, count = pm.modelcontext(model), as_count("posterior_draws", count)
    sampled = lattice_fields(model)
    observed = [
        rv.name for rv in gaussian_variables(model) if _predicts(rv.owner.op.callback.model)
    ]
    if not (names := [*observed, *sampled]):
        raise ValueError(
            "The model has no observed variable with a field, and no LatticeField. After "
            "Field.prior, predict with pm.set_data or Field.conditional."
        )
    if name not in names and (name is not None or len(names) > 1):
        raise ValueError(f"var_name must be one of {names}, got {name!r}.")
    name = name or names[0]
    if name not in sampled:
        return _Observed(model, model[name], idata, X_new, mu, design, support, count, noise)
    if design is not None or support is not None or noise is not None:
        raise ValueError(
            "A LatticeField takes no design, support or noise: give mu, or average bmr.simulate."
        )
    if mu is None and _has_a_mean(model, model[name]):
        warn(
            f"The model adds something to {name!r}, and this is the field alone. Give mu, the "
            "mean at X_new, or mu=0.",
            UserWarning,
        )
    return _Sampled(sampled[name], get_group(idata, "posterior"), X_new, mu, count)


def _has_a_mean(model: pm.Model, field: Any) -> bool:
    nodes = (variable.owner for variable in ancestors(model.observed_RVs) if variable.owner)
    sums = (node for node in nodes if isinstance(getattr(node.op, "scalar_op", None), Add | Sub))
    return any(field in ancestors(node.inputs) for node in sums)


def _predicts(model: AdditiveModel) -> bool:
    return model.field is not None or isinstance(model.data, Tabular)


class _Observed:
    def __init__(
        self,
        model: pm.Model,
        rv: Any,
        idata: InferenceData,
        X_new: Any,
        mu: Any,
        design: Any,
        support: Any,
        count: int,
        noise: Any,
    ) -> None:
        self._model = additive = given_to(rv).callback.model
        if additive is not rv.owner.op.callback.model:
            raise ValueError(
                f"pm.do has set the coefficients of {rv.name!r}. To predict, put them in its mu."
            )
        if isinstance(additive.data, Tabular):
            rows = additive.data.given_rows(X_new, None, support)
        else:
            _require_one_plain_field(rv.name, additive)
            rows = Rows.at(additive.field.frame.locations("X_new", X_new), None, support)
        n, width, support = len(rows), additive.design.width, rows.support
        matrix = rows.design if design is None else as_columns("design", design, n)
        if matrix.shape[1] != width:
            raise ValueError(
                f"{rv.name!r} was given a design with {width} columns, so design must have {width} "
                f"at X_new too, got {matrix.shape[1]}."
            )
        paired = _paired_means(mu, rv, n)
        if mu is not None:
            new_mean = as_mean("mu", mu if paired is None else 0.0, n)
        else:
            for sums in (s.sum(axis=1) for s in (additive.rows.support, support) if s is not None):
                if not np.allclose(sums, 1):
                    raise ValueError("A support's rows are not averages, so give mu, the new mean.")
            new_mean = as_sampled(model, [_common_mean(rv)], idata)[0]
        rule = {"noise": Rule(NON_NEGATIVE, ((), (n,)))}
        new_noise = None if noise is None else as_parameter(rule, "noise", noise)
        draws = Draws(model, rv, idata, new_mean, new_noise)
        self._scenarios = draws.spread(count if paired is None else len(paired))
        if paired is not None:
            if len(paired) > len(draws):
                raise ValueError(
                    f"mu has {len(paired)} draws, but the posterior only {len(draws)}."
                )
            with_means = zip(self._scenarios, paired, strict=True)
            self._scenarios = [each._replace(new_mean=mean) for each, mean in with_means]
        self._rows = replace(rows, design=matrix)
        if design is not None and additive.family is not None:
            pairs = enumerate(zip(additive.design.matrix.T, matrix.T, strict=True))
            beyond = {f"column {j} of design": excess(*pair) for j, pair in pairs}
            self._rows = replace(self._rows, beyond=beyond)

    def predict(self, weights: Any, workers: Workers) -> xr.Dataset:
        rows = self._rows
        if weights is not None:
            rows = replace(rows, weights=as_weights(weights, len(rows)))
        return aim(self._model, rows, self._scenarios).predict(workers)

    def predictive(self, workers: Workers) -> Predictive:
        return aim(self._model, self._rows, self._scenarios).predictive(workers)

    def simulate(self, draws: int, rng: np.random.Generator, workers: Workers) -> xr.DataArray:
        return aim(self._model, self._rows, self._scenarios).simulate(draws, rng, workers)


def _require_one_plain_field(name: str, model: AdditiveModel) -> None:
    timed = model.rows.inputs[""].shape[1] > model.rows.points.shape[1]
    if len(model.terms) > 1 or model.rows.by or timed:
        raise ValueError(
            f"{name!r} has several fields, a multiplier or a time, which X_new alone does not "
            "give. Predict with the conditional of its fields."
        )


def _paired_means(mu: Any, rv: Any, n: int) -> Array | None:
    """Without replicates, the rows of a matrix are draws, such as `simulate` gives."""
    if mu is None or rv.ndim > 1 or as_tensor(mu) is not None or np.ndim(mu) != 2:
        return None
    as_mean("mu", mu, n)
    return as_finite("mu", mu) if len(mu) > 1 else None


def _common_mean(rv: Any) -> Any:
    """The variable's mean, which carries over to new points only if it is the same everywhere."""
    mean = rv.owner.inputs[2]
    given = mean.owner.inputs[0]  # as it was before `as_mean` spread it over the locations
    constant = isinstance(given, Constant) and (given.data == given.data[..., :1]).all()
    if given.type.shape[-1] != 1 and not constant:
        raise ValueError(
            f"The mean of {rv.name!r} varies from point to point, so give mu, the mean at X_new."
        )
    return mean[..., :1]


class _Sampled:
    """A posterior draw fixes the whole field, so there is nothing left to condition on."""

    def __init__(self, node: Any, posterior: xr.Dataset, X_new: Any, mu: Any, count: int) -> None:
        lattice = node.op.callback.term
        self._where = Points(lattice, lattice.frame.locations("X_new", X_new))
        mean = as_mean("mu", 0.0 if mu is None else mu, self._where.mask.size)
        self._arguments = node, posterior, self._where, mean, count

    def _draws(self, workers: Workers) -> Array:
        return field_draws(*self._arguments, workers)

    def predict(self, weights: Any, workers: Workers) -> xr.Dataset:
        if weights is not None:
            raise ValueError("A LatticeField has no noise, so it takes no weights.")
        draws = self._where.label(self._draws(workers), drawn=True)
        return xr.Dataset({"mean": draws.mean("draw"), "sd": draws.std("draw")})

    def predictive(self, workers: Workers) -> Predictive:
        draws = self._draws(workers)
        return Predictive(draws, np.zeros(draws.shape), np.zeros(()), self._where.label)

    def simulate(self, draws: int, _rng: np.random.Generator, workers: Workers) -> xr.DataArray:
        if len(found := self._draws(workers)) < draws:
            raise ValueError(f"draws must be at most the posterior's {len(found)}, got {draws}.")
        return self._where.label(found, drawn=True)
