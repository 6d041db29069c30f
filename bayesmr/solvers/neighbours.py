"""What each variable is regressed on.

The variables are the rows, and then each field's own values at some inputs, its
*knots*. Close rows tell about the fine scales. Where the noise is large they tell little about the
wide ones, but the knots do, since they are integrated out and so draw on all the rows.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.geometry.ordering import Tree, distinct, merged
from bayesmr.model.kernel import LocalTerm
from bayesmr.model.rows import Rows
from bayesmr.model.term import own
from bayesmr.solvers.knots import Knots, Panel, Scattered, Separate, first_at_each_place
from bayesmr.solvers.regressions import Variables


class Effort(NamedTuple):
    """How many knots a field has, and how many neighbours each kind of variable has."""

    rows_per_knot: int
    knots_by_root: float  # or this times the root of the rows if fewer, so that the cost is linear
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
# A row's nearest rows are the other responses at its own place, which tell little of the fields.
SHARED = Effort(1, np.inf, 20, 12, 0, 20, 12)
FEW_ROWS = Effort(1, np.inf, 40, 12, 0, 20, 12)  # for joint draws from a fit that was exact
_FEWEST_KNOTS = 400
_MOST_KNOTS = 20_000  # factorising so many takes about as long as regressing 100,000 rows
# Stations' knots are factorised a time after another, and the memory for that goes as T S².
_MOST_IN_A_PANEL, _EMPTIEST_PANEL = 2e7, 4  # the second is its knots over the rows
_ON_TARGETS = 16  # for joint draws


def _is_panel(field: LocalTerm, positions: Array, more: Array) -> bool:
    if not field.follows_stations:
        return False
    stations, times = first_at_each_place(positions[:, :-1]).size, np.unique(positions[:, -1]).size
    filled = stations * times <= _EMPTIEST_PANEL * len(positions)
    times += np.setdiff1d(more[:, -1], positions[:, -1]).size
    return filled and (stations * times <= _MOST_KNOTS or times * stations**2 <= _MOST_IN_A_PANEL)


def _knot_count(positions: Array, effort: Effort, alike: bool) -> int | None:
    """None for every place. Unless the fields have ``alike`` inputs, close rows tell less."""
    rows = len(positions)
    count = min(rows / effort.rows_per_knot, effort.knots_by_root * np.sqrt(rows))
    count = int(np.clip(count, _FEWEST_KNOTS, _MOST_KNOTS))
    most = min(2 * count if alike else 12 * count, _MOST_KNOTS)
    return None if first_at_each_place(positions).size <= most else count


class Layout:
    """The variables for the rows that have a value, with their neighbours.

    The ``guide`` holds the parameters that say which points are close. The rows are first sorted,
    with ``ties`` deciding among those at one place, so that their given order changes nothing.
    Stations also get knots at the times of the rows ``ahead``.
    """

    def __init__(
        self, fields: Mapping[str, LocalTerm], rows: Rows, present: Array, ties: Array,
        guide: Params, effort: Effort, ahead: Rows,
    ) -> None:  # fmt: skip
        if any(field.dimension > 2 for field in fields.values()):
            effort = effort.in_a_volume()
        self.fields, self._guide, self._effort = fields, guide, effort
        keys = [ties, *rows.by.values(), *(c for v in rows.inputs.values() for c in v.T)]
        index = np.flatnonzero(present)
        index = index[np.lexsort([key[index] for key in keys])]
        self._positions = {key: v[index] for key, v in self.positions(rows).items()}
        self._trees = {key: Tree(v) for key, v in self._positions.items()}
        self._knots = {key: self._knots_of(key, rows, index, ahead) for key in fields}
        # The fields that the knots do not hold in full are those that close rows can tell about.
        self._open = [key for key, knots in self._knots.items() if not knots.complete]
        self._lead = self._open[-1] if self._open else next(iter(fields))
        by_place = self._trees[self._lead].by_place
        self.rows = index[by_place]
        """The data's row that each of the first variables is."""
        self._row_number = np.argsort(by_place).astype(np.int32)
        counts = [index.size, *(len(knots.inputs) for knots in self._knots.values())]
        self._first_knot = dict(zip(fields, np.cumsum(counts).tolist(), strict=False))
        self.variables = self._variables(rows, sum(counts))
        self.on_rows = bool(self._open and effort.row_on_rows)
        """Whether rows are regressed on other rows, so that B depends on the noise."""

    def _knots_of(self, key: str, rows: Rows, index: Array, ahead: Rows) -> Knots:
        """Only where the field counts, as it does for one class."""
        counts = _multiplier(rows, key)[index] != 0
        counts[0] |= not counts.any()
        inputs, positions = rows.inputs[key][index[counts]], self._positions[key][counts]
        inputs, further = self.fields[key].as_knots(inputs), self.positions(ahead)[key]
        if not self.fields[key].dimension:
            return Separate(inputs, positions)
        for some in slice(None), slice(0):
            if _is_panel(self.fields[key], positions, further[some]):
                return Panel(inputs, positions, (ahead.inputs[key][some], further[some]))
        alike = all(np.array_equal(rows.inputs[key], rows.inputs[other]) for other in self.fields)
        count = _knot_count(positions, self._effort, alike)
        knots = Scattered(inputs, positions, count, self._trees[key] if counts.all() else None)
        if (field := self.fields[key]).dimension == 2:  # in a volume, a few knots fill no gap
            knots.fill_gaps(lambda inputs: field.positions(inputs, own(key, field, self._guide)))
        return knots

    def _variables(self, rows: Rows, size: int) -> Variables:
        """At another field's knots, a field has the multiplier 0, and any input will do."""
        source = np.append(self.rows, np.full(size - self.rows.size, self.rows[0]))
        latent, inputs, multipliers = np.arange(size) >= self.rows.size, {}, {}
        for key, knots in self._knots.items():
            own_knots = slice(self._first_knot[key], self._first_knot[key] + len(knots.inputs))
            inputs[key], multipliers[key] = (
                rows.inputs[key][source],
                _multiplier(rows, key)[source] * ~latent,
            )
            inputs[key][own_knots], multipliers[key][own_knots] = knots.inputs, 1.0
        return Variables(inputs, multipliers, latent)

    def positions(self, rows: Rows) -> dict[str, Array]:
        return {
            key: field.positions(rows.inputs[key], own(key, field, self._guide))
            for key, field in self.fields.items()
        }

    def tables(self) -> tuple[list[Array], Array]:
        """The neighbours of the rows and of each field's knots, and the variables' order."""
        effort, by_place, n = self._effort, np.argsort(self._row_number), self.rows.size
        positions = {key: points[by_place] for key, points in self._positions.items()}
        near, sequence = [], np.arange(n, dtype=np.int32)
        for key, knots in self._knots.items():
            count = 1 if knots.complete and not self.on_rows else effort.row_on_knots
            found = knots.nearest(positions[key], count)
            near.append(self._numbered(key, found, self.variables.multipliers[key][:n]))
        if self.on_rows:
            order = self._trees[self._lead].coarse_to_fine()
            sequence = self._row_number[order]
            near.append(self._near_rows(positions, effort.row_on_rows, order, np.argsort(sequence)))
            if len(self.fields) == 1 and self.variables.multipliers[self._lead][:n].all():
                known = cast(Scattered, self._knots[self._lead]).rows
                near[-1][self._row_number[known]] = -1  # other rows add nothing to their own knots
        tables, orders = [_packed(near)], []
        for key, knots in self._knots.items():
            tables.append(_shifted(knots.earlier(effort.knot_on_knots), self._first_knot[key]))
            orders.append(knots.order + self._first_knot[key])
        return tables, np.concatenate([*orders, sequence])

    def _numbered(self, key: str, knots: Array, multiplier: Array) -> Array:
        """Among all the variables, and only for points at which the field counts."""
        knots[multiplier == 0] = -1
        return _shifted(knots, self._first_knot[key])

    def _near_rows(self, positions: Mapping[str, Array], count: int, *earlier: Array) -> Array:
        lists = [self._trees[key].nearest(positions[key], count, *earlier) for key in self._open]
        found = merged(lists, count)
        return np.where(found < 0, found, self._row_number[found])

    def by_place(self, targets: Rows) -> Array:
        return Tree(self.positions(targets)[self._lead]).by_place

    def neighbours(self, targets: Rows) -> Array:
        """Each target's, among the variables. They do not depend on the other targets."""
        effort, positions, near = self._effort, self.positions(targets), []
        for key, knots in self._knots.items():
            found = knots.around(positions[key], effort.target_on_knots)
            near.append(self._numbered(key, found, _multiplier(targets, key)))
        if self._open:
            near.append(self._near_rows(positions, effort.target_on_rows))
        return _packed(near)

    def earlier_targets(self, targets: Rows) -> tuple[Array, Array]:
        """For joint draws: each target's neighbours among the targets, and the targets' order."""
        positions, first = self.positions(targets), self.variables.latent.size
        smooth = (key for key, field in self.fields.items() if field.dimension or key == self._lead)
        trees = {key: Tree(positions[key]) for key in smooth}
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


def _packed(tables: list[Array]) -> Array:
    """Side by side, and no wider than the row with the most neighbours."""
    table = np.hstack(tables)
    width = max(np.count_nonzero(table >= 0, axis=1).max(), 1)
    return table if width == table.shape[1] else distinct(table, width)


def _shifted(neighbours: Array, first: int) -> Array:
    return np.where(neighbours < 0, neighbours, neighbours + first)
