"""Columns of a design that the others determine, as an empty cell of an interaction does."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array
from bayesmr.model.design import first_redundant

_TOLERANCE = 1e-7


class Column(NamedTuple):
    name: str
    owner: str  # the formula's term
    kind: str  # "number", "class" or "smooth"


class Overlap:
    """It leaves out a redundant column of a smooth, or one that classes make redundant.

    Numbers that are collinear among themselves are more likely a mistake, and stay to be refused.
    """

    def __init__(self, design: Array, columns: Sequence[Column]) -> None:
        """``design`` is at the rows that have a value."""
        self.kept, self._columns = list(range(len(columns))), columns
        self._relations: dict[int, Array] = {}  # the design times each is zero
        self._sizes = np.abs(design).max(axis=0, initial=0)
        if len(design) <= len(columns):  # the fault is then the number of rows
            return
        while (place := first_redundant(design[:, self.kept])) is not None:
            j, before = self.kept[place], self.kept[:place]
            relation, sizes = np.zeros(len(columns)), self._sizes[before]
            relation[before] = -np.linalg.lstsq(design[:, before] / sizes, design[:, j])[0] / sizes
            relation[np.abs(relation) * self._sizes <= _TOLERANCE * self._sizes[j]] = 0
            relation[j] = 1
            if all(columns[int(i)].kind == "number" for i in np.flatnonzero(relation)):
                return
            self._relations[self.kept.pop(place)] = relation

    @property
    def left_out(self) -> list[str]:
        """Of the user's own columns. A smooth loses nothing."""
        return [self._columns[j].name for j in self._relations if self._columns[j].kind != "smooth"]

    def determined(self, design: Array, omitted: Collection[str]) -> Array:
        """Which new rows have a mean that does not depend on what was left out."""
        found = np.ones(len(design), bool)
        for j, relation in self._relations.items():
            if self._columns[j].owner not in omitted:
                size = np.abs(design) @ np.abs(relation) + self._sizes[j]
                found &= np.abs(design @ relation) <= 100 * _TOLERANCE * size
        return found
