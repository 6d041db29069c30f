"""Where to measure next, and what closing a station would lose.

Each goal is a sum of squares: of the errors at the map's cells, each with a weight, or of the error
of a total. A new value at j lowers the errors' covariance C by c cᵀ / (cⱼ + noise), with c its
column of C. So the goal falls by a sum of squares of c. For all the candidates at once, a few
products with C estimate that, and the most promising are then computed exactly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.parallel import progress
from bayesmr.common.types import Array
from bayesmr.geometry.ordering import Tree
from bayesmr.model.linearised import Linearised, Posterior

# The cells are dealt out in turn to so many probes, with random signs, and neighbours get different
# ones. The estimates are then within about a tenth, and exact for that many cells or fewer.
_PROBES, _SHORTLIST = 128, 8
_COLUMNS_AT_ONCE = 256


class Goal:
    """For one part of a model: a sum of squares of errors, of which ``scales`` are the factors."""

    def __init__(self, part: Linearised, scales: Array, total: bool, points: Array) -> None:
        self._scales, self._total = scales, total
        used = np.flatnonzero(scales)
        if points.size and used.size:
            used = used[Tree(points[used]).by_place]
        count = 1 if total else min(_PROBES, max(used.size, 1))
        signs = 1.0 if total else np.random.default_rng(0).choice([-1.0, 1.0], used.size)
        self.probes = np.zeros((scales.size, count))
        self.probes[used, np.arange(used.size) % count] = signs * scales[used]
        self.product, self.weights = part.posterior.times(self.probes)
        self.doubt = float(
            scales @ self.product[:, 0] if total else scales**2 @ part.posterior.variance
        )

    def squares(self, columns: Array) -> Array:
        return (self._scales @ columns) ** 2 if self._total else self._scales**2 @ columns**2


def goals(parts: Sequence[Linearised], goal: Any, shares: Array, points: Array) -> list[Goal]:
    """``goal`` is "map", "total" or a threshold. ``shares`` is each row's area, or 0 if it is only
    a candidate."""
    weights = shares / shares.sum()
    if goal == "map":
        # For skewed values, the variance itself would draw every sample to the few highest cells.
        # With this, a cell counts as its standard deviation does. For normal values it is 1.
        slopes = np.sqrt(np.sum([part.slope**2 for part in parts], axis=0))
        weights = weights * (weights @ slopes) / slopes
    elif goal != "total":
        # To first order, p(1 − p) falls by this much for each unit of variance that is removed.
        variance = sum(part.slope**2 * part.posterior.variance for part in parts).clip(1e-300)  # type: ignore[union-attr]
        scores = (parts[0].mean - goal) / np.sqrt(variance)
        weights = weights * np.mean(np.exp(-(scores**2)) / (2 * np.pi), axis=0) / variance
    scales = shares if goal == "total" else np.sqrt(weights)
    return [Goal(part, scales * part.slope, goal == "total", points) for part in parts]


class _Updated:
    """A part's posterior, given the values that have been chosen."""

    def __init__(self, part: Linearised, goal: Goal) -> None:
        self._part, self._goal, self._product = part, goal, goal.product.copy()
        self._variance = part.posterior.variance + part.noise
        self._chosen = np.empty((self._variance.size, 0))
        self._known: dict[int, Array] = {}

    def estimates(self) -> Array:
        return np.sum(self._product**2, axis=1) / self._variance.clip(1e-300)

    def _columns(self, index: Array) -> Array:
        """Each over the standard deviation of its new value."""
        if new := [j for j in index.tolist() if j not in self._known]:
            units = np.zeros((self._variance.size, len(new)))
            units[new, np.arange(len(new))] = 1
            self._known.update(zip(new, self._part.posterior.times(units)[0].T, strict=True))
        found = np.column_stack([self._known[j] for j in index.tolist()])
        found -= self._chosen @ self._chosen[index].T
        least = 1e-9 * self._part.posterior.variance.max()  # for a place that is known exactly
        own = found[index, np.arange(index.size)] + self._part.noise[index]
        return found / np.sqrt(np.maximum(own, least))

    def gains(self, index: Array) -> Array:
        return self._goal.squares(self._columns(index))

    def choose(self, j: int) -> None:
        column = self._columns(np.array([j]))
        self._product -= column @ (column.T @ self._goal.probes)
        self._variance = np.maximum(self._variance - column[:, 0] ** 2, self._part.noise)
        self._chosen = np.hstack([self._chosen, column])


def best(
    parts: Sequence[Linearised], aims: Sequence[Goal], free: Array, count: int, progressbar: bool
) -> tuple[list[int], list[float]]:
    """Among the ``free`` rows, one at a time, each with what it gains after those before."""
    states, free = list(map(_Updated, parts, aims)), free.copy()
    chosen, gains = list[int](), list[float]()
    with progress("Choosing", count, progressbar) as advance:
        for _ in range(count):
            estimates = np.where(free, np.sum([s.estimates() for s in states], axis=0), -1)
            shortlist = np.argsort(-estimates, kind="stable")[: min(_SHORTLIST, free.sum())]
            exact = np.sum([state.gains(shortlist) for state in states], axis=0)
            chosen.append(j := int(shortlist[exact.argmax()]))
            gains.append(float(exact.max()))
            free[j] = False
            for state in states:
                state.choose(j)
            advance()
    return chosen, gains


def losses(part: Linearised, goal: Goal, station: Array, points: Array) -> Array:
    """What the goal would rise by without each station, of which ``points`` are the places.

    ``station`` has each row of the table's. With the data's weights u in a sum, and their precision
    P, its variance rises by uᵀP⁻¹u over the station's own rows.
    """
    posterior = part.posterior
    own = part.spread(np.arange(posterior.present.size))
    rows = own[~np.isnan(own)].astype(int)
    rows, station = (v[posterior.present[rows]] for v in (rows, station[~np.isnan(own)]))
    each = np.sum(goal.weights[rows] ** 2, axis=1) * posterior.left_out[rows]
    found = np.bincount(station, each, len(points))
    if (several := np.flatnonzero(np.bincount(station) > 1)).size:
        members = pd.Series(rows).groupby(station).agg(list)
        several = several[Tree(points[several]).by_place]
        for start in range(min(_PROBES, several.size)):
            far_apart = several[start::_PROBES]
            blocks = _precisions(posterior, members[far_apart].tolist())
            for k, block in zip(far_apart, blocks, strict=True):
                weights = goal.weights[members[k]]
                found[k] = np.sum(weights * np.linalg.lstsq(block, weights)[0])
    return found


def _precisions(posterior: Posterior, stations: list[list[int]]) -> list[Array]:
    """Among the rows of each. They are so far apart that they can share the solves."""
    blocks = [np.empty((len(rows), len(rows))) for rows in stations]
    for start in range(0, most := max(map(len, stations)), _COLUMNS_AT_ONCE):
        units = np.zeros((posterior.present.size, min(_COLUMNS_AT_ONCE, most - start)))
        taken = [rows[start : start + _COLUMNS_AT_ONCE] for rows in stations]
        for some in taken:
            units[some, np.arange(len(some))] = 1
        solved = posterior.precision_times(units)
        for block, rows, some in zip(blocks, stations, taken, strict=True):
            block[:, start : start + len(some)] = solved[rows, : len(some)]
    return blocks
