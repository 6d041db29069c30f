"""The arguments of `Model`: a formula, and a table with its columns."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_support, as_weights
from bayesmr.common.transforms import Power
from bayesmr.common.types import Array
from bayesmr.families.registry import (
    BY_NAME,
    as_trials,
    require_informative,
    require_possible,
    separated,
)
from bayesmr.inputs.bound import Bound
from bayesmr.inputs.columns import (
    as_date,
    as_table,
    commonest,
    holds_classes,
    numbers,
    require_complete,
    require_rows,
)
from bayesmr.inputs.effects import bind, origins, require_distinct
from bayesmr.inputs.fixed_effects import FixedEffects
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography
from bayesmr.inputs.new_rows import beyond, joined, read, terms_named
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
    dated: Mapping[str, bool]  # the columns of times that were dates, and whether they had a zone
    origins: Mapping[str, float]  # by a varying coefficient's key, what its number is measured from


class Tabular(Source):
    """``owners`` names the formula's term for each column of the design."""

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
        self.formula, self.family, self.trials = formula, family, trials
        self.table = table = as_table(
            "table", table, formula.response.columns + formula.predictors, formula.time_columns
        )
        self._require_usable(table)
        if both := set(table.attrs["dated"]) & set(formula.class_columns) - self._grouping:
            raise ValueError(
                f"{both.pop()} holds a field's dates, so it cannot be a class too. Copy it to "
                "another column, or make it a group."
            )
        y, name = formula.response.values(table, table), formula.response.text
        if not (present := ~np.isnan(y)).any():
            raise ValueError(f"{name} has no values: all {y.size} are missing.")
        self._family = BY_NAME.get(family)
        written, y = y, self.modelled(y)
        known = choices.terms if choices else {}
        limited = ~np.isnan(y) if self._level_beyond else None
        self.bound = bind(formula, table, geography, structure, known, limited)
        self.structure = self.bound[""].term if "" in self.bound else None
        self._fixed = FixedEffects(formula.fixed, formula.intercept, table, present)
        self._trend: Mapping[int, float] = {}
        self._weights = as_weights(weights, len(table))
        rows = replace(self._rows(table), weights=self._weights)
        flat = Data(rows, written, name, [name for name, _ in self._columns()])
        self._require_values(flat)
        noisy = self.kind.has_spread
        require_distinct(self.bound, rows, np.linalg.qr(rows.design[present])[0], present, noisy)

        self.choices = choices or Choices(
            self._chosen_terms(rows, ~np.isnan(y)),
            self._power(y) if transform else None,
            self._slopes(flat),
            table.attrs["dated"],
            origins(self.bound, rows, present),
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
        self.times = table[formula.time_columns[0]].pipe(numbers) if formula.time_columns else None
        self.class_names = tuple(
            n
            for n in self.predictors
            if (n in formula.class_columns or holds_classes(table[n]))
            and n not in (*self.time_names, *self._written_coordinates)
        )

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula]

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
        rows = replace(self._rows(self.table), weights=self._weights)
        Data.__init__(self, rows, y, name, names, prior_sd)

    @property
    def covariate_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self.predictors if name not in self.coordinate_names)

    @property
    def _grouping(self) -> set[str]:
        return {
            a.text
            for effect in self.formula.effects
            if effect.kind == "group"
            for a in effect.arguments
        }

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
        free = self.family == "normal" and self.formula.response.plain and not self.formula.offsets
        main = self.bound.get("")
        default = main and isinstance(main.term, Multiscale) and main.effect.by is None
        return Power.suiting(y) if default and free else None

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
        data.power = self.power and Power.suiting(y)
        Tabular._restrain(data)
        return data

    def _smooths(self) -> dict[str, Bound]:
        return {key: bound for key, bound in self.bound.items() if bound.effect.kind == "s"}

    def _columns(self) -> list[tuple[str, str]]:
        """The name and the owner of each."""
        found, first = (
            list(zip(self._fixed.names, self._fixed.owners, strict=True)),
            int(self.formula.intercept),
        )
        if self._trend:
            main = self.bound[""]
            names = main.term.linear_terms(np.zeros((1, main.term.dim)))[1]
            found[first:first] = [(names[axis], main.label) for axis in self._trend]
        return found + [(bound.label, bound.label) for bound in self._smooths().values()]

    def _fixed_columns(self, table: pd.DataFrame) -> Array:
        return self._fixed.matrix(table)

    def _rows(self, table: pd.DataFrame) -> Rows:
        n, first, fixed = len(table), int(self.formula.intercept), self._fixed_columns(table)
        inputs = {key: bound.inputs(table) for key, bound in self.bound.items()}
        by = {key: v for key, bound in self.bound.items() if (v := bound.by(table)) is not None}
        trend = [self.bound[""].term.linear_terms(inputs[""])[0][:, [axis]] for axis in self._trend]
        straight = [
            (inputs[key] - bound.term.knots.mean()) * np.reshape(by.get(key, 1.0), (-1, 1))
            for key, bound in self._smooths().items()
        ]
        design = np.hstack([fixed[:, :first], *trend, fixed[:, first:], *straight])
        inputs, dim = (
            inputs or {_NOTHING: np.zeros((n, 1))},
            self.structure.dim if self.structure else None,
        )
        return Rows(inputs, design, np.ones(n), None, self._offset(table), by, dim=dim)

    def _offset(self, table: pd.DataFrame, omitted: Set[str] = frozenset()) -> Array:
        kept = [e for e in self.formula.offsets if f"offset({e.text})" not in omitted]
        return sum((e.values(table, self.table) for e in kept), np.zeros(()))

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
        return {n: self.table[n].to_numpy() for n in plain if not holds_classes(self.table[n])}

    def typical(self) -> dict[str, Any]:
        effects, table = self.formula.effects, self.table[self.present]
        grouping = [a for effect in effects if effect.kind == "group" for a in effect.arguments]
        others = {c for e in self.formula.expressions if e not in grouping for c in e.columns}
        classes = {c for e in self.formula.expressions if e.declared for c in e.columns}

        def value(name: str) -> Any:
            if name in self.formula.time_columns:
                return self.time_label(name, numbers(table[name]).max())
            if name in self.formula.exposures:
                return 1.0
            if name not in others and name in self.class_names:
                return _NEW_GROUP
            if holds_classes(table[name]):
                return commonest(table[name])
            return table[name].mode()[0] if name in classes else table[name].mean()

        return {name: value(name) for name in self.covariate_names}

    def time_label(self, column: str, time: float) -> Any:
        """As the user gave it."""
        return as_date(time, self.choices.dated[column]) if column in self.choices.dated else time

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
        X = joined(self, X, covariates)
        omitted = terms_named(without, self.columns_of_terms)
        kept = [columns for term, columns in self.columns_of_terms.items() if term not in omitted]
        needed = [name for name in self.predictors if any(name in columns for columns in kept)]
        places = self.coordinate_names  # they label the results, even if no term needs them
        placed = all(name in needed or name in getattr(X, "columns", X) for name in places)
        table = read(self, X, list(dict.fromkeys([*needed, *places * placed])))
        rows = replace(self.rows_of(table, omitted), placed=placed)
        if self.trials is not None and self.trials in getattr(X, "columns", X):
            trials = numbers(as_table("X_new", X, [self.trials])[self.trials])
            rows = replace(rows, weights=as_trials(self.trials, trials, len(table), table.index))
        if support is None:
            outside = {name: v for name, v in beyond(self, table, rows).items() if name in needed}
            return replace(rows, beyond=outside)
        areas = as_support(support, len(table))
        offset = areas @ np.broadcast_to(rows.offset, len(table))
        return replace(
            rows,
            design=areas @ rows.design,
            weights=np.ones(areas.shape[0]),
            support=areas,
            offset=offset,
        )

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
