"""A formula's fields, smooths and groups, tied to a table: each one's term, and its inputs."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.geometry.frame import Frame
from bayesmr.inputs.columns import Classes, labels
from bayesmr.inputs.formula import Effect, Formula
from bayesmr.inputs.geography import Geography
from bayesmr.model.design import first_redundant
from bayesmr.model.rows import Rows
from bayesmr.model.structure import Structure
from bayesmr.multiscale.dense import DenseMultiscale
from bayesmr.multiscale.dynamics import Dynamics
from bayesmr.terms.group import Group
from bayesmr.terms.smooth import Smooth


class Bound:
    """An effect whose ``by`` is a class becomes one of these for each ``level``."""

    term: Any  # a `Term`, or the `Structure` that makes one
    origin = 0.0  # of a number that multiplies it
    limits = -np.inf, np.inf  # beyond which a smooth is level

    def __init__(
        self, effect: Effect, data: pd.DataFrame, classes: Classes | None, level: int
    ) -> None:
        self.effect, self._data, self._classes, self._level = effect, data, classes, level
        self.level = "" if classes is None else classes.levels[level]
        self.label = effect.label + f"[{self.level}]" * bool(classes)
        self._groups = Classes.of(self._group(data)) if effect.kind == "group" else None

    @property
    def name(self) -> str:
        """What its parameters' names begin with."""
        effect = self.effect
        own = [] if effect.kind == "field" else [a.text for a in effect.arguments]
        words = [effect.kind, *own, *(e.text for e in (effect.by, effect.time) if e), self.level]
        return "_".join(re.findall(r"[^\W_]+", " ".join(words)))

    def _group(self, table: pd.DataFrame) -> Any:
        parts = [labels(a.classes(table, self._data)) for a in self.effect.arguments]
        return parts[0] if len(parts) == 1 else [repr(row) for row in zip(*parts, strict=True)]

    def _numbers(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({a.text: a.values(table, self._data) for a in self.effect.arguments})

    def inputs(self, table: pd.DataFrame) -> Array:
        if self._groups is not None:
            return 1.0 * self._groups.find(self._group(table))[:, None]
        if self.effect.kind == "s":
            return self._numbers(table).to_numpy().clip(*self.limits)
        points = self.term.frame.locations(self.label, self._numbers(table))
        time = self.effect.time
        return points if time is None else np.column_stack([points, time.values(table, self._data)])

    def by(self, table: pd.DataFrame) -> Array | None:
        if (by := self.effect.by) is None:
            return None
        if self._classes is None:
            return by.values(table, self._data) - self.origin
        return 1.0 * (self._classes.codes(by.classes(table, self._data)) == self._level)

    def default(self, geography: Geography, structure: Structure | None, varying: bool) -> Any:
        effect = self.effect
        if self._groups is not None:
            return Group(len(self._groups.levels))
        values = self._numbers(self._data).clip(*self.limits)
        if len(values.columns) < len(effect.arguments):
            raise ValueError(f"{self.label} names a column twice.")
        if effect.kind == "field" and structure is not None:
            if effect.time is not None:
                raise ValueError(f"{self.label} has a time, which only the default field can have.")
            if structure.dim != values.shape[1]:
                raise ValueError(
                    f"The structure has {structure.dim} coordinates, unlike {self.label}."
                )
            structure.inside(self.label, values)
            return structure
        if (count := len(values.drop_duplicates())) < (least := 4 if effect.kind == "s" else 3):
            raise ValueError(
                f"Too few points: {self.label} has {count} distinct values, and needs {least}."
            )
        if effect.kind == "s":
            return Smooth.over(values.to_numpy(), effect.options["k"])
        frame: Frame = geography.frame(values)
        field = DenseMultiscale.over(
            frame, frame.locations(self.label, values), not effect.options["stationary"], varying
        )
        if effect.time is None:
            return field
        times = effect.time.values(self._data, self._data)
        places = field.units(frame.locations(self.label, values))
        return field.changed(
            dynamics=Dynamics.over(effect.options["dynamics"], times, places, self.label)
        )


def _each(formula: Formula, data: pd.DataFrame) -> Iterator[Bound]:
    for effect in formula.effects:
        if effect.by is None or not effect.by.is_class(data):
            yield Bound(effect, data, None, 0)
        else:
            classes = Classes.of(effect.by.classes(data, data))
            yield from (Bound(effect, data, classes, i) for i in range(len(classes.levels)))


def bind(
    formula: Formula,
    data: pd.DataFrame,
    geography: Geography,
    structure: Structure | None,
    known: Mapping[str, Any],
    level_beyond: Array | None = None,
) -> dict[str, Bound]:
    """By key, with the main field first. ``known`` has the terms that a saved fit chose.

    The smooths are level beyond the rows of any mask ``level_beyond``.
    """
    found: dict[str, Bound] = {}
    for bound in sorted(_each(formula, data), key=lambda b: b.effect is not formula.main_field):
        names = (f"{bound.name}{n}_" for n in ("", *range(2, len(found) + 3)))
        main = not found and bound.effect is formula.main_field
        key = "" if main else next(name for name in names if name not in found)
        # Beside a field in time, the many values at each place would set the noise's surface, and
        # force it on a lasting field of which there is only one value at each.
        varying = (
            main
            and bound.effect.by is None
            and bool(bound.effect.time) == bool(formula.time_columns)
        )
        if bound.effect.kind == "s" and level_beyond is not None:
            inputs = bound.inputs(data)[level_beyond]
            bound.limits = inputs.min(), inputs.max()
        bound.term = known[key] if key in known else bound.default(geography, structure, varying)
        found[key] = bound
    return found


def origins(bound: Mapping[str, Bound], rows: Rows, present: Array) -> dict[str, float]:
    """The mean of each number whose coefficient varies in space about a fixed effect of its own.

    Beside a plain field, that field should be the pattern at a typical value of the number, and not
    at its zero, which for a calendar year is far away. Alone, the product is taken as written.
    """
    fields = {key: each for key, each in bound.items() if each.effect.kind == "field"}
    if all(each.effect.by is not None for each in fields.values()):
        return {}
    design, found = rows.design[present], {}

    def spanned(column: Array) -> bool:
        return first_redundant(np.column_stack([design, column])) is not None

    for key in (key for key, each in fields.items() if key in rows.by and not each.level):
        by = rows.by[key][present]
        if spanned(by) and spanned(np.ones(by.size)) and np.ptp(by):
            found[key] = float(by.mean())
    return found


def require_distinct(
    bound: Mapping[str, Bound], rows: Rows, flat: Array, present: Array, noisy: bool
) -> None:
    """Refuse a term that the data cannot tell from another. ``flat`` spans the fixed effects.

    A law that is not ``noisy`` has no spread of its own, so a group for each value can give it one.
    """
    seen: list[tuple[Bound, Array, Array]] = []
    for key, term in bound.items():
        inputs, by = (
            rows.inputs[key][present],
            np.broadcast_to(rows.factor(key), (present.size, 1))[present, 0],
        )
        if not by.any():
            raise ValueError(f"{term.label} is multiplied by zero at every value.")
        by = by / np.linalg.norm(by)
        if term.effect.kind == "group":
            inputs = pd.factorize(inputs[:, 0])[0]
            _require_own_variation(term.label, inputs, by, flat, noisy)
        inputs = np.sort(inputs.reshape(len(by), -1), axis=1)
        for other, its_inputs, its_by in seen:
            kinds = [(b.effect.kind, b.effect.options.get("dynamics")) for b in (other, term)]
            alike = kinds[0] == kinds[1] and np.array_equal(inputs, its_inputs)
            if alike and abs(by @ its_by) > 1 - 1e-12:
                raise ValueError(
                    f"{term.label} is confounded with {other.label}: remove one of them."
                )
        seen.append((term, inputs, by))


def _require_own_variation(label: str, group: Array, by: Array, flat: Array, noisy: bool) -> None:
    if noisy and np.bincount(group).max() == 1 and np.ptp(np.abs(by)) < 1e-12:
        raise ValueError(f"{label} is confounded with the noise: every group has only one value.")
    if sum(np.sum(np.bincount(group, by * column) ** 2) for column in flat.T) > 1 - 1e-10:
        raise ValueError(
            f"{label} is confounded with the fixed effects, which already give each group its own "
            "value. Remove one of them."
        )
