"""Each kind of term in a formula, tied to a table: how it reads its inputs, and its term."""

import re
from abc import ABC, abstractmethod
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.inputs.adjacency import graph_of
from bayesmr.inputs.classes import Classes, holds_classes, labels
from bayesmr.inputs.columns import is_numeric, known_codes
from bayesmr.inputs.dates import require_even_count
from bayesmr.inputs.expressions import Expression
from bayesmr.inputs.formula import Effect
from bayesmr.inputs.geography import Geography
from bayesmr.model.structure import Structure
from bayesmr.terms.districts import Districts
from bayesmr.terms.group import Group
from bayesmr.terms.multiscale.covariance import MultiscaleField
from bayesmr.terms.multiscale.dynamics import Dynamics
from bayesmr.terms.multiscale.in_time import FieldInTime
from bayesmr.terms.smooth import Smooth


class Bound(ABC):
    """An effect whose ``by`` is a class becomes one of these for each ``level``."""

    term: Any  # a `Term`, or the `Structure` that makes one
    origin = 0.0  # of a number that multiplies it
    named_by_its_columns = True

    def __init__(
        self, effect: Effect, data: pd.DataFrame, classes: Classes | None, level: int
    ) -> None:
        self.effect, self._data, self.classes, self._level = effect, data, classes, level
        self.level = "" if classes is None else classes.levels[level]
        self.label = effect.label + f"[{self.level}]" * bool(classes)

    @property
    def name(self) -> str:
        """What its parameters' names begin with."""
        effect = self.effect
        own = [a.text for a in effect.arguments] * self.named_by_its_columns
        words = [effect.kind, *own, *(e.text for e in (effect.by, effect.time) if e), self.level]
        return "_".join(re.findall(r"[^\W_]+", " ".join(words)))

    def by(self, table: pd.DataFrame) -> Array | None:
        if (by := self.effect.by) is None:
            return None
        if self.classes is None:
            return by.values(table, self._data) - self.origin
        return 1.0 * (known_codes(self.classes, by.classes(table, self._data)) == self._level)

    def level_beyond(self, rows: Array) -> None:  # noqa: B027
        """If it is a curve, hold it level beyond these rows of the data."""

    @abstractmethod
    def inputs(self, table: pd.DataFrame) -> Array: ...

    @abstractmethod
    def default(self, geography: Geography, structure: Structure | None, varying: bool) -> Any:
        """Its term for the data. Only a ``varying`` field may have a surface of variance."""

    def _numbers(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({a.text: a.values(table, self._data) for a in self.effect.arguments})

    def _require_distinct(self, values: pd.DataFrame, least: int) -> None:
        if (count := len(values.drop_duplicates())) < least:
            raise ValueError(
                f"Too few points: {self.label} has {count} distinct values, and needs {least}."
            )


class BoundGroup(Bound):
    def __init__(
        self, effect: Effect, data: pd.DataFrame, classes: Classes | None, level: int
    ) -> None:
        super().__init__(effect, data, classes, level)
        self.members = [Classes.of(a.classes(data, data)) for a in effect.arguments]
        self._groups = Classes.of(self._group(data))

    def _group(self, table: pd.DataFrame) -> Any:
        columns = [a.classes(table, self._data) for a in self.effect.arguments]
        if len(columns) == 1:
            return columns[0]
        parts = []
        for known, column in zip(self.members, columns, strict=True):  # as the fit spells them
            found, levels = known.find(column), np.array(known.levels, object)
            parts.append(np.where(found < levels.size, levels[found % levels.size], labels(column)))
        return [repr(row) for row in zip(*parts, strict=True)]

    def inputs(self, table: pd.DataFrame) -> Array:
        return 1.0 * self._groups.find(self._group(table))[:, None]

    def default(self, geography: Geography, structure: Structure | None, varying: bool) -> Group:
        return Group(len(self._groups.levels))


class BoundDistricts(Bound):
    term: Districts

    @lazy
    def members(self) -> Classes:
        return Classes(self.term.graph.ids)

    def inputs(self, table: pd.DataFrame) -> Array:
        ids = self.effect.arguments[0].classes(table, self._data)
        return 1.0 * known_codes(self.members, ids)[:, None]

    def default(
        self, geography: Geography, structure: Structure | None, varying: bool
    ) -> Districts:
        graph = graph_of(geography.adjacency, self._data[self.effect.arguments[0].text], self.label)
        return Districts(graph.ids, graph.edges, graph.outlines)


class BoundSmooth(Bound):
    limits = -np.inf, np.inf

    def level_beyond(self, rows: Array) -> None:
        inputs = self.inputs(self._data)[rows]
        self.limits = inputs.min(), inputs.max()

    def inputs(self, table: pd.DataFrame) -> Array:
        return self._numbers(table).to_numpy().clip(*self.limits)

    def default(self, geography: Geography, structure: Structure | None, varying: bool) -> Smooth:
        self._require_distinct(pd.DataFrame(values := self.inputs(self._data)), 4)
        return Smooth.over(values, self.effect.options["k"])


class BoundField(Bound):
    named_by_its_columns = False

    def inputs(self, table: pd.DataFrame) -> Array:
        points = self.term.frame.locations(self.label, self._numbers(table))
        return points if self.effect.time is None else np.column_stack([points, self.times(table)])

    @lazy
    def seasons(self) -> Classes | None:
        """If its times are labels, which independent fields allow."""
        column = self._data[self.effect.time.text] if self.effect.time else pd.Series([])
        return (
            Classes.of(column) if holds_classes(column) and not is_numeric(column).all() else None
        )

    def times(self, table: pd.DataFrame) -> Array:
        time = cast(Expression, self.effect.time)
        if self.seasons is None:
            return time.values(table, self._data)
        return 1.0 * self.seasons.find(table[time.text])

    def default(
        self, geography: Geography, structure: Structure | None, varying: bool
    ) -> Structure:
        effect, values = self.effect, self._numbers(self._data)
        if len(values.columns) < len(effect.arguments):
            raise ValueError(f"{self.label} names a column twice.")
        if structure is not None:
            return self._checked(structure, values)
        self._require_distinct(values, 3)
        points = (frame := geography.frame(values)).locations(self.label, values)
        field = MultiscaleField.over(frame, points, not effect.options["stationary"], varying)
        if effect.time is None:
            return field
        times, kind = self.times(self._data), effect.options["dynamics"]
        if kind != "iid":
            require_even_count(times, self.label)
        return FieldInTime.of(field, Dynamics.over(kind, times, field.units(points), self.label))

    def _checked(self, structure: Structure, values: pd.DataFrame) -> Structure:
        if self.effect.time is not None:
            raise ValueError(f"{self.label} has a time, which only the default field can have.")
        if structure.dim != values.shape[1]:
            raise ValueError(f"The structure has {structure.dim} coordinates, unlike {self.label}.")
        structure.inside(self.label, values)
        return structure


KINDS: dict[str, type[Bound]] = {
    "field": BoundField,
    "s": BoundSmooth,
    "bym2": BoundDistricts,
    "group": BoundGroup,
}
"""By the `Effect.kind` that a formula gives them."""
