"""Straightening the ridge between the noise and the levels that are too fine to be told from it.

Many values pin down the sum of these variances, but not its parts. In their logs that is a narrow,
curved ridge, which a normal approximation leaves at once. Scaling all the parts together brings a
point back to the sum that the approximation meant. It is a shear, so it keeps volumes.
"""

import numpy as np

from bayesmr.common.types import Array
from bayesmr.inference.coordinates import Coordinates
from bayesmr.model.additive import AdditiveModel
from bayesmr.multiscale.sparse import SparseMultiscale

_STEP, _PARTS = 1e-6, ("sigma", "noise", "alpha_deviations")


class Ridge:
    """For any other model, it changes nothing."""

    def __init__(self, model: AdditiveModel, coordinates: Coordinates, mode: Array) -> None:
        self._model, self._coordinates, self._mode = model, coordinates, mode
        self._along, field = np.zeros(mode.size), model.field
        free = {p.name for p in model.free} >= set(_PARTS)
        if isinstance(field, SparseMultiscale) and model.law is None and free:
            self._field, self._weight = field, np.median(model.rows.weights)
            self._along[coordinates.indices(["alpha_deviations"])] = field.like_noise
        if self._along.any():
            self._along[coordinates.indices(["noise"])] = 0.5
            self._centre, self._slope = self._log_sum(mode), self._gradient(mode)

    def _log_sum(self, point: Array) -> float:
        params = self._model.complete(self._coordinates.values(point))
        levels = params["sigma"] ** 2 * self._field.shares(params) @ self._field.like_noise
        return float(np.log(params["noise"] ** 2 / self._weight + levels))

    def _gradient(self, point: Array) -> Array:
        moved = [self._log_sum(point + step) for step in _STEP * np.eye(point.size)]
        return (np.array(moved) - self._log_sum(point)) / _STEP

    def onto(self, point: Array) -> Array:
        if not self._along.any():
            return point
        meant = self._centre + self._slope @ (point - self._mode)
        return point + (meant - self._log_sum(point)) * self._along

    def pullback(self, point: Array, gradient: Array) -> Array:
        """From a gradient at `onto` the point."""
        if not self._along.any():
            return gradient
        return gradient + (gradient @ self._along) * (self._slope - self._gradient(point))
