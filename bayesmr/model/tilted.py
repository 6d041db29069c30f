"""The posterior of one row's linear predictor η: what the other rows say, times its own likelihood.

Its moments come from the trapezium rule, whose error falls exponentially with the step for a smooth
density. Each row gets as many nodes as it needs, since a zero can cut off a very wide normal.
"""

from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.model.family import Family, LogLink

# The step is a share of the peak's width, and of 1, within which a likelihood can fall away.
_STEP = 0.7
_DROP = 21.0  # in the log-density at the ends: that of a normal at 6.5 standard deviations
_MOST_NODES, _MOST_WIDENINGS, _MOST_STEPS = 1000, 12, 100


class Cavity(NamedTuple):
    """A normal density of η, by its log's slope and curvature at ``centre``. It may be flat."""

    centre: Array
    slope: Array
    precision: Array


class Tilted:
    """Here η is measured from the cavity's centre, and ``width`` is a guess of its spread."""

    def __init__(
        self, family: Family, params: Params, y: Array, size: Array, cavity: Cavity, width: Array
    ) -> None:
        self._family, self._params, self._y, self._size = family, params, y, size
        self._cavity, self._width = cavity, width

    def _log_density(self, eta: Array, rows: Array | slice = slice(None)) -> Array:
        centre, slope, precision = (part[rows] for part in self._cavity)
        own = self._family.kernel(self._params, self._y[rows], self._size[rows], centre + eta)
        return np.nan_to_num(own, nan=-np.inf) + eta * (slope - precision * eta / 2)

    def _peak(self) -> tuple[Array, Array]:
        """Roughly where it is, and its width."""
        cavity, eta = self._cavity, np.zeros(self._y.size)
        limit, last = np.maximum(self._width, 1.0), np.zeros(self._y.size)
        for _ in range(_MOST_STEPS):
            slope, weight, _ = self._family.slopes(
                self._params, self._y, self._size, cavity.centre + eta
            )
            curvature = weight + cavity.precision
            step = (slope + cavity.slope - cavity.precision * eta) / curvature
            if not np.any(step**2 * curvature > 0.01):
                break
            limit = np.where(step * last < 0, limit / 2, limit)
            last = step.clip(-limit, limit)
            eta = eta + last
        return eta, curvature**-0.5

    def _reach(self, peak: Array, first: Array, growth: float) -> Array:
        """How far to go from the peak, until the density times exp(growth · η) is negligible."""
        least, reach = self._log_density(peak) - _DROP, first.copy()
        rows = np.arange(peak.size)
        for _ in range(_MOST_WIDENINGS):
            height = self._log_density(peak[rows] + reach[rows], rows) + growth * reach[rows]
            if not (rows := rows[height > least[rows]]).size:
                break
            reach[rows] *= 1.5
        return np.abs(reach)

    def normal(self) -> tuple[Array, Array]:
        """The mean and the variance of a normal density that can stand for it.

        A normal is as wide upwards as downwards, but a small count forbids a large η and allows any
        small one. So under a log link the variance is no more than keeps the mean of exp(η).
        """
        logged = isinstance(self._family, LogLink)
        peak, width = self._peak()
        first = np.sqrt(2 * _DROP) * np.minimum(width, 2 * self._width)
        below, above = self._reach(peak, -first, 0.0), self._reach(peak, first, 1.0 * logged)
        counts = np.ceil((below + above) / (_STEP * np.minimum(width, 1.0))).clip(2, _MOST_NODES)
        counts = np.nan_to_num(counts, nan=2).astype(int)
        starts, rows = np.cumsum(counts) - counts, np.repeat(np.arange(counts.size), counts)
        places = np.arange(rows.size) - starts[rows]
        eta = (peak - below)[rows] + places * ((below + above) / (counts - 1))[rows]

        logs = self._log_density(eta, rows)
        logs -= np.maximum.reduceat(logs, starts)[rows]
        logs -= np.log(np.add.reduceat(np.exp(logs), starts))[rows]
        weights = np.exp(logs)
        mean = np.add.reduceat(weights * eta, starts)
        gaps = eta - mean[rows]
        variance = np.add.reduceat(weights * gaps**2, starts)
        if not logged:
            return mean, variance
        # This form of the mean of exp(gaps) − 1 keeps its digits when the gaps are tiny.
        excess = np.where(gaps < 1, weights * np.expm1(gaps), np.exp(logs + gaps) - weights)
        return mean, np.minimum(variance, 2 * np.log1p(np.add.reduceat(excess, starts)))
