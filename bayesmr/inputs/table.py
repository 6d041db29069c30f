"""The arguments of `Model`: a formula, and a table with its columns."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesmr.common.transforms import Power
from bayesmr.common.types import Array
from bayesmr.families import censored
from bayesmr.families.registry import (
    BY_NAME,
    require_informative,
    require_possible,
    separated,
)
from bayesmr.inputs.bound import Bound, BoundDistricts, BoundField
from bayesmr.inputs.classes import Classes, commonest, holds_classes
from bayesmr.inputs.columns import Roles, as_table, numbers, require_complete, require_rows
from bayesmr.inputs.dates import as_date
from bayesmr.inputs.effects import bind, origins, require_distinct
from bayesmr.inputs.expressions import Expression
from bayesmr.inputs.faults import Faults, any_of, faults_in, with_stand_ins
from bayesmr.inputs.fixed_effects import FixedEffects
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography
from bayesmr.inputs.new_rows import new_rows, require_known_order
from bayesmr.inputs.overlap import Column, Overlap
from bayesmr.inputs.responses import read_responses
from bayesmr.inputs.source import Source
from bayesmr.model.basis import BasisTerm
from bayesmr.model.data import Data
from bayesmr.model.design import first_redundant
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import SpatialTerm, Structure
from bayesmr.model.term import Term
from bayesmr.solvers.dense_sum import KernelTerm
from bayesmr.terms.independent import Nothing
from bayesmr.terms.multiscale.levels import Multiscale

_SEPARATED_SD = 2.5  # of the linear predictor, for one standard deviation of a column
_NEW_GROUP, _NOTHING = "a new group", "nothing_"


class Choices(NamedTuple):
    """What the defaults made of a table. A saved fit keeps them, whatever the defaults become."""

    terms: Mapping[str, Any]
    power: Power | None
    trend: Mapping[int, float]  # the main field's linear terms, and their priors' deviations
    dated: Mapping[str, bool]  # the columns that were dates, and whether they had a zone
    origins: Mapping[str, float]  # by a varying coefficient's key, what its number is measured from
    logical: Sequence[str] = ()  # the factors that are true or false
    # In formats 1 and 2, rows without a value shaped the terms, and s(x, by=number) had no mean.
    early: bool = False


class Tabular(Source):
    """``owners`` names the formula's term for each column of the design.

    ``given`` has the user's columns. In ``table``, other rows stand in for any that have no value
    and cannot be used. Whatever is learned from the columns, such as knots, is from ``reference``.
    """

    _level_beyond = False  # whether a smooth is level beyond the values

    def __init__(
        self,
        formula: Formula,
        table: Any,
        weights: Any,
        geography: Geography,
        structure: Structure | None = None,
        transform: bool = True,
        choices: Choices | None = None,
        family: str = "normal",
        trials: str | None = None,
    ) -> None:
        """A binomial's ``weights`` are its trials, and ``trials`` names any column of them."""
        self.formula, self.trials, name = formula, trials, formula.response.text
        table = _read(formula, table, choices is None)
        table, self.family, y, self.sizes, self.outcomes = read_responses(
            formula.response, table, weights, family, trials
        )
        self.given = table
        present, self._early = ~np.isnan(y), bool(choices and choices.early)
        self._weights = np.where(self.sizes > 0, self.sizes, np.median(self.sizes[present]))
        self._require_usable(table[present])
        self._family = BY_NAME.get(self.family)
        written, y = y, self.modelled(y)
        counted = present | self._early
        self.reference = reference = table[counted]
        known = choices.terms if choices else {}
        limited = ~np.isnan(y[counted]) if self._level_beyond else None
        self.bound = bind(formula, reference, geography, structure, known, limited)
        self.structure = self.bound[""].term if "" in self.bound else None
        factors = (factor for product in formula.fixed for factor in product)
        logical = choices.logical if choices else [f.text for f in factors if f.is_logical(table)]
        self._fixed = FixedEffects(
            formula.fixed, formula.intercept, reference, present[counted], logical
        )
        self.table = table = self._completed(table, present)
        self._overlap = Overlap(self._all_columns(table[present]), self._described())
        self._trend: Mapping[int, float] = {}
        rows = self._at_the_data(table)
        flat = Data(rows, written, name, [name for name, _ in self._columns()])
        flat.outcomes = self.outcomes
        self._require_values(flat)
        noisy = self.kind.has_spread
        require_distinct(self.bound, rows, np.linalg.qr(rows.design[present])[0], present, noisy)

        self.choices = choices or Choices(
            self._chosen_terms(rows, ~np.isnan(y)),
            self._power(y) if transform else None,
            self._slopes(flat),
            self.given.attrs["dated"],
            origins(self.bound, rows, present),
            logical,
        )
        self.power, self._trend = self.choices.power, self.choices.trend
        self.structure = self.choices.terms.get("")
        for key, origin in self.choices.origins.items():
            self.bound[key].origin = origin
        self.owners = [owner for _, owner in self._columns()]
        self._hold(y, name)
        self._restrain()

        self.predictors = tuple(formula.predictors)
        self.time_names = tuple(formula.time_columns)
        self.optional_names = (*self.time_names, *formula.exposures)
        self.times = self.field_in(self.time_names[0]).times(table) if self.time_names else None
        self.class_names = tuple(
            n
            for n in self.predictors
            if (n in formula.class_columns or holds_classes(table[n]))
            and n not in (*self.time_names, *self._written_coordinates)
        )

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula]

    @property
    def fitted_classes(self) -> list[tuple[Expression, Classes]]:
        """Those of which a new row must be one."""
        by = {b.effect.by: b.classes for b in self.bound.values() if b.effect.by and b.classes}
        ids = [(b.effect.arguments[0], b.members) for b in self.districts]
        return [*self._fixed.classes.items(), *by.items(), *ids]

    @property
    def districts(self) -> list[BoundDistricts]:
        return [bound for bound in self.bound.values() if isinstance(bound, BoundDistricts)]

    @property
    def left_out(self) -> list[str]:
        """The formula's columns that the others determine."""
        return self._overlap.left_out

    def faults(self, table: pd.DataFrame) -> Faults:
        return faults_in(self, table)

    def _completed(self, table: pd.DataFrame, present: Array) -> pd.DataFrame:
        """A row with no value needs no covariates, and may lie anywhere."""
        if present.all():
            return table
        bad, places = (
            np.zeros(present.size, bool),
            [*self._written_coordinates, *self.formula.time_columns],
        )
        bad[~present] = any_of(faults_in(self, table[~present]), np.sum(~present))
        table = with_stand_ins(table, bad, places)
        outside = np.zeros(present.size, bool)
        for bound in (bound for bound in self.bound.values() if isinstance(bound, BoundField)):
            outside |= ~bound.term.contains(bound.inputs(table)[:, : bound.term.dim])
        response = {name: self.given[name].array for name in self.formula.response.columns}
        return with_stand_ins(table, outside, ()).assign(**response)

    def field_in(self, column: str) -> BoundField:
        """The first that changes with this column of times."""
        fields = (bound for bound in self.bound.values() if isinstance(bound, BoundField))
        return next(f for f in fields if f.effect.time and f.effect.time.text == column)

    def modelled(self, y: Array) -> Array:
        """What this model sees of the values on the left of the formula."""
        return y

    def _require_values(self, flat: Data) -> None:
        if self._family is not None:
            require_possible(self._family(flat), flat, self.table.index)
            require_informative(self._family(flat), flat)

    def _chosen_terms(self, rows: Rows, seen: Array) -> dict[str, Any]:
        terms = {key: bound.term for key, bound in self.bound.items()}
        for key, term in terms.items():
            own = seen & (rows.factor(key)[:, 0] != 0)
            if (
                self._family
                and self._family.dispersed
                and isinstance(term, Multiscale)
                and own.any()
            ):
                terms[key] = term.resolved_by(rows.inputs[key][own])
        return terms

    def _hold(self, y: Array, name: str) -> None:
        """Become the data of these values, with flat priors on all but the trend."""
        names, first = [name for name, _ in self._columns()], int(self.formula.intercept)
        prior_sd = np.full(len(names), np.inf)
        prior_sd[first : first + len(self._trend)] = list(self._trend.values())
        Data.__init__(self, self._at_the_data(self.table), y, name, names, prior_sd)

    def _at_the_data(self, table: pd.DataFrame) -> Rows:
        return replace(self._rows(table), weights=self._weights)

    @property
    def covariate_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self.predictors if name not in self.coordinate_names)

    def _require_usable(self, table: pd.DataFrame) -> None:
        require_complete(table[self.formula.predictors])
        for name in self.formula.exposures:
            fault = "is not positive, as an exposure must be. Leave the row out"
            require_rows(table[name], numbers(table[name]) > 0, fault)

    def _restrain(self) -> None:
        """Give the coefficients wide priors, if the values alone would send some to infinity."""
        if self._family is None or self.separated or not separated(self._family(self), self):
            return
        spread = self.design.matrix[self.present].std(axis=0)
        wide = np.divide(_SEPARATED_SD, spread, np.full(spread.size, np.inf), where=spread > 0)
        self.design = self.design.with_priors(np.minimum(self.design.prior_sd, wide))
        self.separated = True

    @property
    def _written_coordinates(self) -> tuple[str, ...]:
        main = self.formula.main_field
        return () if main is None else tuple(argument.text for argument in main.arguments)

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """The main field's columns, in the order of its own axes."""
        if self.structure is None:
            return ()
        own, written = self.structure.frame.user_names, self._written_coordinates
        return own if set(own) == set(written) else written

    def _power(self, y: Array) -> Power | None:
        """An offset, or a function of the response, fixes the scale."""
        plain = bool(self.formula.response.plain) and not self.formula.offsets
        free = plain and self.family in ("normal", "censored")
        main = self.bound.get("")
        default = main and isinstance(main.term, Multiscale) and main.effect.by is None
        return self._suiting(y) if default and free else None

    def _suiting(self, y: Array) -> Power:
        return censored.suiting(y, self.sizes) if self.family == "censored" else Power.suiting(y)

    def _slopes(self, flat: Data) -> dict[int, float]:
        """Those that the fixed effects do not have already. They need a constant to turn about."""
        field, design = self.structure, flat.design.matrix[flat.present]
        if not isinstance(field, Multiscale) or field.waves is None:
            return {}
        constant = first_redundant(np.column_stack([design, np.ones(len(design))])) is not None
        if not constant or not self.bound[""].effect.options["trend"]:
            return {}
        found, scale = {}, flat.scale() if self._family is None else self._family(flat).scale(flat)
        for axis, column in enumerate(field.linear_terms(flat.points[flat.present])[0].T):
            if first_redundant(wider := np.column_stack([design, column])) is None:
                design, found[axis] = wider, float(field.slope_sd[axis] * scale)
        return found

    def with_values(self, y: Array) -> Self:
        """The transform must not know the values that were held out."""
        data = super().with_values(y)
        data.power = self.power and self._suiting(y)
        Tabular._restrain(data)
        return data

    def _smooths(self) -> dict[str, Bound]:
        return {key: bound for key, bound in self.bound.items() if bound.effect.kind == "s"}

    def _with_means(self) -> list[Bound]:
        """A smooth times a number is a coefficient that varies, and so has a mean of its own."""
        varying = [b for b in self._smooths().values() if b.effect.by and b.classes is None]
        return [] if self._early else varying

    def _described(self) -> list[Column]:
        """The columns of the design before any is left out, and without the trend."""
        straight = [Column(b.label, b.label, "smooth") for b in self._smooths().values()]
        means = [Column(f"mean of {b.label}", b.label, "smooth") for b in self._with_means()]
        return [*self._fixed.columns, *straight, *means]

    def _all_columns(self, table: pd.DataFrame) -> Array:
        def by(bound: Bound) -> Array:
            multiplier = bound.by(table)
            return np.reshape(1.0 if multiplier is None else multiplier, (-1, 1))

        straight = [
            (b.inputs(table) - b.term.knots.mean()) * by(b) for b in self._smooths().values()
        ]
        return np.hstack([self._fixed_columns(table), *straight, *map(by, self._with_means())])

    def _columns(self) -> list[tuple[str, str]]:
        """The name and the owner of each."""
        described, first = self._described(), int(self.formula.intercept)
        found = [(described[j].name, described[j].owner) for j in self._overlap.kept]
        if self._trend:
            main = self.bound[""]
            names = main.term.linear_terms(np.zeros((1, main.term.dim)))[1]
            found[first:first] = [(names[axis], main.label) for axis in self._trend]
        return found

    def _fixed_columns(self, table: pd.DataFrame) -> Array:
        return self._fixed.matrix(table)

    def _rows(self, table: pd.DataFrame) -> Rows:
        n, first = len(table), int(self.formula.intercept)
        fixed = self._all_columns(table)[:, self._overlap.kept]
        inputs = {key: bound.inputs(table) for key, bound in self.bound.items()}
        by = {key: v for key, bound in self.bound.items() if (v := bound.by(table)) is not None}
        trend = [self.bound[""].term.linear_terms(inputs[""])[0][:, [axis]] for axis in self._trend]
        design = np.hstack([fixed[:, :first], *trend, fixed[:, first:]])
        inputs = inputs or {_NOTHING: np.zeros((n, 1))}
        dim = self.structure.dim if self.structure else None
        return Rows(
            inputs, np.ascontiguousarray(design), np.ones(n), None, self._offset(table), by, dim=dim
        )

    def _offset(self, table: pd.DataFrame, omitted: Set[str] = frozenset()) -> Array:
        kept = [e for e in self.formula.offsets if f"offset({e.text})" not in omitted]
        return sum((e.values(table, self.reference) for e in kept), np.zeros(()))

    def terms(self, settings: Settings, rng: np.random.Generator) -> Mapping[str, Term]:
        found = {
            key: term.field(self, settings, rng) if isinstance(term, Structure) else term
            for key, term in self.choices.terms.items()
        }
        return found or {_NOTHING: Nothing()}

    @property
    def row_labels(self) -> Sequence[Any]:
        return self.table.index

    @property
    def labels(self) -> tuple[list[str], dict[str, str]]:
        return self.owners, {key: bound.label for key, bound in self.bound.items()}

    @property
    def description(self) -> dict[str, str]:
        kind = self.power and ("Yeo–Johnson" if self.power.signed else "Box–Cox")
        return {"Formula": self.formula.text, "Family": self.family, "Transform": kind or ""}

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.formula.text, pd.util.hash_pandas_object(self.table, index=False).to_numpy()

    def title(self, field: SpatialTerm | None) -> str:
        text = self.formula.text + f", {self.family}" * (self.family != "normal")
        return text + ("" if field is None else f" ({super().title(field)})")

    @property
    def slopes(self) -> dict[str, Array]:
        plain = [f.text for product in self.formula.fixed for f in product if f.text == f.plain]
        table = self.table[self.present]
        return {n: table[n].to_numpy() for n in plain if not holds_classes(table[n])}

    def typical(self) -> dict[str, Any]:
        effects, table = self.formula.effects, self.table[self.present]
        grouping = [a for effect in effects if effect.kind == "group" for a in effect.arguments]
        others = {c for e in self.formula.expressions if e not in grouping for c in e.columns}
        classes = {c for e in self.formula.expressions if e.declared for c in e.columns}

        def value(name: str) -> Any:
            if name in self.formula.time_columns:
                return self.time_label(name, self.field_in(name).times(table).max())
            if name in self.formula.exposures:
                return 1.0
            if name not in others and name in self.class_names:
                return _NEW_GROUP
            if holds_classes(table[name]):
                return commonest(table[name])
            return self.time_label(
                name, table[name].mode()[0] if name in classes else table[name].mean()
            )

        found = {name: value(name) for name in self.covariate_names}
        if self.left_out:  # not every combination has a mean, but that of a row does
            names = [n for n in found if any(n in c for c in self._fixed.columns_of_terms.values())]
            row = table[names].value_counts().idxmax()
            found |= {n: self.time_label(n, v) for n, v in zip(names, row, strict=True)}
        return found

    def time_label(self, column: str, time: float) -> Any:
        """As the user gave it."""
        if column in self.time_names and (seasons := self.field_in(column).seasons):
            return time if isinstance(time, str) else seasons.levels[int(time)]
        return as_date(time, self.choices.dated[column]) if column in self.choices.dated else time

    def times_of(self, labels: Any) -> Array:
        """The inverse of `time_label`, for the first column of times."""
        field = self.field_in(name := self.time_names[0])
        roles = Roles([name], labels=[name] * bool(field.seasons))
        return field.times(as_table("times", {name: labels}, [name], roles))

    def as_given(self, rows: Array) -> pd.DataFrame:
        """Some of the table's rows, with their dates back."""
        table = self.table.iloc[rows]
        return table.assign(
            **{n: table[n].map(partial(self.time_label, n)) for n in self.choices.dated}
        )

    @property
    def columns_of_terms(self) -> dict[str, list[str]]:
        """By the name that `Fit.contributions` gives each term, but for the offsets."""
        found = dict(self._fixed.columns_of_terms)
        for bound in self.bound.values():
            parts = *bound.effect.arguments, bound.effect.by, bound.effect.time
            found[bound.label] = [column for part in parts if part for column in part.columns]
        return found | {f"offset({e.text})": e.columns for e in self.formula.offsets}

    def rows_at(
        self,
        X: Any,
        covariates: Any,
        support: Any = None,
        replicates: int | None = None,
        without: Any = None,
    ) -> Rows:
        return new_rows(self, X, covariates, support, without)

    def given_rows(self, X: Any, covariates: Any, support: Any = None, without: Any = None) -> Rows:
        require_known_order(self, X)
        return super().given_rows(X, covariates, support, without)

    def determined(self, table: pd.DataFrame, omitted: Set[str]) -> Array:
        """Which of these usable rows have a mean that the data can tell."""
        if not self.left_out:
            return np.ones(len(table), bool)
        return self._overlap.determined(self._all_columns(table), omitted)

    def rows_of(self, table: pd.DataFrame, omitted: Set[str]) -> Rows:
        """From a table that has been read, with some terms set to zero."""
        self._require_usable(table)
        rows = self._rows(table)
        rows = replace(rows, weights=np.full(len(rows), self.typical_weight if self.power else 1.0))
        if not omitted:
            return rows
        by = dict(rows.by)
        for key in (key for key, bound in self.bound.items() if bound.label in omitted):
            if not isinstance(self.bound[key].term, BasisTerm | KernelTerm):
                raise ValueError(f"without cannot leave out a {self.bound[key].term.title}.")
            by[key] = np.zeros(len(rows))
        design = self.only(rows.design, [owner not in omitted for owner in self.owners])
        return replace(rows, design=design, by=by, offset=self._offset(table, omitted))


def _read(formula: Formula, table: Any, new: bool) -> pd.DataFrame:
    """The formula's columns. One that is not ``new`` was accepted when its fit was saved."""
    if new and formula.loses_an_offset:
        raise ValueError("An offset cannot be subtracted in a formula. Write + offset(-a).")
    wanted, roles = formula.response.columns + formula.predictors, formula.roles
    table = as_table("table", table, wanted, roles if new else roles._replace(labels=()))
    table.attrs["unordered"] *= new
    declared = {e.plain for e in formula.expressions if e.declared}
    if both := declared & set(table.attrs["dated"]):
        raise ValueError(
            f"{both.pop()} holds dates that are counted in days, so it cannot be a class too. Copy "
            "it to another column, or make it a group."
        )
    return table
