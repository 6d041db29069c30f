"""How the default field's variance is shared among its levels.

A Matérn correlation is a gamma mixture of Gaussian ones. So with the variance vₗ of level l's
Gaussian, the weights αₗ ∝ vₗ^ν exp(−κ²vₗ / 2) give a Matérn field of any smoothness ν.
"""

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.linalg.native import compiled

SPACINGS = 10
"""In the extent. κ is an inverse range in spacings, as for a lattice."""
LEVELS_BELOW_GAP = 3
_AT_RANGE = 0.14  # the correlation
_STEP = 0.125  # in octaves, between the distances at which the correlation is tabulated
# Beyond these values of κ²v, at the widest and at the finest level, the shares no longer change.
_LEAST_DECAY, _MOST_DECAY = 1e-4, 100.0


def level_variances(levels: int) -> Array:
    """Of each level's Gaussian, in spacings."""
    return SPACINGS**2 * 0.25 ** np.arange(levels)


class Shares:
    """The parameters are ``nu``, any ``alpha_deviations``, and ``kappa`` or else ``range``.

    They may be stacked, except for a pullback. A range that the levels cannot reach gives the
    nearest that they can.
    """

    def __init__(self, levels: int, extent: float) -> None:
        self._extent = extent
        self._variances = level_variances(levels)
        self._logs = np.log(self._variances / self._variances[-LEVELS_BELOW_GAP])
        self._octaves = np.arange(2, -levels - 1, -_STEP)
        self._curves = np.exp(-(4.0 ** np.add.outer(self._octaves, np.arange(levels))) / 2)
        self._kappas = np.sqrt([_LEAST_DECAY, _MOST_DECAY] / self._variances[[0, -1]])

    def _without_decay(self, params: Params) -> Array:
        nu = np.asarray(params["nu"])[..., None]
        return nu * self._logs + params.get("alpha_deviations", 0.0)

    def logits(self, params: Params) -> Array:
        kappa = np.asarray(self.kappa(params))[..., None]
        return self._without_decay(params) - kappa**2 * (self._variances / 2)

    def logs(self, params: Params) -> Array:
        logits = self.logits(params)
        return logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True)

    def pullback(self, params: Params, by_logit: Array) -> dict[str, Array]:
        """From a gradient in the `logits`."""
        if "kappa" in params:
            slopes = {"kappa": -params["kappa"] * (by_logit @ self._variances)}
        elif not self._kappas[0] < self.kappa(params) < self._kappas[1]:
            slopes = {"range": np.zeros(())}
        else:  # κ moves with the others so as to hold the correlation at the range
            shares = np.exp(self.logs(params))
            correlations, rise = self._at_range(params["range"])
            holding = shares * (correlations - _AT_RANGE)
            factor = (by_logit @ self._variances) / (holding @ self._variances)
            slopes, by_logit = {"range": -factor * (rise @ shares)}, by_logit - factor * holding
        return slopes | {"nu": by_logit @ self._logs, "alpha_deviations": by_logit}

    def distance_at(self, correlation: float, shares: Array) -> float:
        """In extents."""
        return 2 ** np.interp(correlation, self._curves @ shares, self._octaves)

    def range(self, shares: Array) -> float:
        return self._extent * self.distance_at(_AT_RANGE, shares)

    def _at_range(self, distance: Array) -> tuple[Array, Array]:
        """Each level's correlation at a distance, as `distance_at` has it, and the derivative."""
        distance = np.asarray(distance)[..., None]
        place = (self._octaves[0] - np.log2(distance / self._extent)) / _STEP
        place = place.clip(0, self._octaves.size - 1)
        below = np.minimum(place.astype(int), self._octaves.size - 2)
        first, second = self._curves[below[..., 0]], self._curves[below[..., 0] + 1]
        rise = (first - second) / (_STEP * np.log(2) * distance)
        return first + (place - below) * (second - first), rise

    def kappa(self, params: Params) -> Array:
        if "kappa" in params:
            return params["kappa"]
        excess = self._at_range(params["range"])[0] - _AT_RANGE
        both = np.broadcast_arrays(self._without_decay(params), excess)
        logits, excess = (np.array(part, ndmin=2, order="C") for part in both)
        found = np.empty(len(logits))
        _bisect(logits, excess, self._variances, self._kappas, found)
        return found.reshape(both[0].shape[:-1])


@compiled
def _bisect(logits: Array, excess: Array, variances: Array, ends: Array, found: Array) -> None:
    """The κ at which the mean of each row of ``excess`` is zero, or the end that is nearest."""
    for row in range(found.size):
        low, high = ends[0], ends[1]
        for _ in range(56):
            kappa, largest, total = np.sqrt(low * high), -np.inf, 0.0
            for level in range(variances.size):
                largest = max(largest, logits[row, level] - kappa**2 * variances[level] / 2)
            for level in range(variances.size):
                logit = logits[row, level] - kappa**2 * variances[level] / 2
                total += np.exp(logit - largest) * excess[row, level]
            if total > 0:
                low = kappa
            else:
                high = kappa
        found[row] = low if low == ends[0] else high
