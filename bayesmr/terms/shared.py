"""Terms that several responses share: one's own field or error, which later ones load on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import REAL, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.kernel import Direction, LocalTerm, Pairs, Placed
from bayesmr.model.parameters import Parameter, Shapes, normal_parameter
from bayesmr.model.rows import Rows
from bayesmr.model.term import BORROWED, Observation

SHARED_NOISE = 0.9
"""Of a response's noise variance, the share that others may load on. A solver needs the rest."""
_LOADING_SD = 0.7  # about independence. A loading of 1 passes on as much as the response has.


class Loaded(LocalTerm):
    """A term times 1 for its own response, and times a loading for each of the others.

    The first column of its inputs is 0 for its own, and then counts the others. ``ratios`` are
    their scales over its own response's, so that the loadings have no units.
    """

    is_shared = True

    def __init__(self, term: LocalTerm, ratios: Array) -> None:
        self.term, self.ratios = term, ratios
        self.derives, self.minor, self.borrows = term.derives, term.minor, term.borrows
        self.needs_noise, self.restrained = term.needs_noise, term.restrained
        self.penalized = term.penalized

    @lazy
    def rules(self) -> dict[str, Rule]:
        return {**self.term.rules, "loadings": Rule(REAL, (self.ratios.shape,))}

    @property
    def loadings(self) -> Parameter:
        return normal_parameter("loadings", self.ratios.shape, _LOADING_SD, penalized=True)

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return [*self.term.parameters(given, scale), self.loadings]

    @property
    def identity(self) -> tuple[Any, ...]:
        return "loaded", self.ratios, *self.term.identity

    def derived(self, params: Params) -> dict[str, Array]:
        return self.term.derived(params)

    def derived_each(self, samples: Params) -> dict[str, Array]:
        return self.term.derived_each(samples)

    def anchor(self, params: Params) -> Array:
        return self.term.anchor(params)

    def anchor_gradient(self, params: Params) -> dict[str, Array]:
        return self.term.anchor_gradient(params)

    def matching_sigma(self, params: Params, samples: Params) -> Array:
        return self.term.matching_sigma(params, samples)

    def excess(self, params: Params) -> Array:
        return self.term.excess(params)

    def excess_gradient(self, params: Params) -> dict[str, Array]:
        return self.term.excess_gradient(params)

    def log_variances(self, samples: Params) -> Array | None:
        return self.term.log_variances(samples)

    def multipliers(self, params: Params) -> Array:
        """For its own response and each other, along a last axis. They may be stacked."""
        others = params["loadings"] * self.ratios
        return np.concatenate([np.ones((*others.shape[:-1], 1)), others], axis=-1)

    def _loads(self, inputs: Array, params: Params) -> Array:
        return self.multipliers(params)[inputs[:, 0].astype(int)]

    def between(self, first: Array, second: Array, params: Params) -> Array:
        one = first[:, 1:]
        matrix = self.term.between(one, one if second is first else second[:, 1:], params)
        return matrix * self._loads(first, params)[:, None] * self._loads(second, params)

    def variance(self, points: Array, params: Params) -> Array:
        return self.term.variance(points[:, 1:], params) * self._loads(points, params) ** 2

    def by_loadings(self, slots: Array, by_load: Array) -> Array:
        return np.bincount(slots.astype(int), by_load, self.ratios.size + 1)[1:] * self.ratios

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        loads, places = self._loads(inputs, params), inputs[:, 1:]
        slopes = self.term.pullback(places, params, gradient * np.outer(loads, loads))
        by_load = 2 * (gradient * self.term.between(places, places, params)) @ loads
        return slopes | {"loadings": self.by_loadings(inputs[:, 0], by_load)}

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        loads, places = self._loads(inputs, params)[:, None], inputs[:, 1:]
        steps = np.column_stack([self._loads(inputs, p) for p in nearby]) - loads
        matrix, column = self.term.between(places, places, params), column[:, None]
        inner = self.term.changes(places, params, nearby, (loads * column)[:, 0])
        return loads * (inner + matrix @ (steps * column)) + steps * (matrix @ (loads * column))

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        drawn = self.term.draw(inputs[:, 1:], params, rng, count)
        return drawn * self._loads(inputs, params)[:, None]

    @property
    def follows_stations(self) -> bool:
        return self.term.follows_stations

    @property
    def dimension(self) -> int:
        return self.term.dimension

    def positions(self, inputs: Array, params: Params) -> Array:
        return self.term.positions(inputs[:, 1:], params)

    def as_knots(self, inputs: Array) -> Array:
        return np.column_stack([np.zeros(len(inputs)), inputs[:, 1:]])

    def placed(self, inputs: Array, multiplier: Array, lean: bool) -> Placed:
        placed = self.term.placed(inputs[:, 1:], multiplier, lean)
        return _PlacedLoaded(self, placed, inputs[:, 0].astype(np.int8))


