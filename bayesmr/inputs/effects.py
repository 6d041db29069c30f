"""A formula's fields, smooths and groups, tied to a table, and the checks among them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.inputs.bound import KINDS, Bound
from bayesmr.inputs.classes import Classes
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography
from bayesmr.model.design import first_redundant
from bayesmr.model.rows import Rows
from bayesmr.model.structure import Structure


def _each(formula: Formula, data: pd.DataFrame) -> Iterator[Bound]:
    for effect in formula.effects:
        kind = KINDS[effect.kind]
        if effect.by is None or not effect.by.is_class(data):
            yield kind(effect, data, None, 0)
        else:
            classes = Classes.of(effect.by.classes(data, data))
            yield from (kind(effect, data, classes, i) for i in range(len(classes.levels)))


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
        if level_beyond is not None:
            bound.level_beyond(level_beyond)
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

    A family that is not ``noisy`` has no spread of its own, so each value may have its own group.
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
