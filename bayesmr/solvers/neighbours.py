"""What each variable is regressed on.

The variables are the rows, and then each field's own values at some of the rows' places, its
*knots*. Close rows tell about the fine scales. Where the noise is large they tell little about the
wide ones, but the knots do, since they are integrated out and so draw on all the rows.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.types import Array, Params
from bayesmr.geometry.ordering import Tree, distinct, merged
from bayesmr.model.kernel import LocalTerm
from bayesmr.model.rows import Rows
from bayesmr.model.term import own
from bayesmr.solvers.regressions import Variables


class Effort(NamedTuple):
    """How many knots a field has, and how many neighbours each kind of variable has."""

    rows_per_knot: int
    knots_by_root: (
        float  # nor more than this times the root of the rows, so that the cost is linear
    )
    knot_on_knots: int
    row_on_knots: int
    row_on_rows: int
    target_on_knots: int
    target_on_rows: int

    def in_a_volume(self) -> "Effort":
        """It takes more neighbours to surround a point in three dimensions."""
        return self._replace(
            knot_on_knots=max(self.knot_on_knots, min(8 * self.knot_on_knots // 5, 30)),
            row_on_rows=7 * self.row_on_rows // 3,
            target_on_rows=5 * self.target_on_rows // 3,
        )

    def halved(self) -> "Effort":
        return self._replace(
            rows_per_knot=3 * self.rows_per_knot,
            knots_by_root=self.knots_by_root / 3,
            knot_on_knots=max(self.knot_on_knots // 2, 10),
            row_on_knots=self.row_on_knots // 2,
            row_on_rows=self.row_on_rows // 2,
        )


# tests/solvers/test_accuracy.py holds these to the exact answer.
NORMAL = Effort(6, 14, 30, 12, 18, 16, 24)
# Under a family the noise changes at every step towards the mode, and the regressions must not.
FAMILY = Effort(1, np.inf, 15, 12, 0, 20, 12)
FEW_ROWS = Effort(1, np.inf, 40, 12, 0, 20, 12)  # for joint draws from a fit that was exact
_FEWEST_KNOTS = 400
_MOST_KNOTS = 20_000  # factorising so many takes about as long as regressing 100,000 rows
# A target in a gap needs knots all round it, so it also gets a few from each coarser set.
_COARSER, _FROM_EACH, _COARSER_SETS = 6, 4, 2
_RUN = 2  # a run of rows that must have a knot is so many times their average share
_ON_TARGETS = 16  # for joint draws


class _Places:
    """One field's view of the rows."""

    def __init__(self, positions: Array, effort: Effort) -> None:
        self.positions, self.tree = positions, Tree(positions)
        places = int(np.sum(~pd.DataFrame(positions).duplicated()))
        count = min(
            len(positions) / effort.rows_per_knot, effort.knots_by_root * np.sqrt(len(positions))
        )
        count = int(np.clip(count, _FEWEST_KNOTS, _MOST_KNOTS))
        self.complete = places <= min(2 * count, _MOST_KNOTS)
        """Whether every place is a knot."""
        chosen = self.tree.coarse_to_fine(places if self.complete else count)
        if not self.complete:
            chosen = self._where_crowded(chosen)
        by_place = Tree(positions[chosen]).by_place
        self.knots, self.knot_rank = chosen[by_place], by_place
        self.knot_order, self.knot_tree = np.argsort(by_place), Tree(positions[self.knots])

    def _where_crowded(self, even: Array) -> Array:
        """Add a knot to any run of close rows that has none. Many rows resolve the field finely."""
        runs, count = self.tree.by_place, len(self.positions)
        size = _RUN * count // even.size
        runs = runs[: count // size * size].reshape(-1, size)
        lacking = runs[~np.isin(runs, even).any(axis=1)]
        offsets = self.positions[lacking] - self.positions[lacking].mean(axis=1, keepdims=True)
        central = lacking[np.arange(len(lacking)), np.sum(offsets**2, axis=2).argmin(axis=1)]
        both = np.append(even, central)
        both = both[~pd.DataFrame(self.positions[both]).duplicated()]
        return both[Tree(self.positions[both]).coarse_to_fine()]


class Layout:
    """The variables for the rows that have a value, with their neighbours.

    The ``guide`` holds the parameters that say which points are close. The rows are first sorted,
    with ``ties`` deciding among those at one place, so that their given order changes nothing.
    """

    def __init__(
        self, fields: Mapping[str, LocalTerm], rows: Rows, present: Array, ties: Array,
        guide: Params, effort: Effort,
    ) -> None:  # fmt: skip
        if any(field.dimension > 2 for field in fields.values()):
            effort = effort.in_a_volume()
        self.fields, self._guide, self._effort = fields, guide, effort
        keys = [ties, *rows.by.values(), *(c for v in rows.inputs.values() for c in v.T)]
        index = np.flatnonzero(present)
        index = index[np.lexsort([key[index] for key in keys])]
        self._places = {key: _Places(v[index], effort) for key, v in self.positions(rows).items()}
        # The fields that the knots do not hold in full are those that close rows can tell about.
        self._open = [key for key, places in self._places.items() if not places.complete]
        self._lead = self._open[-1] if self._open else next(iter(fields))
        by_place = self._places[self._lead].tree.by_place
        self.rows, self._row_number = index[by_place], np.argsort(by_place).astype(np.int32)
        """The data's row that each of the first variables is."""
        counts = [index.size, *(places.knots.size for places in self._places.values())]
        self._first_knot = dict(zip(fields, np.cumsum(counts).tolist(), strict=False))
        source = np.concatenate([self.rows, *(index[p.knots] for p in self._places.values())])
        owner = np.repeat(np.arange(len(counts)), counts)
        multipliers = {
            key: np.where(owner == 0, _multiplier(rows, key)[source], owner == k)
            for k, key in enumerate(fields, 1)
        }
        inputs = {key: rows.inputs[key][source] for key in fields}
        self.variables = Variables(inputs, multipliers, owner > 0)
        self.on_rows = bool(self._open and effort.row_on_rows)
        """Whether rows are regressed on other rows, so that B depends on the noise."""

    def positions(self, rows: Rows) -> dict[str, Array]:
        return {
            key: field.positions(rows.inputs[key], own(key, field, self._guide))
            for key, field in self.fields.items()
        }

    def tables(self) -> tuple[list[Array], Array]:
        """The neighbours of the rows and of each field's knots, and the variables' order."""
        effort, by_place = self._effort, np.argsort(self._row_number)
        positions = {key: places.positions[by_place] for key, places in self._places.items()}
        near, sequence = [], np.arange(self.rows.size, dtype=np.int32)
        for key, places in self._places.items():
            count = 1 if places.complete and not self.on_rows else effort.row_on_knots
            near.append(self._near_knots(key, positions[key], count))
        if self.on_rows:
            order = self._places[self._lead].tree.coarse_to_fine()
            sequence = self._row_number[order]
            near.append(self._near_rows(positions, effort.row_on_rows, order, np.argsort(sequence)))
            known = reduce(np.intersect1d, [self._places[key].knots for key in self._open])
            near[-1][self._row_number[known]] = -1  # other rows add nothing to their own knots
        tables, orders = [np.hstack(near)], []
        for key, places in self._places.items():
            earlier = places.knot_tree.nearest(
                places.positions[places.knots],
                effort.knot_on_knots,
                places.knot_order,
                places.knot_rank,
            )
            tables.append(_shifted(earlier, self._first_knot[key]))
            orders.append(places.knot_order + self._first_knot[key])
        return tables, np.concatenate([*orders, sequence])

    def _near_knots(
        self, key: str, positions: Array, count: int, among: int | None = None
    ) -> Array:
        places = self._places[key]
        found = places.knot_tree.nearest(positions, count, places.knot_order[:among])
        return _shifted(found, self._first_knot[key])

    def _near_rows(self, positions: Mapping[str, Array], count: int, *earlier: Array) -> Array:
        lists = [
            self._places[key].tree.nearest(positions[key], count, *earlier) for key in self._open
        ]
        found = merged(lists, count)
        return np.where(found < 0, found, self._row_number[found])

    def by_place(self, targets: Rows) -> Array:
        return Tree(self.positions(targets)[self._lead]).by_place

    def neighbours(self, targets: Rows) -> Array:
        """Each target's, among the variables. They do not depend on the other targets."""
        effort, positions, near = self._effort, self.positions(targets), []
        for key, places in self._places.items():
            found = self._near_knots(key, positions[key], effort.target_on_knots)
            for step in range(1, _COARSER_SETS + 1):
                among = max(places.knots.size // _COARSER**step, 2 * _FROM_EACH)
                coarse = self._near_knots(key, positions[key], 2 * _FROM_EACH, among)
                found = distinct(np.hstack([found, coarse]), found.shape[1] + _FROM_EACH)
            near.append(found)
        if self._open:
            near.append(self._near_rows(positions, effort.target_on_rows))
        return np.hstack(near)

    def earlier_targets(self, targets: Rows) -> tuple[Array, Array]:
        """For joint draws: each target's neighbours among the targets, and the targets' order."""
        positions, first = self.positions(targets), self.variables.latent.size
        trees = {key: Tree(points) for key, points in positions.items()}
        order = trees[self._lead].coarse_to_fine()
        rank, count = np.argsort(order), _ON_TARGETS * min(len(trees), 2)
        lists = [tree.nearest(positions[key], count, order, rank) for key, tree in trees.items()]
        return _shifted(merged(lists, count), first), order + first

    def as_variables(self, targets: Rows) -> Variables:
        inputs = {key: targets.inputs[key] for key in self.fields}
        multipliers = {key: _multiplier(targets, key) for key in self.fields}
        return Variables(inputs, multipliers, np.ones(len(targets), bool))


def _multiplier(rows: Rows, key: str) -> Array:
    return np.broadcast_to(rows.factor(key)[:, 0], len(rows))


def _shifted(neighbours: Array, first: int) -> Array:
    return np.where(neighbours < 0, neighbours, neighbours + first)
