"""Laplace's approximation to the likelihood, for a family that is not normal.

At the mode it is a normal model of the working values η + ℓ′ / W with the noise variances 1 / W.
With v the posterior variances of η, the log-determinant changes with the mode by u = −½ v dW/dη.
Adding u / W to the working values gives both the gradient's share from the mode's movement and, to
first order, the posterior mean. Predictions need more than that, and use the `posterior`.
"""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Solution
from bayesmr.model.checks import LeaveOneOut
from bayesmr.model.evaluation import Evaluation, Replicates
from bayesmr.model.family import Family, Slopes
from bayesmr.model.newton import Curved, Point, Search
from bayesmr.model.propagation import Sites, Working, propagate

if TYPE_CHECKING:
    from bayesmr.model.additive import AdditiveModel

# The first search for the mode only gives a start, so it may be rough.
_MOST_ROUNDS, _ROUGHLY = 50, 1e-2
# For the posterior, at the worst row. Leave-one-out is an approximation of its own, and needs less.
_PREDICTING_TOLERANCE, _CHECKING_TOLERANCE = 0.03, 0.15


class Warm(NamedTuple):
    """From an evaluation nearby: η, and how far the maximum in β lay from the joint mode."""

    eta: Array
    beta: Array
    weights: Array | None = None  # if the rows' moments were matched


class Mode:
    """``free`` tells whether β is integrated out there, or held."""

    def __init__(
        self, search: Search, point: Point, curved: Curved, free: bool, tolerance: float
    ) -> None:
        self.search, self.free, self.tolerance = search, free, tolerance
        self.point, stale = search.climb(point, curved, free, tolerance)
        self.curved, self.eta = search.refreshed(self.point, stale), search.predictor(self.point)

    @lazy
    def value(self) -> float:
        """With any prior's penalty on β, but without its volume."""
        search, curved = self.search, self.curved
        logdet = curved.observed.logdet + np.log(curved.weights).sum()
        return search.height(self.point) + search.family.constant(*search.given).sum() - logdet / 2

    @lazy
    def leverage(self) -> Array:
        """W times the posterior variance of η."""
        return self.curved.leverage(self.free)

    @lazy
    def skew(self) -> tuple[Solution, Point]:
        """Kriging of u / W."""
        search, weights = self.search, self.curved.weights
        pull = -search.slopes(self.eta)[2] * self.leverage / weights / 2
        found = self.curved.solve(pull / weights, self.free)
        if (added := search.family.added_curvature(*search.given, self.eta)) is None:
            return found
        for _ in range(_MOST_ROUNDS):  # the mode moves by the true curvature
            before = found[1].eta
            found = self.curved.solve((pull + search.spread(added) * before) / weights, self.free)
            if np.abs(found[1].eta - before).max() <= self.tolerance**0.5:
                break
        return found

    def by_parameter(self) -> dict[str, Slopes]:
        return self.search.family.by_parameter(*self.search.given, self.eta)

    @lazy
    def solution(self) -> Solution:
        """Of the working values, less the mean."""
        return self.curved.residuals(self.point)

    def moved(self, step: Array) -> "Mode":
        return Mode(
            self.search,
            self.search.shifted(self.point, self.curved, step),
            self.curved,
            False,
            self.tolerance,
        )


def search_for(model: "AdditiveModel", params: Params, values: Array, mean: Array) -> Search:
    if len(values) > 1:
        raise ValueError("With a family, the values must be one field, not replicates.")
    family, rows, design = cast(Family, model.observation), model.rows, model.design
    family = family.for_prediction() if model.predicting else family
    offset = np.broadcast_to(model.known_mean + mean, values.shape)[0]
    beta_sd = np.broadcast_to(params.get("beta_sd", design.prior_sd), design.width)
    given = values[0], rows.weights, offset, model.gaussian(params)
    return Search(family, params, *given, design, beta_sd)


def restored(
    model: "AdditiveModel", params: Params, values: Array, mean: Array, sites: Sites
) -> Working:
    """An `Approximation.posterior` that was found before."""
    search = search_for(model, params, values, mean)
    return Working(model, params, values, search, sites.point, Curved(search, sites.weights))


