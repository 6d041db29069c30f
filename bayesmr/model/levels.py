"""A noise level for each location, about a common one."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from bayesmr.common.types import Array
from bayesmr.model.checks import LeaveOneOut


class NoiseLevels(NamedTuple):
    """At each site, the log of the noise over the common one: a normal posterior's mean and sd.

    The prior is N(0, spread²), which also holds at any other place.
    """

    sites: Array
    mean: Array
    sd: Array
    spread: float
    dispersion: float = 1.0  # what the log-likelihood was divided by

    def _at(self, points: Array) -> tuple[Array, Array]:
        reach = 1e-9 * np.ptp(self.sites, axis=0).max() + 1e-300
        index = spatial.KDTree(self.sites).query(points, distance_upper_bound=reach, p=np.inf)[1]
        return np.append(self.mean, 0.0)[index], np.append(self.sd, self.spread)[index]

    def variance(self, points: Array) -> Array:
        """The expected factor on the noise's variance."""
        mean, sd = self._at(points)
        return np.exp(2 * (mean + sd**2))

    def left_out(self, errors: LeaveOneOut, points: Array, noise: Array) -> LeaveOneOut:
        """Undo each value's pull on its own level by a Newton step, or the check would flatter."""
        slope = noise / errors.variance * (errors.error**2 / errors.variance - 1)
        change = noise * np.expm1(-2 * self._at(points)[1] ** 2 * slope / self.dispersion)
        return LeaveOneOut(errors.error, errors.variance + change)
