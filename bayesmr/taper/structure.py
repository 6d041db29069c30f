"""The public `Taper`."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayesmr.common.checks import as_count, as_share, one_of
from bayesmr.common.ranges import POSITIVE, Rule, check_constants
from bayesmr.common.types import Array
from bayesmr.geometry.points import require_volume
from bayesmr.model.data import Data
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure
from bayesmr.taper.covariance import OPTIONAL, TaperedMatern
from bayesmr.taper.neighbors import (
    bandwidth_for,
    counts,
    distances_within,
    require_affordable,
    unevenness,
)
from bayesmr.taper.shapes import SHAPES, Shape
from bayesmr.taper.warp import Warp

_NEIGHBORS, _NU = 60, 0.5


class Taper(Structure):
    """The taper T(s, t) = w(‖φ(s) − φ(t)‖ / bandwidth), which makes a Matérn covariance sparse.

    With a warp φ, neighbourhoods are small where locations are dense and large where they are few.

    Parameters
    ----------
    X : array_like, shape (n, d)
        The locations, with every axis in the same unit.
    neighbors : int, default 60
        How many locations, itself included, lie within the bandwidth of a location. More is more
        accurate and slower.
    rule : {"median", "at_least", "at_most"} or float
        Where that count holds: typically, as a least, as a most, or as a least for this share.
    at : array_like, shape (m, d), optional
        Apply the rule at these points, such as prediction points, and not at `X`.
    bandwidth : float, optional
        In place of `neighbors`. It is a distance after warping.
    max_bandwidth : float, optional
        The largest that a model may use, which fixes the pattern. The default is `bandwidth`.
    kind : {"wendland2", "wendland1", "wendland0", "spherical"}
        The function w. It should be smoother than the Matérn: the first suits ν below 2.5, the
        second below 1.5, and the others up to 0.5.
    warp : bool or Warp
        In two dimensions, whether to warp.
    strength : float, optional
        Of the warp, from 0 to 1. The default is 1, or less if that makes the counts more even.
    projection : "auto", CRS or Projection, optional
        X is longitude and latitude, here and wherever points are given later. They are projected,
        and every length is then in kilometres.

    Attributes
    ----------
    bandwidth, max_bandwidth, kind, strength
        As given or as chosen.
    warp : Warp or None

    Notes
    -----
    `fit` estimates ``sigma``, ``ls`` and ``noise``, with ``nu`` at 0.5 unless it is fixed at
    another value. It takes these further options for a taper.

    estimate : collection of {"nu", "bandwidth", "strength"}
        Estimate these too. Giving one a prior does the same.
    two_taper : bool
        For "ml": the two-taper likelihood, which estimates the untapered Matérn without bias.

    References
    ----------
    Anderes, Huser, Nychka and Coram (2013), "Nonstationary positive definite tapering on the
    plane".

    Examples
    --------
    >>> X = bmr.datasets.rainfall()[["x", "y"]]
    >>> int(np.median(bmr.Taper(X, neighbors=40).neighbor_counts()))
    40
    """

    bandwidth: float
    max_bandwidth: float
    kind: str
    strength: float
    warp: Warp | None
    sites: Array

    def __init__(
        self,
        X: Any,
        neighbors: int | None = None,
        *,
        rule: str | float = "median",
        at: Any = None,
        bandwidth: float | None = None,
        max_bandwidth: float | None = None,
        kind: str = "wendland2",
        warp: bool | Warp = False,
        strength: float | None = None,
        projection: Any = None,
    ) -> None:
        points = self._start(X, projection)
        require_volume(points)
        if bandwidth is not None and (neighbors is not None or at is not None or rule != "median"):
            raise ValueError("Give bandwidth, or neighbors and its rule, not both.")
        neighbors = _NEIGHBORS if neighbors is None else as_count("neighbors", neighbors, 2)
        self._set(sites=points, kind=one_of("kind", kind, list(SHAPES)))
        self._set(warp=self._as_warp(warp, strength))
        self._set(
            strength=self._evenest(neighbors)
            if strength is None
            else as_share("strength", strength)
        )
        placed = self.place(points, self.strength)
        if bandwidth is None:
            where = placed if at is None else self._placed("at", at)
            bandwidth = bandwidth_for(placed, where, neighbors, rule)
        widths = {
            "bandwidth": bandwidth,
            "max_bandwidth": bandwidth if max_bandwidth is None else max_bandwidth,
        }
        checked = check_constants(dict.fromkeys(widths, Rule(POSITIVE)), widths)
        self._set(**{name: float(value) for name, value in checked.items()})
        if self.max_bandwidth < self.bandwidth:
            raise ValueError(
                f"max_bandwidth must be at least bandwidth={bandwidth}, got {max_bandwidth}."
            )
        require_affordable(tree := KDTree(placed), tree, self.max_bandwidth)

    def _as_warp(self, warp: Any, strength: float | None) -> Warp | None:
        if not isinstance(warp, Warp | bool):
            raise TypeError(f"warp must be True, False or a bmr.Warp, got {type(warp).__name__}.")
        if warp and self.dim != 2:
            raise ValueError(f"A warp needs X in two dimensions, got {self.dim}.")
        _require_warp(bool(strength), warp)
        return warp if isinstance(warp, Warp) else Warp(self.sites) if warp else None

    def _evenest(self, neighbors: int) -> float:
        """The full strength, falling back towards the identity if that is more even."""
        if self.warp is None:
            return 0.0
        plain = unevenness(self.sites, neighbors)
        helpful = (
            s for s in (1.0, 0.5, 0.25) if unevenness(self.place(self.sites, s), neighbors) <= plain
        )
        return next(helpful, 0.0)

    def __repr__(self) -> str:
        warp = "" if self.warp is None else f", warp={self.warp!r}, strength={self.strength}"
        return f"Taper(bandwidth={self.bandwidth:.6g}, kind={self.kind!r}{warp})"

    def matrix(self, X1: Any, X2: Any = None) -> sparse.csr_array:
        """The sparse taper correlation, (n1, n2). `X2` defaults to `X1`."""
        first = self._placed("X1", X1)
        second = first if X2 is None else self._placed("X2", X2)
        rows, columns, distance = distances_within(first, second, self.bandwidth)
        entries = self.profile(distance / self.bandwidth), (rows, columns)
        return sparse.csr_array(entries, (len(first), len(second)))

    def neighbor_counts(self, at: Any = None) -> Array:
        """How many of the locations lie within the bandwidth of each, or of each of `at`."""
        placed = self.place(self.sites, self.strength)
        where = placed if at is None else self._placed("at", at)
        return counts(placed, where, self.bandwidth)

    @property
    def profile(self) -> Shape:
        return SHAPES[self.kind]

    def place(self, points: Array, strength: float) -> Array:
        return points if self.warp is None else self.warp.move(points, strength)

    def _placed(self, name: str, X: Any) -> Array:
        """A user's points, checked and warped at the taper's own strength."""
        return self.place(self.frame.locations(name, X), self.strength)

    def velocity(self, points: Array, strength: float) -> Array:
        return np.zeros(points.shape) if self.warp is None else self.warp.velocity(points, strength)

    def tapered(self, free: Collection[str], strength: Any) -> TaperedMatern:
        strength = self.strength if strength is None or "strength" in free else strength
        warps = as_share("strength", np.asarray(strength).tolist()) > 0
        _require_warp(warps or "strength" in free, self.warp)
        return TaperedMatern(self, free, float(strength))

    def field(self, data: Data, settings: Settings, rng: np.random.Generator) -> TaperedMatern:
        options = dict(settings.options)
        asked, two_taper = options.pop("estimate", ()), options.pop("two_taper", False)
        if options:
            raise TypeError(
                f"Unknown option {next(iter(options))!r}: a Taper takes estimate, two_taper."
            )
        free = {
            one_of("estimate", n, OPTIONAL) for n in ([asked] if isinstance(asked, str) else asked)
        }
        if both := free & set(settings.fixed):
            raise ValueError(f"{both.pop()} is in both fixed and estimate: choose one.")
        free |= set(settings.priors) & set(OPTIONAL)
        if two_taper and (settings.method != "ml" or free - {"nu"}):
            raise ValueError(
                "two_taper is for method='ml', with a constant bandwidth and strength."
            )
        usual = {"nu": _NU, "bandwidth": self.bandwidth, "strength": self.strength}
        fixed = {**{name: v for name, v in usual.items() if name not in free}, **settings.fixed}
        field = self.tapered(free, fixed.get("strength")).changed(
            held=fixed, engine=settings.engine
        )
        return field.changed(objective=field.changed(two_taper=True)) if two_taper else field


def _require_warp(needed: bool, warp: bool | Warp | None) -> None:
    if needed and not warp:
        raise ValueError("strength needs a warped taper: use Taper(X, warp=True).")
