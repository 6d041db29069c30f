"""The posterior of the linear predictor η under a family that is not normal, for predictions.

The curvature at the mode describes η badly where all the values are zero. It vanishes there, which
leaves a huge variance, although the zeros forbid any large η. Expectation propagation (Minka, 2001)
instead gives each row the working value and the weight under which the normal posterior matches
that row's `Tilted` one. The result is still a normal model, so every form can krige it.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.model.checks import LeaveOneOut
from bayesmr.model.evaluation import Evaluation, Replicates
from bayesmr.model.newton import Curved, Point, Search
from bayesmr.model.tilted import Cavity, Tilted

if TYPE_CHECKING:
    from bayesmr.model.additive import AdditiveModel

_MOST_ROUNDS = 500
# A row's change of weight is judged as if so many rows made it together, as a region of zeros does.
_TOGETHER = 50


def propagate(
    search: Search,
    point: Point,
    curved: Curved,
    tolerance: float,
    integrated: bool = True,
    moving: bool = True,
) -> tuple[Point, Curved]:
    """From a normal approximation with the mean ``point``, to the one that matches every row.

    All the rows move at once, so they can overshoot together. One that turns back slows down. The
    ``tolerance`` is in each variance as a share of itself, and in each mean in standard deviations.
    β is ``integrated`` out, or else maximised over if it is ``moving``, or else held.
    """
    present = search.present
    rate, before = np.ones(present.sum()), np.zeros(present.sum())
    for _ in range(_MOST_ROUNDS):
        weight, leverage = curved.weights[present], curved.leverage(integrated)[present]
        variance = np.maximum(leverage / weight, 1e-300)
        cavity = Cavity(search.predictor(point), -point.dual[present], (1 - leverage) / variance)
        shift, spread = _tilted(search, cavity, variance)
        wanted = np.maximum(1 / spread - cavity.precision, search.family.least_weight)
        pull = shift * (wanted + cavity.precision)

        change = (wanted - weight) / (weight + 1 / (_TOGETHER * variance))
        rate = np.where(change * before < 0, rate / 2, np.minimum(1.5 * rate, 1.0))
        before, settled = change, np.abs(change).max() < tolerance
        if not settled:
            curved = Curved(search, search.spread(weight + rate * (wanted - weight), 1.0))
            pull = rate * pull
        step = curved.solve(search.spread(pull) / curved.weights, moving)[1]
        point = point.plus(1.0, step)
        if settled and np.max(step.eta[present] ** 2 / variance) < tolerance**2:
            return point, curved
    raise ParameterError("The posterior of the linear predictor did not settle.")


def _tilted(search: Search, cavity: Cavity, variance: Array) -> tuple[Array, Array]:
    """Each row's mean, from the cavity's centre, and its variance."""
    (params, y, size), found = search.given, np.empty((2, variance.size))
    for family, own, at, sizes in search.family.split(params, size):
        centre, slope, precision = mine = Cavity(*(part[at] for part in cavity))
        if family.matches_moments:
            mean, spread = family.tilted(
                own, y[at], sizes, centre + slope / precision, 1 / precision
            )
            found[:, at] = mean - centre, spread
        else:
            found[:, at] = Tilted(family, own, y[at], sizes, mine, np.sqrt(variance[at])).normal()
    return found[0], found[1]


class Sites(NamedTuple):
    """What makes a `Working` model again, at the cost of one factorisation."""

    point: Point
    weights: Array


class Working(Evaluation):
    """The normal model of working values whose posterior mean is ``point``."""

    def __init__(
        self,
        model: "AdditiveModel",
        params: Params,
        values: Array,
        search: Search,
        point: Point,
        curved: Curved,
    ) -> None:
        self._begin(model, params, values)
        self._search, self._point, self._curved = search, point, curved
        self._mean, self._root = point.beta, curved.root

    @property
    def sites(self) -> Sites:
        return Sites(self._point, self._curved.weights)

    @lazy
    def _groups(self) -> list[Replicates]:
        curved = self._curved
        both = curved.residuals(self._point).beside(curved.design)
        return [Replicates(np.zeros(1, int), self._search.present, curved.observed, both)]

    def leave_one_out(self) -> LeaveOneOut:
        """Here the mean and the variance of each η without its own value."""
        search, point, leverage = self._search, self._point, self._curved.leverage(True)
        variance = leverage / (1 - leverage) / self._curved.weights
        variance = np.where(search.present, variance, np.nan)
        mean = search.offset + point.eta - variance * point.dual
        return LeaveOneOut(mean[None], variance[None])
