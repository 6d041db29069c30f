"""The data of a hurdle family: whether each value is zero, and the values that are not."""

from collections.abc import Mapping, Sequence, Set
from copy import copy
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.families.registry import HURDLES, require_hurdle
from bayesmr.inputs.bound import BoundField
from bayesmr.inputs.columns import numbers
from bayesmr.inputs.faults import Faults
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography
from bayesmr.inputs.table import Choices, Tabular
from bayesmr.model.data import Data
from bayesmr.model.design import Design, first_redundant
from bayesmr.model.extrapolation import FAR, excess
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm, Structure

PRESENCE = "presence_"  # begins the names of the first part's parameters
_UNSEEN_SD = 0.5  # of the log of a mean that no positive value tells of, about the others' average


class _Part(Tabular):
    def _require_values(self, flat: Data) -> None:
        """The whole has checked them."""


class Presences(_Part):
    """1 where a value is positive, and 0 where it is zero."""

    def modelled(self, y: Array) -> Array:
        return np.sign(y)


class Positives(_Part):
    """The zeros are missing values here, so that the terms still cover all the rows.

    Nothing in this part tells what the values would be where there are only zeros. So a smooth is
    level beyond the positive values, as is a slope where zeros go on far beyond them. A class that
    has none is like the average class.
    """

    _level_beyond = True
    _mapping: Array | None = None  # from the formula's columns to those that are fitted
    _limits: Mapping[str, tuple[float, float]] = MappingProxyType({})

    def modelled(self, y: Array) -> Array:
        return np.where(y == 0, np.nan, y)

    def _rows(self, table: pd.DataFrame) -> Rows:
        rows = super()._rows(table)
        return rows if self._mapping is None else replace(rows, design=rows.design @ self._mapping)

    def _fixed_columns(self, table: pd.DataFrame) -> Array:
        held = {name: numbers(table[name]).clip(*ends) for name, ends in self._limits.items()}
        return super()._fixed_columns(table.assign(**held))

    def only(self, design: Array, kept: Sequence[bool]) -> Array:
        mapping = cast(Array, self._mapping)
        return (design @ np.linalg.inv(mapping) * kept) @ mapping

    def _hold(self, y: Array, name: str) -> None:
        factors = [f for product in self.formula.fixed for f in product]
        classes = {column for f in factors if f.is_class(self.table) for column in f.columns}
        columns = {column for f in factors for column in f.columns} - classes
        counted = ~np.isnan(self.formula.response.values(self.given, self.given)) | self._early
        seen, table = ~np.isnan(y[counted]), self.table[counted]
        self._limits = {c: _limits(numbers(table[c]), seen) for c in columns}
        self._mapping = None
        self._mapping, unseen = _anchored(self._rows(table).design, seen)
        super()._hold(np.zeros(y.size), name)  # all the rows together give the design its rank
        self.y, self.present = y, ~np.isnan(y)
        self.design = self.design.with_priors(np.where(unseen, _UNSEEN_SD, self.design.prior_sd))

    def with_values(self, y: Array) -> Self:
        data = copy(self)
        Positives._hold(data, y, self.name)
        Positives._restrain(data)
        return data


def _limits(column: Array, seen: Array) -> tuple[float, float]:
    """The ends of the positive values' range, on each side where other rows go far beyond it."""
    low, high = column[seen].min(), column[seen].max()
    below, above = excess(column[seen], np.array([column.min(), column.max()])) > FAR
    return low if below else -np.inf, high if above else np.inf


def _anchored(design: Array, seen: Array) -> tuple[Array, Array]:
    """A matrix to multiply the design by, and which of its columns are then zero at ``seen``.

    Each of those is a departure from the average, since the others are made as near to their means
    as they can be at the rows that it touches.
    """
    width = design.shape[1]
    mapping, kept = np.eye(width), list(range(width))
    while (j := first_redundant(design[seen][:, kept])) is not None:
        column, others = kept.pop(j), kept[:j]
        mapping[others, column] = -np.linalg.lstsq(design[seen][:, others], design[seen, column])[0]
        mapping[:, column] /= np.abs(design @ mapping[:, column]).max()
    unseen = ~np.isin(np.arange(width), kept)
    departures = design[:, kept] - design[seen][:, kept].mean(axis=0)
    shares = np.linalg.lstsq(design @ mapping[:, unseen], departures)[0]
    mapping[:, kept] -= mapping[:, unseen] @ shares
    return mapping, unseen


