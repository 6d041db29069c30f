"""A file's columns of measured values: their limits, their answers in words, and their classes."""

from types import SimpleNamespace

import pandas as pd

from bayesmr.families.censored import ABOVE, BELOW
from bayesmr.inputs.classes import holds_classes
from bayesmr.inputs.columns import require_rows
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.responses import as_sides
from bayesmr.io.tables import Table, with_signs


def for_each(given: SimpleNamespace, flag: str, default: str | None = None) -> list[str | None]:
    """A flag that has an entry for each --formula, of which some may be empty."""
    text, count = getattr(given, flag, None), len(getattr(given, "formula", None) or [""])
    if text is None or count == 1:
        return [text or default] * count
    if len(entries := text.split(",")) != count:
        raise ValueError(
            f"--{flag.replace('_', '-')} must have an entry for each of the {count} formulas."
        )
    return [entry.strip() or default for entry in entries]


def families(given: SimpleNamespace) -> list[str]:
    return list(map(str, for_each(given, "families", str(getattr(given, "family", "normal")))))


class Responses:
    """It takes the signs of limits off the table's cells, so that they can be read as numbers."""

    def __init__(self, given: SimpleNamespace, table: Table, columns: list[str]) -> None:
        texts = getattr(given, "formula", None) or []
        self.several, self._order = len(texts) > 1, getattr(given, "order", None)
        each = [Formula(text).response.columns for text in texts] if self.several else [columns]
        flags = (for_each(given, flag) for flag in ("censored", "censored_above"))
        self._families: dict[str, str] = {}
        self._signs: dict[str, pd.Series] = {}
        for own, family, below, above in zip(each, families(given), *flags, strict=True):
            self._families |= dict.fromkeys(own, family)
            if family == "normal" and len(own) == 1:
                self._signs[own[0]] = _signs(table, own[0], below, above)
            elif below or above:
                raise ValueError("--censored is for one column, and the family normal.")
        self.worded = [
            n for n, family in self._families.items() if family in ("bernoulli", "ordinal")
        ]
        counts = {name: int((signs != "").sum()) for name, signs in self._signs.items()}
        self.notes = [f"{n:,} values of {name} are only limits." for name, n in counts.items() if n]
        self.limited = bool(self.notes)

    def decoded(self, rows: pd.DataFrame) -> pd.DataFrame:
        read = {"bernoulli": _presences, "ordinal": self._ordered}
        worded = [name for name in self.worded if holds_classes(rows[name])]
        return rows.assign(**{name: read[self._families[name]](rows[name]) for name in worded})

    def _ordered(self, values: pd.Series) -> pd.Categorical:
        if not self._order:
            raise ValueError(
                f"The classes of {values.name} have no order. Give it, as --order low,high."
            )
        order = [name.strip() for name in self._order.split(",")]
        require_rows(values, (values.isin(order) | values.isna()).to_numpy(), "is not in --order")
        return pd.Categorical(values.astype(object), order, ordered=True)

    def with_limits(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{n: with_signs(rows[n], signs) for n, signs in self._signs.items()})


def _signs(table: Table, column: str, below: str | None, above: str | None) -> pd.Series:
    signs, marks = table.limits(column), [name for name in (below, above) if name]
    if not marks:
        return signs
    sides = as_sides(table.values(marks, (), marks), below, above, len(signs))
    return signs.mask(sides == BELOW, "<").mask(sides == ABOVE, ">")


def _presences(values: pd.Series) -> pd.Series:
    found = values.astype(object).str.lower().map({"true": 1, "false": 0, "yes": 1, "no": 0})
    require_rows(
        values, (found.notna() | values.isna()).to_numpy(), "is not 0, 1, true, false, yes or no"
    )
    return found.astype(float)
