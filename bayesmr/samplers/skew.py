"""Coordinates in which a posterior's margins are nearly symmetric, for a proposal to work in.

The log of a range or of a noise often has a cliff on one side and its prior's long tail on the
other, which a few Student t components cannot follow.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array
from bayesmr.samplers.proposal import Corrected, Proposal

_TRIED = np.linspace(-0.9, 0.9, 19)[:, None, None]
_PRIOR_SD = 0.3


@dataclass(frozen=True, eq=False)
class Skew:
    """On each axis, Yeo and Johnson's transform with the power 1 + ``bend``."""

    centre: Array
    scale: Array
    bend: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        """The new coordinates, and the log of each one's slope."""
        side, log = np.sign(z := (points - self.centre) / self.scale), np.log1p(np.abs(z))
        power = 1 + self.bend * side
        return self.centre + self.scale * side * np.expm1(power * log) / power, (power - 1) * log

    def inverse(self, points: Array) -> Array:
        power = 1 + self.bend * (side := np.sign(u := (points - self.centre) / self.scale))
        return self.centre + self.scale * side * np.expm1(np.log1p(power * np.abs(u)) / power)

    def refit(self, points: Array, weights: Array) -> "Skew":
        """The most probable bends if each margin is normal after its own."""
        kept = weights > 1e-9
        moved, slopes = replace(self, bend=_TRIED).forward(points[kept])
        weights = weights[kept] / weights[kept].sum()
        spread = weights @ (moved - (weights @ moved)[:, None]) ** 2 + 1e-6 * self.scale**2
        fit = (weights @ slopes - np.log(spread) / 2) / (weights @ weights)
        best = np.argmax(fit - (_TRIED[:, 0] / _PRIOR_SD) ** 2 / 2, axis=0)
        return replace(self, bend=_TRIED[best, 0, 0])


class Skewed(NamedTuple):
    """A proposal that was made in those coordinates."""

    inner: Proposal | Corrected
    skew: Skew

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.skew.inverse(self.inner.draw(rng, count))

    def logpdf(self, points: Array) -> Array:
        moved, slopes = self.skew.forward(points)
        return self.inner.logpdf(moved) + slopes.sum(axis=1)

    def corrected(self, points: Array, logp: Array) -> "Skewed":
        """By an interpolant of the posterior's log-density at the points."""
        assert isinstance(self.inner, Proposal)
        moved, slopes = self.skew.forward(points)
        return Skewed(Corrected(self.inner, moved, logp - slopes.sum(axis=1)), self.skew)
