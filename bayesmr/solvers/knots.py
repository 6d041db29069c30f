"""A field's knots: the inputs at which its own value is an unknown.

Points are given by their `LocalTerm.positions`. A table of neighbours has −1 where there is none.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import spatial

from bayesmr.common.types import Array
from bayesmr.geometry.ordering import Tree, distinct

# A point in a gap needs knots all round it, so it also gets a few from each coarser set.
_COARSER, _FROM_EACH, _COARSER_SETS = 6, 4, 2
# Gaps are sought along the edges to so many neighbours, and get one knot for so many others.
_EDGES, _PER_FILLING = 6, 6
_RUN = 2  # a run of rows that must have a knot is so many times their average share


def first_at_each_place(positions: Array) -> Array:
    return np.flatnonzero(~pd.DataFrame(positions).duplicated())


class Knots(ABC):
    inputs: Array
    order: Array  # in which each is regressed only on earlier ones
    complete: bool  # whether every row is at a knot

    @abstractmethod
    def earlier(self, count: int) -> Array:
        """Each knot's neighbours."""

    @abstractmethod
    def nearest(self, positions: Array, count: int) -> Array:
        """For rows of the data."""

    @abstractmethod
    def around(self, positions: Array, count: int) -> Array:
        """For any points: so many of the nearest, and some more."""