class _PlacedLoaded(Placed):
    def __init__(self, term: Loaded, placed: Placed, slots: Array) -> None:
        self._term, self._placed, self._slots = term, placed, slots

    def _ends(self, pairs: Pairs, multipliers: Array) -> tuple[Array, Array]:
        loads = multipliers[self._slots]
        return loads.take(pairs.first), loads.take(pairs.second)

    def values(self, pairs: Pairs, params: Params) -> Array:
        first, second = self._ends(pairs, self._term.multipliers(params))
        return self._placed.values(pairs, params) * first * second

    def pullback(self, pairs: Pairs, params: Params, gradient: Array) -> dict[str, Array]:
        first, second = self._ends(pairs, self._term.multipliers(params))
        slopes = self._placed.pullback(pairs, params, gradient * first * second)
        weighted = gradient * self._placed.values(pairs, params)
        by_first = self._term.by_loadings(self._slots.take(pairs.first), weighted * second)
        by_second = self._term.by_loadings(self._slots.take(pairs.second), weighted * first)
        return slopes | {"loadings": by_first + by_second}

    def directions(self, pairs: Pairs, params: Params, nearby: Sequence[Params]) -> list[Direction]:
        here, values = self._term.multipliers(params), self._placed.values(pairs, params)
        first, second = self._ends(pairs, here)
        found = self._placed.directions(pairs, params, nearby)
        found = [each._replace(values=each.values * first * second) for each in found]
        steps = np.array([self._term.multipliers(p) - here for p in nearby])
        for slot in np.flatnonzero(steps.any(axis=0)):
            one, other = self._ends(pairs, 1.0 * (np.arange(here.size) == slot))
            found.append(Direction(values * (one * second + first * other), steps[None, :, slot]))
        return found


class RowError(LocalTerm):
    """The part of one response's noise that the others of the same row may share.

    Its inputs are the row's number, its weight and its place. The parameters are the ``noise``'s,
    whose names begin with ``prefix``.
    """

    needs_noise = False

    def __init__(self, noise: Observation, names: Sequence[str], prefix: str) -> None:
        self._noise, self._prefix = noise, BORROWED + prefix
        self.borrows = tuple(prefix + name for name in names)

    @property
    def rules(self) -> Mapping[str, Rule]:
        return {}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return []

    @property
    def identity(self) -> tuple[Any, ...]:
        return "error", *self.borrows

    def _theirs(self, params: Params) -> Params:
        return {name.removeprefix(self._prefix): value for name, value in params.items()}

    @staticmethod
    def _rows(inputs: Array) -> Rows:
        return Rows({"": inputs[:, 2:]}, np.empty((len(inputs), 0)), inputs[:, 1])

    def variance(self, points: Array, params: Params) -> Array:
        return SHARED_NOISE * self._noise.variance(self._theirs(params), self._rows(points))

    def variance_pullback(self, inputs: Array, params: Params, slope: Array) -> dict[str, Array]:
        found = self._noise.pullback(self._theirs(params), self._rows(inputs), SHARED_NOISE * slope)
        return {self._prefix + name: value for name, value in found.items()}

    def variance_changes(self, inputs: Array, params: Params, nearby: Sequence[Params]) -> Array:
        found, shares = np.zeros((len(inputs), 1, len(nearby))), np.full(len(inputs), SHARED_NOISE)
        others = [self._theirs(p) for p in nearby]
        self._noise.add_changes(
            self._theirs(params), self._rows(inputs), others, shares[:, None], found
        )
        return found[:, 0]

    def between(self, first: Array, second: Array, params: Params) -> Array:
        return (first[:, :1] == second[:, 0]) * self.variance(first, params)[:, None]

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        same = inputs[:, :1] == inputs[:, 0]
        return self.variance_pullback(inputs, params, np.sum(gradient * same, axis=1))

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        row = np.unique(inputs[:, 0], return_inverse=True)[1]
        return self.variance_changes(inputs, params, nearby) * np.bincount(row, column)[row, None]

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        distinct, row = np.unique(inputs[:, 0], return_inverse=True)
        normals = rng.normal(size=(distinct.size, count))[row]
        return np.sqrt(self.variance(inputs, params))[:, None] * normals

    @property
    def dimension(self) -> int:
        return 0

    def positions(self, inputs: Array, params: Params) -> Array:
        return inputs[:, :1]

    def placed(self, inputs: Array, multiplier: Array, lean: bool) -> Placed:
        return _PlacedError(self, inputs, multiplier)


class _PlacedError(Placed):
    def __init__(self, term: RowError, inputs: Array, multiplier: Array) -> None:
        self._term, self._inputs, self._multiplier = term, inputs, multiplier

    def _same(self, pairs: Pairs) -> Array:
        row, multiplier = self._inputs[:, 0], self._multiplier
        both = multiplier.take(pairs.first) * multiplier.take(pairs.second)
        return both * (row.take(pairs.first) == row.take(pairs.second))

    def values(self, pairs: Pairs, params: Params) -> Array:
        return self._same(pairs) * self._term.variance(self._inputs, params).take(pairs.first)

    def pullback(self, pairs: Pairs, params: Params, gradient: Array) -> dict[str, Array]:
        slope = np.bincount(pairs.first, gradient * self._same(pairs), len(self._inputs))
        return self._term.variance_pullback(self._inputs, params, slope)

    def directions(self, pairs: Pairs, params: Params, nearby: Sequence[Params]) -> list[Direction]:
        changes = self._term.variance_changes(self._inputs, params, nearby)
        moving = changes.any(axis=0)
        return [Direction(self._same(pairs), np.eye(len(nearby))[moving], changes[:, moving])]
