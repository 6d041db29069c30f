"""Coordinates in which a posterior's curved ridge is straight.

The data's covariance is linear in some variances: the noise's, and each level's. Many values pin
down sums of these, but not their parts. In the optimiser's coordinates that is a narrow, curved
ridge, which a straight step leaves at once. So each step is bent to keep those sums where it meant
them. What the data pin down is moved by what they leave open, so volumes hardly change.
"""

import numpy as np

from bayesmr.common.types import Array
from bayesmr.inference.coordinates import Coordinates
from bayesmr.model.additive import AdditiveModel

_NARROWING = 1000, 4000  # values. With fewer the ridge is wide, and between them the bend fades in.
_PINNED = 0.25  # the standard deviation of a sum, as a share of it
_STEP, _ROUNDS = 1e-6, 6
_MOST = 3.0  # a variance that strays further than this many times itself is not pinned down


class Ridge:
    def __init__(
        self, model: AdditiveModel, coordinates: Coordinates, mode: Array, root: Array
    ) -> None:
        """``root`` is the symmetric square root of the posterior's covariance."""
        self._model, self._coordinates, self._mode, self._root = model, coordinates, mode, root
        logs = self._logs(np.eye(mode.size + 1, mode.size) * _STEP)
        self._centre, self._slopes = logs[-1], (logs[:-1] - logs[-1]) / _STEP
        strength = np.interp(model.data.count, _NARROWING, [0, 1]) * (self._centre.size > 1)
        self._rounds = _ROUNDS if strength else 0
        # The least move, in standard deviations, that undoes a stray in the sums that are pinned.
        sums, sd, moves = np.linalg.svd(self._slopes.T @ root, full_matrices=False)
        pinned = strength / (1 + (sd / _PINNED) ** 4)
        self._back = sums * (pinned / sd.clip(1e-12)) @ moves @ root

    def _logs(self, steps: Array) -> Array:
        samples = self._coordinates.samples(self._mode + steps)
        return self._model.log_variances(self._model.complete_each(samples))

    def point(self, x: Array) -> Array:
        """From the straight and whitened coordinates, or from rows of them, to the optimiser's."""
        steps = straight = np.atleast_2d(x) @ self._root
        for _ in range(self._rounds):
            found = np.expm1((self._logs(steps) - self._centre).clip(max=_MOST))
            steps = straight - (found - steps @ self._slopes).clip(-_MOST, _MOST) @ self._back
        return self._mode + steps.reshape(x.shape)

    def pullback(self, x: Array, gradient: Array) -> Array:
        """From a gradient at `point`."""
        if not self._rounds:
            return self._root @ gradient
        moved = self.point(x + _STEP * np.eye(x.size + 1, x.size))
        return (moved[:-1] - moved[-1]) @ gradient / _STEP