class Approximation(Evaluation):
    """β is integrated out, or maximised over if the model has a ``profile_tolerance``."""

    def __init__(
        self, model: "AdditiveModel", params: Params, values: Array, mean: Array, warm: Warm | None
    ) -> None:
        self._begin(model, params, values)
        self._search = search = search_for(model, params, values, mean)
        warm = warm if search.family.follows_start else None
        point, curved = search.begin(warm and warm.eta)
        self._gain, self._away = 0.0, np.zeros(model.design.width)
        if model.profile_tolerance is None or not model.design.width:
            self._mode = Mode(search, point, curved, True, model.mode_tolerance)
        else:
            self._maximize(
                *search.climb(point, curved, True, _ROUGHLY), warm, model.profile_tolerance
            )
        self._root, self._gaussians = self._mode.curved.root, [self._mode.curved.gaussian]
        if not np.isfinite(self._mode.value):
            raise ParameterError("The log-density is not finite at these parameter values.")

    def _maximize(self, joint: Point, curved: Curved, warm: Warm | None, tolerance: float) -> None:
        """The log-determinant depends on β too, so the maximum is not at the joint mode."""
        search, step = self._search, self._away if warm is None else warm.beta
        mode = Mode(
            search, search.shifted(joint, curved, step), curved, False, self._model.mode_tolerance
        )
        for _ in range(_MOST_ROUNDS):
            slope = search.design.basis.T @ (mode.point.dual + mode.skew[1].dual)
            slope = mode.curved.root.T @ (slope - search.prior @ mode.point.beta)
            step = mode.curved.root @ slope
            if (gain := slope @ slope / 2) < tolerance:
                self._mode, self._gain, self._away = mode, gain, mode.point.beta + step - joint.beta
                return
            for _ in range(10):
                if (moved := mode.moved(step)).value > mode.value - 1e-9:
                    break
                step = step / 2
            mode = moved
        raise ParameterError("The likelihood's maximum in the coefficients was not found.")

    @property
    def warm(self) -> Warm:
        return Warm(self._mode.eta, self._away)

    @lazy
    def _mean(self) -> Array:
        mode = self._mode
        return mode.point.beta + (mode.skew[1].beta if mode.free and mode.point.beta.size else 0.0)

    @lazy
    def posterior(self) -> Working:
        search, mode = self._search, self._mode
        if not mode.free:
            mode = Mode(search, *search.begin(mode.eta), True, mode.tolerance)
        point, curved = mode.point, mode.curved
        if search.family.propagates:
            # The first-order shift is a good start, unless it is too large to be believed.
            shift = mode.skew[1]
            size = np.sqrt(np.max(shift.eta**2 * curved.weights / mode.leverage.clip(1e-300)))
            point = point.plus(1 / max(size, 1.0), shift)
            tolerance = _PREDICTING_TOLERANCE if self._model.predicting else _CHECKING_TOLERANCE
            with np.errstate(all="ignore"):
                point, curved = propagate(search, point, curved, tolerance)
        return Working(self._model, self._params, self._values, search, point, curved)

    @property
    def conditional_terms(self) -> Array:  # type: ignore[override]
        return np.array([self.loglik_at(self.beta)])

    def loglik_at(self, beta: Array) -> float:
        mode, design = self._mode, self._design
        step = np.linalg.solve(design.to_user, beta - design.prior_mean) - mode.point.beta
        held = mode.moved(step) if np.abs(step).max(initial=0) > 1e-9 else mode
        return float(held.value + self._penalty(beta))

    @property
    def profile(self) -> float:
        return float(self._mode.value + self._gain)

    @property
    def terms(self) -> Array:
        return np.array([self._mode.value + self._volume])

    @property
    def edf(self) -> float:
        return float(self._mode.curved.leverage(True).sum())

    def residual_gradient(self, weights: Array) -> Array:
        """Minus the gradient in the mean."""
        return -np.outer(weights, self._mode.point.dual + self._mode.skew[1].dual)

    def gradient(self, weights: Array, profile: bool = False) -> dict[str, Array]:
        """The mode's movement adds bᵀ dK a, which is a difference of two quadratic forms."""
        mode, search, (skew, shift) = self._mode, self._search, self._mode.skew
        columns = mode.solution.beside(skew).times(np.array([[1.0, 1, 1], [0, 1, -1]]))
        each = np.array([1, 0.5, -0.5])
        if mode.free:
            columns = columns.beside(mode.curved.design.times(self._root))
            each = np.append(each, np.ones(self._design.width))
        found = mode.curved.gaussian.pullback(mode.curved.observed.gradient(columns, each, 1.0))
        variance, moved = (
            v[search.present] for v in (mode.leverage / mode.curved.weights, shift.eta)
        )
        for name, (own, slope, weight) in mode.by_parameter().items():
            total = own.sum(axis=0) - variance @ weight / 2 + moved @ slope
            found[name] = found.get(name, 0.0) + total
        if "beta_sd" in self._params:
            beta, change = self._design.to_user @ mode.point.beta, self._design.to_user @ shift.beta
            found["beta_sd"] = self._by_beta_sd(beta * (beta + 2 * change))
        return {name: weights[0] * slope for name, slope in found.items()}

    def information(self, nearby: Sequence[Params]) -> Array:
        """The working model's, and for the family's own parameters the spread of their scores."""
        mode, search, working = self._mode, self._search, copy(self)
        both = mode.solution.beside(mode.curved.design)
        vars(working)["_groups"] = [
            Replicates(np.zeros(1, int), search.present, mode.curved.observed, both)
        ]
        scores = np.zeros((len(nearby), mode.eta.size))
        for name, (own, _, _) in mode.by_parameter().items():
            steps = np.array([np.ravel(p[name] - self._params[name]) for p in nearby])
            scores += steps @ (own - own.mean(axis=0)).reshape(len(own), -1).T
        scores *= np.sqrt(1 - mode.leverage[search.present])
        return Evaluation.information(working, nearby) + scores @ scores.T

    def leave_one_out(self) -> LeaveOneOut:
        return self.posterior.leave_one_out()
