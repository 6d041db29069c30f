"""Each value's prediction from all the others."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmr.common.transforms import IDENTITY, Transform
from bayesmr.common.types import Array
from bayesmr.gaussian.mixture import Link


class LeaveOneOut(NamedTuple):
    """Each value minus its mean given all the others, and that error's variance; NaN if missing.

    Under a `Family` they are instead the mean and the variance of the value's linear predictor.
    """

    error: Array
    variance: Array

    @classmethod
    def of(cls, solved: Array, diagonal: Array, spread: Array) -> "LeaveOneOut":
        """From C⁻¹r, the diagonal of C⁻¹, and C⁻¹Z times a root of the covariance of β."""
        # A value that alone determines a coefficient cannot be predicted from the others.
        least = np.finfo(float).eps * diagonal
        variance = 1 / np.maximum(diagonal - np.sum(spread**2, axis=-1), least)
        return cls(solved * variance, variance)

    def checks(self, values: Array, transform: Transform) -> "Checks":
        """From the model's scale to that of the values."""
        score, error, variance = self.error / np.sqrt(self.variance), self.error, self.variance
        log_density = transform.log_slope(values) - (np.log(2 * np.pi * variance) + score**2) / 2
        if transform is not IDENTITY:
            mean, variance, _ = transform.moments(
                transform.forward(values) - error, variance, np.zeros(())
            )
            error = values - mean
        return Checks(error, variance, score, log_density)


class Checks(NamedTuple):
    """Leave-one-out in the data's units. ``score`` is standard normal if the model is right."""

    error: Array
    variance: Array
    score: Array
    log_density: Array

    def named(self) -> dict[str, Array]:
        sd, pit = np.sqrt(self.variance), special.ndtr(self.score)
        return {"error": self.error, "sd": sd, "pit": pit, "log_density": self.log_density}

    def mixed(self, weights: Array) -> dict[str, Array]:
        """`named` for a mixture over the first axis."""
        error = np.sum(weights * self.error, axis=0)
        return {
            "error": error,
            "sd": np.sqrt(np.sum(weights * (self.variance + (self.error - error) ** 2), axis=0)),
            "pit": np.sum(weights * special.ndtr(self.score), axis=0),
            "log_density": special.logsumexp(self.log_density, axis=0, b=weights),
        }


def family_checks(link: Link, errors: LeaveOneOut, values: Array) -> Checks:
    """The scores are randomised quantile residuals (Dunn and Smyth, 1996)."""
    centre, variance = (np.nan_to_num(part) for part in errors)
    mixture = link.observations(centre[None], np.sqrt(variance)[None])
    mean, *parts = link.moments(centre, variance, np.zeros(()))
    with np.errstate(over="ignore"):  # a value that no other tells of has a boundless predictor
        pit = mixture.pit(np.where(np.isnan(values), 0.0, values)).clip(1e-15, 1 - 1e-15)
        log_density = mixture.log_density(values)
    gap = 0 * values
    return Checks(values - mean, sum(parts) + gap, special.ndtri(pit) + gap, log_density)
