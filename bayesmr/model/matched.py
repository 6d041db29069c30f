"""The likelihood by expectation propagation, for a family whose curvature at the mode misleads.

A limit with little noise is a wall: the log-density is flat up to it, so Laplace's method sees no
cost in a wide field. Here each row's working value and weight instead match the moments of its
`Family.tilted` posterior. At that fixed point the gradient is the working model's own.
"""

from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Solution
from bayesmr.model.approximation import Approximation, Mode, Warm, search_for
from bayesmr.model.family import Slopes
from bayesmr.model.newton import Curved, Point, Search
from bayesmr.model.propagation import Working, propagate

if TYPE_CHECKING:
    from bayesmr.model.additive import AdditiveModel

# The value's error is about the square of the tolerance, and the gradient's is about the tolerance.
_TIGHTEST, _PREDICTING, _ROUGHLY = 1e-6, 0.01, 1e-2


class _FixedPoint(Mode):
    """β is integrated out if it is ``free``. Otherwise it is maximised over, unless ``held``."""

    def __init__(
        self,
        search: Search,
        point: Point,
        curved: Curved,
        free: bool,
        tolerance: float,
        held: bool = False,
    ) -> None:
        self.search, self.free, self.tolerance = search, free, tolerance
        self.point, self.curved = propagate(search, point, curved, tolerance, free, not held)
        self.eta = search.predictor(self.point)

    @lazy
    def _cavity(self) -> tuple[Array, Array]:
        """The mean and the variance of each η without its own value."""
        present = self.search.present
        variance = (self.leverage / (1 - self.leverage) / self.curved.weights)[present]
        return self.eta - variance * self.point.dual[present], variance

    @lazy
    def value(self) -> float:
        search, curved, dual = self.search, self.curved, self.point.dual[self.search.present]
        rows = search.family.log_predictive(*search.given, *self._cavity).sum()
        rows += (dual**2 @ self._cavity[1] - np.log1p(-self.leverage).sum()) / 2
        logdet = curved.observed.logdet + np.log(curved.weights).sum()
        return rows - (search.penalty(self.point) + logdet) / 2

    @lazy
    def skew(self) -> tuple[Solution, Point]:
        """The value is stationary in the working values, so their movement adds nothing."""
        return self.solution.times(np.zeros((1, 1))), self.point.plus(-1.0, self.point)

    def by_parameter(self) -> dict[str, Slopes]:
        found = self.search.family.predictive_slopes(*self.search.given, *self._cavity)
        return {name: (own, 0 * own, 0 * own) for name, own in found.items()}

    def moved(self, step: Array) -> "_FixedPoint":
        point = self.search.shifted(self.point, self.curved, step)
        return _FixedPoint(self.search, point, self.curved, False, self.tolerance, held=True)


class Matched(Approximation):
    def __init__(
        self, model: "AdditiveModel", params: Params, values: Array, mean: Array, warm: Warm | None
    ) -> None:
        self._begin(model, params, values)
        self._search = search = search_for(model, params, values, mean)
        if warm is None or warm.weights is None:
            point, curved = search.climb(*search.begin(None), True, _ROUGHLY)
        else:
            curved = Curved(search, warm.weights)
            point = curved.solve(warm.eta - search.offset, True)[1]
        tolerance = _PREDICTING if model.predicting else max(model.mode_tolerance**0.5, _TIGHTEST)
        self._mode = _FixedPoint(search, point, curved, model.profile_tolerance is None, tolerance)
        self._gain, self._away = 0.0, np.zeros(model.design.width)
        self._root, self._gaussians = self._mode.curved.root, [self._mode.curved.gaussian]
        if not np.isfinite(self._mode.value):
            raise ParameterError("The log-density is not finite at these parameter values.")

    @property
    def warm(self) -> Warm:
        """Its ``eta`` holds the working values."""
        point, weights = self._mode.point, self._mode.curved.weights
        return Warm(self._search.offset + point.eta + point.dual / weights, self._away, weights)

    def loglik_at(self, beta: Array) -> float:
        mode, design = self._mode, self._design
        step = np.linalg.solve(design.to_user, beta - design.prior_mean) - mode.point.beta
        return float(mode.moved(step).value + self._penalty(beta))

    @lazy
    def posterior(self) -> Working:
        point, curved = self._mode.point, self._mode.curved
        if not self._mode.free:
            with np.errstate(all="ignore"):
                point, curved = propagate(self._search, point, curved, _PREDICTING)
        return Working(self._model, self._params, self._values, self._search, point, curved)
