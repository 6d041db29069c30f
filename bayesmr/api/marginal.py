"""The likelihood of some values, with a sum of fields integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesmr.api.field_state import FieldState
from bayesmr.common.checks import as_finite, as_response, as_weights
from bayesmr.common.transforms import Power
from bayesmr.common.types import Array
from bayesmr.families import censored
from bayesmr.families.normal import Normal
from bayesmr.families.registry import BY_NAME, HURDLES, as_trials, require_family
from bayesmr.inference.assembly import with_neighbours
from bayesmr.inputs.responses import as_sides, require_some_exact
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.design import first_redundant
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm
from bayesmr.model.term import Observation, keyed
from bayesmr.pymc.arguments import as_mean, as_parameter, as_tensor, current, shape_of
from bayesmr.pymc.conditional import Conditionals
from bayesmr.pymc.distribution import ModelNormal, family_for, with_design
from bayesmr.pymc.parameters import declare
from bayesmr.solvers.as_kernel import summable
from bayesmr.solvers.choice import choose
from bayesmr.terms.multiscale.levels import Multiscale


@dataclass
class Marginal:
    """The arguments of `Field.marginal_likelihood`. ``own`` has the family's parameters."""

    multipliers: Mapping[FieldState, Any]
    X: Any
    time: Any
    family: str
    trials: Any
    weights: Any
    limits: tuple[Any, Any]  # censored and censored_above
    design: Any
    beta_sd: Any
    transform: str | None
    own: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.family in HURDLES:
            raise ValueError(
                f"A hurdle is two likelihoods, each with its own fields: give y > 0 the family "
                f"'bernoulli', and y with NaN for its zeros the family {HURDLES[self.family]!r}."
            )
        require_family(
            self.family, self.trials, ("normal", *(name for name in BY_NAME if name != "censored"))
        )
        if self.transform not in (None, "auto"):
            raise ValueError(f"transform must be 'auto' or None, got {self.transform!r}.")
        if self.family != "normal" and not (self.weights is None and self.transform is None):
            raise ValueError("weights and transform are for the normal family.")
        if any(side is not None for side in self.limits):
            if self.family != "normal" or self.weights is not None:
                raise ValueError("censored is for the normal family, without weights.")
            self.family = "censored"
        # A term's key begins the names of its parameters within the model.
        self._fields = {f"{i}_" * bool(i): field for i, field in enumerate(self.multipliers)}
        for field in self.multipliers:
            field.require_unused()

    def observe(self, name: str, y: Any, mu: Any, dims: Any) -> Any:
        rows = with_design(self._rows(), self.design, self.beta_sd)
        data = Data(rows, as_response("y", current("y", y), len(rows)))
        as_mean("mu", mu, len(rows))  # so that bad input leaves the model as it was
        terms = self._terms(data)
        family = self._observation(data, terms)
        solver = choose(summed := summable(terms, rows), data, "auto", self.family == "normal")
        model = AdditiveModel(data, summed, family, solver, "auto")
        params = self._own_parameters(model)
        model, defaults = self._with_defaults(model, params, mu)
        for key, field in self._fields.items():
            own = [
                replace(p, name=p.name.removeprefix(key), dim=p.dim and p.dim.removeprefix(key))
                for p in defaults
                if p.name.startswith(key) and p.name.removeprefix(key) in terms[key].rules
            ]
            params |= keyed(key, field.enter(terms[key], own))
        rest = [p for p in defaults if p.name in family.rules and p.name not in params]
        params |= declare(rest, {}, f"{name}_".__add__)
        observed = data.y if as_tensor(y) is None else y
        rv = ModelNormal(name, model, params, mu, observed=observed, dims=dims)
        conditionals = Conditionals(rv)
        for key, field in self._fields.items():
            field.likelihood, field.predicted = conditionals, partial(conditionals.term, key)
        return rv

    def _rows(self) -> Rows:
        for label, value in ("X", self.X), ("time", self.time):
            if as_tensor(value) is not None:
                as_finite(label, value)  # it raises, and says what to use
        inputs = {
            key: current("X", field.inputs("X", self.X, self.time))
            for key, field in self._fields.items()
        }
        sizes = {field.name: len(inputs[key]) for key, field in self._fields.items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"The fields must have one place for each value, but have {sizes}.")
        n, by = len(inputs[""]), {}
        for key, field in self._fields.items():
            if (multiplier := _constant_multiplier(field, self.multipliers[field], n)) is not None:
                by[key] = multiplier
        weights = self.weights if self.trials is None else as_trials("trials", self.trials, n)
        weights = as_sides(None, *self.limits, n) if self.family == "censored" else weights
        dim = getattr(self._fields[""].term, "dim", 0)
        return Rows(inputs, np.empty((n, 0)), as_weights(weights, n), by=by, dim=dim)

    def _terms(self, data: Data) -> dict[str, SpatialTerm]:
        """As in a formula, only the main field's standard deviation varies over the map."""
        rows, terms = data.rows, {}
        timed = any(field.time is not None for field in self._fields.values())
        plain = (
            k for k, f in self._fields.items() if k not in rows.by and timed == (f.time is not None)
        )
        main, kind = next(plain, None), BY_NAME.get(self.family)
        for key, field in self._fields.items():
            term = field.term if key == main else field.without_surface()
            # A user's own prior is left as it is.
            usual = not field.shapes and "sigma" not in field.fixed
            if usual and kind and kind.dispersed and isinstance(term, Multiscale):
                term = term.resolved_by(
                    rows.inputs[key][data.present & (rows.factor(key)[:, 0] != 0)]
                )
            terms[key] = term
        return terms

    def _observation(self, data: Data, terms: Mapping[str, SpatialTerm]) -> Observation:
        if self.family == "censored":
            require_some_exact("y", data.y, data.rows.weights)
            data.power = censored.suiting(data.y, data.rows.weights) if self.transform else None
        if self.family != "normal":
            return family_for(self.family, data, observed=True)
        power = Power.suiting(data.y) if self.transform else None
        return Normal(data, terms, vector=True, power=power)

    def _own_parameters(self, model: AdditiveModel) -> dict[str, Any]:
        rules = model.observation.rules
        if unknown := [name for name in self.own if name not in rules]:
            raise TypeError(
                f"The family {self.family} has no parameter {unknown[0]!r}, only "
                f"{', '.join(rules) or 'its mean'}. A field's parameters are given to bmr.Field."
            )
        given = {**self.own, **({} if self.design is None else {"beta_sd": self.beta_sd})}
        return {name: as_parameter(model.all_rules, name, value) for name, value in given.items()}

    def _with_defaults(
        self, model: AdditiveModel, own: Mapping[str, Any], mu: Any
    ) -> tuple[AdditiveModel, list[Any]]:
        """The model with its solver ready, and its free parameters with their default priors.

        Both come from a like model in which the mean is only the design and a constant.
        """
        scalars = {
            n: v for n, v in own.items() if n != "beta_sd" and (n != "noise" or not shape_of(v))
        }
        fixed = {n: v.data for n, v in scalars.items() if as_tensor(v) is None}
        shapes: dict[str, tuple[int, ...]] = {}
        for key, field in self._fields.items():
            fixed |= keyed(key, field.fixed)
            shapes |= keyed(key, field.shapes)
        data = _about_a_constant(model.data, mu)
        like = AdditiveModel(data, model.terms, model.observation, model.solver, model.engine)
        like, large = like.holding(fixed, shapes, 1.0), model.solver.rougher() is not None
        if large or any(p.name not in (*shapes, *own) for p in like.free):
            like = like.holding(fixed, shapes, model.observation.scale(data))
        if large:
            fitted = with_neighbours(like, progressbar=False)
            model = model.changed(solver=fitted.solver, warm=fitted.warm)
        return model, like.free


def _constant_multiplier(field: FieldState, multiplier: Any, n: int) -> Array | None:
    if as_tensor(multiplier) is not None:
        raise ValueError(
            f"In marginal_likelihood, what multiplies {field.name!r} must be a constant array, not "
            "a pm.Data or a random variable. For a random scale, give the field a random sigma. "
            "Otherwise use its prior."
        )
    values = as_finite(label := f"The multiplier of {field.name!r}", multiplier)
    if values.shape not in ((), (n,)):
        raise ValueError(f"{label} must be a number, or have shape ({n},); got {values.shape}.")
    if not values.any():
        raise ValueError(f"{label} is zero at every row.")
    return None if (values == 1).all() else np.broadcast_to(values, n).copy()


def _about_a_constant(data: Data, mu: Any) -> Data:
    rows, ones = data.rows, np.ones((len(data.rows), 1))
    design = np.hstack([rows.design, ones])
    design = rows.design if first_redundant(design[data.present]) is not None else design
    known = as_tensor(mu) is None and np.ndim(mu) == 1
    offset = np.broadcast_to(as_finite("mu", mu), len(rows)) if known else rows.offset
    return Data(replace(rows, design=design, offset=offset), data.y)