class Scattered(Knots):
    """At about ``count`` of the rows, spread evenly, and with more where the rows are crowded."""

    def __init__(
        self, inputs: Array, positions: Array, count: int | None, tree: Tree | None = None
    ) -> None:
        """With no ``count``, every place is a knot. The positions' ``tree`` may be known."""
        self.complete, tree = count is None, tree or Tree(positions)
        chosen = tree.coarse_to_fine(count or first_at_each_place(positions).size)
        chosen = chosen if self.complete else _where_crowded(positions, tree, chosen)
        self.rows = chosen
        """Those that are at a knot."""
        self._hold(inputs[chosen], positions[chosen])

    def _hold(self, inputs: Array, positions: Array) -> None:
        """From coarse to fine. They are numbered by place, to keep neighbours close in memory."""
        self._rank = Tree(positions).by_place
        self.inputs, self._positions = inputs[self._rank], positions[self._rank]
        self.order, self._tree = np.argsort(self._rank), Tree(self._positions)

    def fill_gaps(self, locate: Callable[[Array], Array]) -> None:
        """Add knots in the largest gaps between them. ``locate`` gives the positions of inputs.

        The knots on all sides of a gap are then regressed on those inside it, which so learn from
        them all. A few neighbours on one side would leave a prediction there too near the trend.
        """
        count, near = len(self.inputs), self.earlier(_EDGES)
        ends, others = np.nonzero(near >= 0)[0], near[near >= 0]
        shares = np.array([0.25, 0.5, 0.75])[:, None, None]
        between = np.vstack(self.inputs[ends] + shares * (self.inputs[others] - self.inputs[ends]))
        if not len(between):
            return
        tree, positions = spatial.KDTree(self._positions), locate(between)
        spacing = np.median(tree.query(self._positions, [2])[0])
        far = np.flatnonzero(tree.query(positions)[0] > spacing)
        far = far[first_at_each_place(positions[far])]
        inputs = np.vstack([self.inputs, between[far]])
        positions = np.vstack([self._positions, positions[far]])
        first = Tree(positions).coarse_to_fine(count)
        kept = np.append(np.arange(count), first[first >= count][: count // _PER_FILLING])
        kept = kept[Tree(positions[kept]).coarse_to_fine()]
        self._hold(inputs[kept], positions[kept])

    def earlier(self, count: int) -> Array:
        return self._tree.nearest(self._positions, count, self.order, self._rank)

    def nearest(self, positions: Array, count: int) -> Array:
        return self._tree.nearest(positions, count)

    def around(self, positions: Array, count: int) -> Array:
        found = self.nearest(positions, count)
        for step in range(1, _COARSER_SETS + 1):
            among = self.order[: max(self.order.size // _COARSER**step, 2 * _FROM_EACH)]
            coarse = self._tree.nearest(positions, 2 * _FROM_EACH, among)
            found = distinct(np.hstack([found, coarse]), found.shape[1] + _FROM_EACH)
        return found


def _where_crowded(positions: Array, tree: Tree, even: Array) -> Array:
    """Add a knot to any run of close rows that has none. Many rows resolve the field finely."""
    size = _RUN * len(positions) // even.size
    runs = tree.by_place[: len(positions) // size * size].reshape(-1, size)
    lacking = runs[~np.isin(runs, even).any(axis=1)]
    offsets = positions[lacking] - positions[lacking].mean(axis=1, keepdims=True)
    central = lacking[np.arange(len(lacking)), np.sum(offsets**2, axis=2).argmin(axis=1)]
    both = np.append(even, central)
    both = both[first_at_each_place(positions[both])]
    return both[Tree(positions[both]).coarse_to_fine()]


class Separate(Knots):
    """Of a term whose values are independent. A point's only neighbour is its own knot."""

    complete = True

    def __init__(self, inputs: Array, positions: Array) -> None:
        self._places, first = np.unique(positions[:, 0], return_index=True)
        self.inputs, self.order = inputs[first], np.arange(first.size)

    def earlier(self, count: int) -> Array:
        return np.full((len(self.inputs), 1), -1, np.int32)

    def nearest(self, positions: Array, count: int) -> Array:
        return pd.Index(self._places).get_indexer(positions[:, 0]).astype(np.int32)[:, None]

    around = nearest


class Panel(Knots):
    """Every station at every time. The time is the last column of the inputs and of the positions.

    A knot is regressed on the stations near it, and on those same stations and itself at the time
    before. That is exact in time, since the field is Markov.
    """

    complete = True

    def __init__(self, inputs: Array, positions: Array, more: tuple[Array, Array]) -> None:
        """``more`` has the inputs and the positions of further points whose times need knots."""
        self._stations = Scattered(inputs[:, :-1], positions[:, :-1], None)
        self._times, first = np.unique(
            np.append(positions[:, -1], more[1][:, -1]), return_index=True
        )
        self._count, times = (
            len(self._stations.inputs),
            np.append(inputs[:, -1], more[0][:, -1])[first],
        )
        places = np.tile(self._stations.inputs, (times.size, 1))
        self.inputs = np.column_stack([places, np.repeat(times, self._count)])
        self.order = (self._stations.order + self._count * np.arange(times.size)[:, None]).ravel()

    def _at(self, stations: Array, time: Array) -> Array:
        """The knots of a table of stations, at each row's time, which may be −1 for none."""
        lacking = (stations < 0) | (time[:, None] < 0)
        return np.where(lacking, -1, stations + self._count * time[:, None]).astype(np.int32)

    def earlier(self, count: int) -> Array:
        time, station = np.divmod(np.arange(len(self.inputs)), self._count)
        near = self._stations.earlier(2 * count // 3)[station]
        before = np.column_stack([station, near])
        return np.hstack([self._at(near, time), self._at(before, time - 1)])

    def nearest(self, positions: Array, count: int) -> Array:
        time = np.searchsorted(self._times, positions[:, -1])
        return self._at(self._stations.nearest(positions[:, :-1], count), time)

    def around(self, positions: Array, count: int) -> Array:
        """At its own time, or else at the times on either side of it."""
        near = self._stations.around(positions[:, :-1], count)
        before = np.searchsorted(self._times, positions[:, -1], "right") - 1
        after = np.searchsorted(self._times, positions[:, -1])
        after[(after == before) | (after == self._times.size)] = -1
        return np.hstack([self._at(near, before), self._at(near, after)])
