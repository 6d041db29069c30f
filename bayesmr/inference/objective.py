"""What an optimiser climbs: the log-likelihood, with any priors, in the free coordinates."""

from collections.abc import Callable

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array
from bayesmr.inference.coordinates import Coordinates
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.evaluation import Evaluation
from bayesmr.model.structure import SpatialTerm

# The last two suffice for an optimiser's steps. The final estimate is found more exactly.
_STEP, _PROFILE_TOLERANCE, _MODE_TOLERANCE = 1e-5, 0.02, 1e-5


def stand_in(model: AdditiveModel) -> SpatialTerm | None:
    return None if model.field is None else model.field.objective


class Objective:
    """If ``restricted``, the coefficients are integrated out, and otherwise maximised over."""

    def __init__(
        self,
        model: AdditiveModel,
        coordinates: Coordinates,
        restricted: bool,
        advance: Callable[[], None] = lambda: None,
        exact: bool = False,
    ) -> None:
        self.model, self.coordinates = model, coordinates
        self._restricted, self._advance = restricted, advance
        if (other := stand_in(model)) is not None:
            self.model = model.changed(solver=other.alone(model.rows, model.engine))
        if (
            model.family is not None
        ):  # Newton's steps in θ can bear errors that a line search cannot
            loose = model.solver.tells_changes and model.field is not None and not exact
            profile, mode = (_PROFILE_TOLERANCE, _MODE_TOLERANCE) if loose else (1e-9, 1e-15)
            self.model = model.changed(
                profile_tolerance=None if restricted else profile, mode_tolerance=mode
            )
        self.warm = model.warm
        self._last: tuple[Array, Evaluation] | None = None
        self._informed: tuple[Array, Array] | None = None
        self.reach = 0.0  # how far from a point its information still serves

    def at(self, point: Array) -> Evaluation:
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last = None  # free its factor before making the next
            values = self.coordinates.values(point)
            self._last, self._values = (point, self.model.at(values, self.warm)), values
            self.warm = self._last[1].warm
            self._prior = self.coordinates.prior(values)
        return self._last[1]

    def value(self, point: Array) -> float:
        try:
            evaluation = self.at(point)
        except ParameterError:
            return -np.inf
        likelihood = evaluation.terms.sum() if self._restricted else evaluation.profile
        return float(likelihood + self._prior[0])

    def __call__(self, point: Array) -> tuple[float, Array]:
        self._advance()
        if not np.isfinite(value := self.value(point)):
            return value, np.zeros(point.size)
        ones, coordinates = np.ones(len(self.model.data.replicates)), self.coordinates
        gradient = self.at(point).gradient(ones, profile=not self._restricted)
        slope = coordinates.pullback(self._values, gradient)
        return value, slope + self._prior[1]

    def informed(self, point: Array, least: float) -> tuple[float, Array, Array]:
        if not (value := self.value(point)) > least:
            return value, np.zeros(point.size), np.zeros((point.size, point.size))
        if not self._informed or np.abs(point - self._informed[0]).max() > self.reach:
            self._informed = point, self._information(point)
        return *self(point), self._informed[1] + self._prior[2]

    def _information(self, point: Array) -> Array:
        moved = self.coordinates.samples(point + _STEP * np.eye(point.size))
        nearby = [
            self.model.complete({n: v[i] for n, v in moved.items()}) for i in range(point.size)
        ]
        return self.at(point).information(nearby) / _STEP**2
