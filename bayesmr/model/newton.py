"""The mode of the linear predictor η, given values whose family is not normal.

With the curvatures W, a Newton step is kriging with the noise variances 1 / W, so it works in every
form. Between factorisations the old factor preconditions conjugate gradients, which cost a solve
each.
"""

from typing import NamedTuple

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Gaussian, Solution
from bayesmr.model.design import Design, posterior_root
from bayesmr.model.family import Family, Slopes

# A factor is reused while the weights have drifted little, since a step with it is far cheaper.
_MOST_STEPS, _STEPS_PER_FACTOR, _MOST_DRIFT = 500, 25, 0.3


class Point(NamedTuple):
    """η less its offset, the prior's precision times that, and β in the orthonormal coordinates."""

    eta: Array
    dual: Array
    beta: Array

    def plus(self, factor: float, other: "Point") -> "Point":
        return Point(*(a + factor * b for a, b in zip(self, other, strict=True)))


class Curved:
    """The normal model with the noise variances 1 / W, factorised."""

    def __init__(self, search: "Search", weights: Array) -> None:
        self.weights, self._present, self._basis = weights, search.present, search.design.basis
        self.gaussian = search.gaussian.noisier(1 / weights)
        self.observed = self.gaussian.observe(search.present)
        columns = np.column_stack([search.design.basis, search.present]) * search.present[:, None]
        self.design = self.observed.solve(columns[:, : max(search.design.width, 1)])
        self.design = self.design.take(slice(search.design.width))  # a solve needs a column
        self.root = posterior_root(search.prior + self.design.primal.T @ self.design.dual)

    def solve(self, values: Array, free: bool) -> tuple[Solution, Point]:
        """Kriging of these values. β stays at zero unless it is ``free``."""
        solution = self.observed.solve((values * self._present)[:, None])
        beta = free * self.root @ (self.root.T @ (self.design.primal.T @ solution.dual))
        solution = solution.minus(self.design.times(beta))
        dual = solution.dual[: values.size, 0]
        return solution, Point((values - dual / self.weights) * self._present, dual, beta[:, 0])

    def residuals(self, point: Point) -> Solution:
        """The solution for the working values whose kriging is ``point``, less their mean."""
        working = point.eta + point.dual / self.weights - self._basis @ point.beta
        return self.solve(working, False)[0]

    def leverage(self, free: bool) -> Array:
        """W times the posterior variance of η, with β integrated out if it is ``free``."""
        through_beta = np.sum((self.design.dual[: self._present.size] @ self.root) ** 2, axis=1)
        left = self.observed.inverse_diagonal() - free * through_beta
        return np.clip(1 - left / self.weights, 0, 1 - 1e-12) * self._present


class Search:
    """A missing value has η = 0 and a slope of zero.

    A climb ends when a step promises a gain in log-density of less than half its tolerance.
    """

    def __init__(
        self, family: Family, params: Params, y: Array, size: Array, offset: Array,
        gaussian: Gaussian, design: Design, beta_sd: Array,
    ) -> None:  # fmt: skip
        self.family, self.gaussian, self.design, self.present = (
            family,
            gaussian,
            design,
            ~np.isnan(y),
        )
        self.given, self.offset = (params, y[self.present], size[self.present]), offset
        prior_root = design.to_user / beta_sd[:, None]
        self.prior = prior_root.T @ prior_root

    def predictor(self, point: Point) -> Array:
        """η where there are values."""
        return (self.offset + point.eta)[self.present]

    def spread(self, values: Array, missing: float = 0.0) -> Array:
        found = np.full(self.present.size, missing)
        found[self.present] = values
        return found

    def slopes(self, eta: Array) -> Slopes:
        slope, weight, change = self.family.slopes(*self.given, eta)
        weight = self.spread(weight + self.family.least_weight, 1.0)
        return self.spread(slope), weight, self.spread(change)

    def penalty(self, point: Point) -> float:
        """Minus twice the log of the prior, up to a constant."""
        terms = point.eta - self.design.basis @ point.beta
        return point.dual @ terms + point.beta @ self.prior @ point.beta

    def height(self, point: Point) -> float:
        kernel = self.family.kernel(*self.given, self.predictor(point))
        return kernel.sum() - self.penalty(point) / 2

    def _along(self, point: Point, step: Point, slope: float) -> Point:
        """About the top along a step on which the height starts with this slope."""
        there = point.plus(1.0, step)
        bend = slope - step.eta @ (self.slopes(self.predictor(there))[0] - there.dual)
        length = np.clip(slope / bend, 0.1, 4.0) if 0 < bend < np.inf else 1.0
        least = (here := self.height(point)) - 1e-12 * (abs(here) + self.present.size)
        for _ in range(60):
            if self.height(there := point.plus(length, step)) >= least:
                return there
            length /= 2
        raise ParameterError("Newton's method found no step towards the mode of the field.")

    def begin(self, eta: Array | None) -> tuple[Point, Curved]:
        """One Newton step from a guess, or else from the values themselves."""
        eta = self.family.start(*self.given[1:]) if eta is None else eta
        slope, weights, _ = self.slopes(eta)
        curved = Curved(self, weights)
        point = curved.solve(self.spread(eta) - self.offset + slope / weights, True)[1]
        origin = point.plus(-1.0, point)
        least = min(self.height(origin), 2 * -abs(self.family.kernel(*self.given, eta).sum()))
        for _ in range(60):  # it may overshoot badly
            if self.height(point) >= least:
                break
            point = origin.plus(0.5, point)
        return point, curved

    def climb(
        self, point: Point, curved: Curved, free: bool, tolerance: float
    ) -> tuple[Point, Curved]:
        """To the mode. The factor may then be out of date."""
        direction, before, promised, age = point.plus(-1.0, point), np.zeros(point.eta.size), 1.0, 0
        for _ in range(_MOST_STEPS):
            slope, weights, _ = self.slopes(self.predictor(point))
            drift = np.abs(weights - curved.weights).sum() / curved.weights[self.present].sum()
            if drift > _MOST_DRIFT or (drift and age >= _STEPS_PER_FACTOR):
                curved, age = Curved(self, weights), 0
            gradient = slope - point.dual
            step = curved.solve(gradient / curved.weights, free)[1]
            rounding = 1e-29 * curved.weights @ ((self.offset + point.eta) ** 2 * self.present)
            if not np.isfinite(promise := step.eta @ gradient):
                break
            if promise < tolerance + rounding:
                return point.plus(1.0, step), curved
            momentum = max((promise - step.eta @ before) / promised, 0.0) if age else 0.0
            direction = step.plus(momentum, direction)
            if direction.eta @ gradient <= 0:
                direction = step
            point = self._along(point, direction, direction.eta @ gradient)
            before, promised, age = gradient, promise, age + 1
        raise ParameterError("Newton's method did not find the mode of the field.")

    def refreshed(self, point: Point, curved: Curved) -> Curved:
        weights = self.slopes(self.predictor(point))[1]
        return curved if np.allclose(weights, curved.weights, 1e-10, 0) else Curved(self, weights)

    def shifted(self, point: Point, curved: Curved, step: Array) -> Point:
        """With β moved, and the terms to first order."""
        follows = curved.design.dual[: self.present.size] @ step
        return point.plus(1.0, Point(follows / curved.weights, -follows, step))
