"""The arguments of `Model`: a formula, and a table with its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations, as_support, as_weights
from bayesmr.common.transforms import Power
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names
from bayesmr.geometry.systems import has_geometry
from bayesmr.inputs.columns import (
    as_date,
    as_table,
    commonest,
    holds_classes,
    numbers,
    require_complete,
    require_rows,
)
from bayesmr.inputs.effects import Bound, bind, require_distinct
from bayesmr.inputs.fixed_effects import FixedEffects
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography, with_geometry
from bayesmr.inputs.source import Source, require_same_index
from bayesmr.model.data import Data
from bayesmr.model.design import Design, first_redundant
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Field, Structure
from bayesmr.model.term import Term
from bayesmr.multiscale.field import Multiscale
from bayesmr.observations.families import (
    LAWS,
    as_trials,
    require_informative,
    require_possible,
    separated,
)
from bayesmr.terms.independent import Nothing

_SEPARATED_SD = 2.5  # of the linear predictor, for one standard deviation of a column
_NEW_GROUP, _NOTHING = "a new group", "nothing_"


class Choices(NamedTuple):
    """What the defaults made of a table. A saved fit keeps them, whatever the defaults become."""

    terms: Mapping[str, Any]
    power: Power | None
    trend: Mapping[int, float]  # the main field's linear terms, and their priors' deviations
    dated: Mapping[str, bool]  # the columns of times that were dates, and whether they had a zone


class Tabular(Source):
    """``owners`` names the formula's term for each column of the design."""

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
        self.bound = bind(formula, table, geography, structure, choices.terms if choices else {})
        self.structure = self.bound[""].term if "" in self.bound else None
        self._fixed = FixedEffects(formula.fixed, formula.intercept, table, present)
        self._trend: Mapping[int, float] = {}
        rows = replace(self._rows(table), weights=as_weights(weights, len(table)))
        flat = Data(rows, y, name, [name for name, _ in self._columns()])
        if family != "normal":
            require_possible(LAWS[family](flat), flat, table.index)
            require_informative(LAWS[family](flat), flat)
        noisy = family not in ("poisson", "binomial")
        require_distinct(self.bound, rows, np.linalg.qr(rows.design[present])[0], present, noisy)
        if choices is None and family != "normal" and LAWS[family].dispersed:
            for key, bound in self.bound.items():
                if isinstance(bound.term, Multiscale):
                    seen = present & (rows.factor(key)[:, 0] != 0)
                    bound.term = bound.term.resolved_by(rows.inputs[key][seen])
        terms = {key: bound.term for key, bound in self.bound.items()}
        self.choices = choices or Choices(
            terms, self._power(y) if transform else None, self._slopes(flat), table.attrs["dated"]
        )
        self.power, self._trend = self.choices.power, self.choices.trend
        names, self.owners = ([pair[i] for pair in self._columns()] for i in (0, 1))
        prior_sd = np.insert(
            np.full(flat.design.width, np.inf), int(formula.intercept), list(self._trend.values())
        )
        super().__init__(replace(self._rows(table), weights=rows.weights), y, name, names, prior_sd)
        self._restrain()
        self.time_names = tuple(formula.time_columns)
        self.optional_names = (*self.time_names, *formula.exposures)
        self.times = table[formula.time_columns[0]].pipe(numbers) if formula.time_columns else None
        self.covariate_names = tuple(
            n for n in formula.predictors if n not in self.coordinate_names
        )
        self.class_names = tuple(
            n
            for n in self.covariate_names
            if (n in formula.class_columns or holds_classes(table[n]))
            and n not in formula.time_columns
        )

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
        if (
            self.family == "normal"
            or self.separated
            or not separated(LAWS[self.family](self), self)
        ):
            return
        design, spread = self.design, self.design.matrix[self.present].std(axis=0)
        wide = np.divide(_SEPARATED_SD, spread, np.full(spread.size, np.inf), where=spread > 0)
        prior_sd = np.minimum(design.prior_sd, wide)
        self.design, self.separated = (
            Design(design.matrix, design.names, self.present, prior_sd),
            True,
        )

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """The main field's columns, in the order of its own axes."""
        if self.structure is None:
            return ()
        written = tuple(argument.text for argument in self.bound[""].effect.arguments)
        own = self.structure.frame.user_names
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
        found, scale = (
            {},
            flat.scale() if self.family == "normal" else LAWS[self.family](flat).scale(flat),
        )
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

    def _rows(self, table: pd.DataFrame) -> Rows:
        n, first, fixed = len(table), int(self.formula.intercept), self._fixed.matrix(table)
        inputs = {key: bound.inputs(table) for key, bound in self.bound.items()}
        by = {key: v for key, bound in self.bound.items() if (v := bound.by(table)) is not None}
        trend = [self.bound[""].term.linear_terms(inputs[""])[0][:, [axis]] for axis in self._trend]
        straight = [
            (inputs[key] - bound.term.knots.mean()) * np.reshape(by.get(key, 1.0), (-1, 1))
            for key, bound in self._smooths().items()
        ]
        design = np.hstack([fixed[:, :first], *trend, fixed[:, first:], *straight])
        offset = sum((e.values(table, self.table) for e in self.formula.offsets), np.zeros(()))
        inputs, dim = (
            inputs or {_NOTHING: np.zeros((n, 1))},
            self.structure.dim if self.structure else None,
        )
        return Rows(inputs, design, np.ones(n), None, offset, by, dim=dim)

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

    def title(self, field: Field | None) -> str:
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

    def rows_at(
        self, X: Any, covariates: Any, support: Any = None, replicates: int | None = None
    ) -> Rows:
        """``X`` is a table with every column, or else the coordinates beside ``covariates``."""
        require_same_index(X_new=X, covariates=covariates)
        if has_geometry(X) and self.structure is not None:
            X = X if hasattr(X, "columns") else X.to_frame()
            X = with_geometry("X_new", X, self.coordinate_names, self.structure.frame.user_crs)
        if not (isinstance(X, Mapping) or hasattr(X, "columns")) and self.coordinate_names:
            X = pd.DataFrame(
                as_locations("X_new", X, len(self.coordinate_names)), columns=self.coordinate_names
            )
        if covariates is not None:
            if not (isinstance(covariates, Mapping) or column_names(covariates)):
                covariates = pd.DataFrame(
                    np.reshape(covariates, (-1, len(self.covariate_names))),
                    columns=self.covariate_names,
                )
            X, more = (
                pd.DataFrame(X),
                pd.DataFrame(
                    covariates, None if hasattr(covariates, "index") else pd.DataFrame(X).index
                ),
            )
            X = X.assign(**{str(name): column.array for name, column in more.items()})
        self._require_usable(
            table := as_table("X_new", X, self.formula.predictors, self.formula.time_columns)
        )
        for name in self.time_names:
            if table.attrs["dated"].get(name) != (zoned := self.choices.dated.get(name)):
                kind = {
                    None: "numbers",
                    False: "dates with no time zone",
                    True: "dates with a time zone",
                }
                raise ValueError(
                    f"The fit's {name} holds {kind[zoned]}, so the new rows' must too."
                )
        rows = self._rows(table)
        if self.trials is not None and self.trials in getattr(X, "columns", X):
            trials = numbers(as_table("X_new", X, [self.trials])[self.trials])
            rows = replace(rows, weights=as_trials(self.trials, trials, len(table), table.index))
        if support is None:
            return rows
        areas = as_support(support, len(table))
        offset = areas @ np.broadcast_to(rows.offset, len(table))
        return replace(
            rows,
            design=areas @ rows.design,
            weights=np.ones(areas.shape[0]),
            support=areas,
            offset=offset,
        )