class Hurdle(Tabular):
    """All the values, with the columns of both parts. Its `Rows` hold those of both, too."""

    def __init__(
        self,
        formula: Formula,
        presence: str | None,
        table: Any,
        geography: Geography,
        structure: Structure | None,
        family: str,
        choices: tuple[Choices | None, Choices | None] = (None, None),
    ) -> None:
        """``presence`` is the first part's own formula. ``choices`` are each part's, in order."""
        self.presence_text, first = presence, formula.for_presence(presence)
        given = table, None, geography, structure, False
        super().__init__(formula, *given, choices[1], family)
        self.presence = presences = Presences(first, *given, choices[0], "bernoulli")
        self.positive = Positives(formula, *given, choices[1], HURDLES[family])

        self.table = self.table.assign(**{n: c.array for n, c in presences.table.items()})
        self.choices = self.choices._replace(
            dated={**presences.choices.dated, **self.choices.dated}
        )
        self.structure = self._mapped.structure
        self.times = presences.times if self.times is None else self.times
        self.time_names = _union(self.time_names, presences.time_names)
        self.optional_names = _union(self.optional_names, presences.optional_names)
        self.class_names = _union(self.class_names, presences.class_names)
        self.predictors = _union(self.predictors, presences.predictors)
        self.rows = replace(self.positive.rows, presence=presences.rows)
        self.points = self._mapped.points

    @property
    def _mapped(self) -> Tabular:
        """The part whose field lays out the maps."""
        return self.presence if self.positive.structure is None else self.positive

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        return self._mapped.coordinate_names

    def _require_values(self, flat: Data) -> None:
        require_hurdle(self.family, flat, self.table.index)

    def with_values(self, y: Array) -> Self:
        data = copy(self)
        data.y, data.present = y, ~np.isnan(y)
        data.presence = self.presence.with_values(self.presence.modelled(y))
        data.positive = self.positive.with_values(self.positive.modelled(y))
        data.rows = replace(data.positive.rows, presence=data.presence.rows)
        return data

    @property
    def columns_of_terms(self) -> dict[str, list[str]]:
        return self.presence.columns_of_terms | self.positive.columns_of_terms

    @property
    def designs(self) -> list[Design]:
        return [self.design, self.presence.design]

    @property
    def left_out(self) -> list[str]:
        return [*_union(tuple(self.positive.left_out), tuple(self.presence.left_out))]

    def faults(self, table: pd.DataFrame) -> Faults:
        return self.positive.faults(table) | self.presence.faults(table)

    def determined(self, table: pd.DataFrame, omitted: Set[str]) -> Array:
        return self.positive.determined(table, omitted) & self.presence.determined(table, omitted)

    def field_in(self, column: str) -> BoundField:
        own = column in self.formula.time_columns
        return super().field_in(column) if own else self.presence.field_in(column)

    def rows_of(self, table: pd.DataFrame, omitted: Set[str]) -> Rows:
        rows = self.positive.rows_of(table, omitted)
        return replace(rows, presence=self.presence.rows_of(table, omitted))

    @property
    def formulas(self) -> list[Formula]:
        return [self.positive.formula, self.presence.formula]

    def typical(self) -> dict[str, Any]:
        both = self.presence.typical() | self.positive.typical()
        return {name: both[name] for name in self.covariate_names}

    @property
    def slopes(self) -> dict[str, Array]:
        return self.presence.slopes | self.positive.slopes

    @property
    def description(self) -> dict[str, str]:
        return super().description | {"Presence": self.presence_text or ""}

    def title(self, field: SpatialTerm | None) -> str:
        return super().title(field) + f", presence {self.presence_text}" * bool(self.presence_text)

    @property
    def separated(self) -> bool:  # type: ignore[override]
        return self.presence.separated or self.positive.separated


def _union(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(first + second))


def tabular(
    formula: Formula,
    table: Any,
    weights: Any,
    geography: Geography,
    structure: Structure | None = None,
    transform: bool = True,
    *,
    family: str,
    trials: str | None,
    presence: str | None,
) -> Tabular:
    """The data of a formula, for any family."""
    if family in HURDLES:
        return Hurdle(formula, presence, table, geography, structure, family)
    return Tabular(formula, table, weights, geography, structure, transform, None, family, trials)
