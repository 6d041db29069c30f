"""The public `Warp`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmr.common.checks import as_floats, as_locations, as_share
from bayesmr.common.ranges import POSITIVE
from bayesmr.common.types import Array
from bayesmr.geometry.points import require_volume
from bayesmr.taper import flow, spline
from bayesmr.taper.neighbors import unevenness


class Warp:
    """A one-to-one map φ of the plane that spreads some locations evenly over their bounding box.

    It maximises Σ log det Dφ(xₖ) minus a penalty on the complex dilatation μ, which keeps small
    circles round. Outside the box it follows the nearest point of the edge. Where warping would
    not make the neighbour counts more even, it is the identity.

    Every method takes a `strength` from 0, the identity, to 1. Each strength is one-to-one.

    Parameters
    ----------
    X : array_like, shape (n, 2)
    penalty : float, optional
        The weight, for each point, of the mean of |μ|² / (1 − |μ|²). The default is the largest of
        0.9, 0.3 and 0.1 that makes the neighbour counts nearly as even as any of them does.

    References
    ----------
    Anderes, Huser, Nychka and Coram (2013), "Nonstationary positive definite tapering on the
    plane".

    Examples
    --------
    >>> X = np.random.default_rng(0).random((400, 2)) ** 2  # crowded into one corner
    >>> even, plain = (bmr.Taper(X, 20, warp=warp) for warp in (bmr.Warp(X), False))
    >>> bool(even.neighbor_counts().std() < plain.neighbor_counts().std())
    True
    """

    def __init__(self, X: Any, penalty: float | None = None) -> None:
        points = as_locations("X", X)
        if points.shape[1] != 2:
            raise ValueError(f"A warp needs X in two dimensions, got {points.shape[1]}.")
        require_volume(points)
        self._origin, self._scale = points.min(axis=0), np.ptp(points, axis=0).max()
        self._sides = np.ptp(points, axis=0) / self._scale
        # Rounded, so that a change of units does not steer the optimiser another way.
        unit, sides = np.round((points - self._origin) / self._scale, 7), np.round(self._sides, 7)
        if penalty is None:
            penalty, stages = flow.choose_penalty(unit, sides)
        else:
            POSITIVE.check("penalty", as_floats("penalty", penalty))
            stages = flow.fit_stages(unit, sides, penalty)
        if stages and unevenness(flow.move(stages, unit)) > unevenness(unit):
            stages = []
        self._penalty, stretch = float(penalty), self._sides / sides
        self.stages = [spline.Stage(c * stretch[:, None, None], h * stretch) for c, h in stages]

    def record(self) -> dict[str, Any]:
        box = {"origin": self._origin, "scale": self._scale, "sides": self._sides}
        return {**box, "penalty": self.penalty, "stages": self.stages}

    @classmethod
    def restored(cls, record: Mapping[str, Any]) -> "Warp":
        """From its `record`, without fitting it again."""
        warp = cls.__new__(cls)
        cls._restore(warp, **record)
        return warp

    def _restore(
        self, origin: Array, scale: float, sides: Array, penalty: float, stages: Any
    ) -> None:
        self._origin, self._scale, self._sides, self._penalty = origin, scale, sides, penalty
        self.stages = [spline.Stage(*stage) for stage in stages]

    def __repr__(self) -> str:
        return f"Warp(penalty={self.penalty}, stages={len(self.stages)})"

    @property
    def penalty(self) -> float:
        """As given or as chosen."""
        return self._penalty

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner of the box, (2, 2)."""
        return np.array([self._origin, self._origin + self._scale * self._sides])

    def __call__(self, X: Any, strength: float = 1.0) -> Array:
        """φ(X), (n, 2)."""
        return self.move(as_locations("X", X, 2), as_share("strength", strength))

    def inverse(self, X: Any, strength: float = 1.0) -> Array:
        """The points that φ maps to X."""
        points, strength = as_locations("X", X, 2), as_share("strength", strength)
        moved = (inside := self._clamp(points)).copy()
        for stage in reversed(self.stages):
            spline.retreat(stage, strength, self._sides, moved)
        return points + self._scale * (moved - inside)

    def jacobian(self, X: Any, strength: float = 1.0) -> Array:
        """Dφ, (n, 2, 2). Its determinant is the points' density over the box's mean density."""
        points = as_locations("X", X, 2)
        tangents = flow.identity_tangents(len(points))
        self.move(points, as_share("strength", strength), tangents)
        return np.where(self.beyond(points)[:, None], np.eye(2), tangents[..., :2])

    def dilatation(self, X: Any, strength: float = 1.0) -> Array:
        """The complex μ. A small circle's image has the axis ratio (1 + |μ|) / (1 − |μ|)."""
        (a, b), (c, d) = self.jacobian(X, strength).transpose(1, 2, 0)
        return (a - d + 1j * (c + b)) / (a + d + 1j * (c - b))

    def _clamp(self, points: Array) -> Array:
        return np.clip((points - self._origin) / self._scale, 0, self._sides)

    def beyond(self, points: Array) -> Array:
        """For each coordinate, whether it lies outside the box."""
        return np.abs((points - self._origin) / self._scale - self._clamp(points)) > 1e-9

    def move(self, points: Array, strength: float, tangents: Array | None = None) -> Array:
        inside = self._clamp(points)
        return points + self._scale * (flow.move(self.stages, inside, strength, tangents) - inside)

    def velocity(self, points: Array, strength: float) -> Array:
        """The derivative of φ in the strength."""
        tangents = flow.identity_tangents(len(points))
        self.move(points, strength, tangents)
        return self._scale * tangents[..., 2]
