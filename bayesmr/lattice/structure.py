"""The public `Lattice`."""

from collections.abc import Collection
from typing import Any

import numpy as np

from bayesmr.common.checks import as_count, as_floats
from bayesmr.common.types import Array
from bayesmr.geometry.points import require_volume
from bayesmr.lattice.detail import Detailed, detail_for, is_crowded
from bayesmr.lattice.resolution import above_detail, affordable_grids, choose_resolution


class Lattice(Detailed):
    """A multiresolution lattice: the field σ Σₗ √αₗ gₗ(x), in one, two or three dimensions.

    Each level gₗ is a sum of Wendland basis functions on a regular grid, with half the spacing of
    the level before. Its coefficients follow a spatial autoregression with the parameter κ.

    Parameters
    ----------
    X : array_like, shape (n, d)
        Locations, with every axis in the same unit. The lattice covers their bounding box, so
        include any far-off points where you will predict.
    nodes : int, optional
        Nodes of the coarsest level along the box's longest side. Its spacing should be near the
        longest range that matters.
    levels : int, optional
        The number of levels. Variation finer than about two spacings of the last counts as noise.
        By default, `nodes` and `levels` give most locations a finest cell of their own. With
        neither given, places where the locations crowd together get further, finer levels.
    buffer : int
        Extra nodes beyond each edge, on every level. They keep edge effects away from the data.
    normalize : bool
        Give each level the variance 1 everywhere, so that σ is the field's standard deviation.
    per_level : collection of {"alpha", "kappa"}
        What `fit` estimates separately for each level. By default the levels share κ, and α
        follows from a smoothness ν as αₗ ∝ 2^(−2νl).
    anisotropic : bool
        In two dimensions, add the parameter ``anisotropy``, reported as a ratio and an angle.
    nonstationary : bool, collection or dict
        Let "kappa", "sigma", "alpha" or "anisotropy" vary in space; True means all that apply. Each
        gains a parameter ``{name}_slopes``, on a few smooth waves. In a dict, each value is True
        or covariate surfaces: functions of points, or DataArrays. `fit` takes this option too.
    periodic : sequence of float or None
        Each axis's period, such as ``(360, None)`` for a cylinder.
    projection : "auto", CRS or Projection, optional
        X is longitude and latitude, here and wherever points are given later. They are projected,
        and every length is then in kilometres.

    Attributes
    ----------
    nodes, levels, buffer, normalize, per_level, anisotropic, periodic
        As given or as chosen.

    Raises
    ------
    ValueError
        If the locations are not finite or are collinear, or the lattice cannot fit in memory.

    References
    ----------
    Nychka, Bandyopadhyay, Hammerling, Lindgren and Sain (2015), "A multi-resolution Gaussian
    process model for the analysis of large spatial data sets".

    Examples
    --------
    >>> lattice = bmr.Lattice([[0, 0], [1, 1]], nodes=5, levels=2)
    >>> lattice.covariance([[0.5, 0.5]], sigma=2, kappa=1, nu=0.5).round(6)  # sigma squared
    array([[4.]])
    """

    nodes: int
    buffer: int
    periodic: tuple[float | None, ...]

    def __init__(
        self,
        X: Any,
        nodes: int | None = None,
        levels: int | None = None,
        *,
        buffer: int = 5,
        normalize: bool = True,
        per_level: Collection[str] = (),
        anisotropic: bool = False,
        nonstationary: Any = False,
        periodic: Any = None,
        projection: Any = None,
    ) -> None:
        points = self._start(X, projection)
        require_volume(points)
        if anisotropic and self.dim != 2:
            raise ValueError(f"anisotropic needs X in two dimensions, got {self.dim}.")
        periods = _as_periods(periodic, self.dim)
        nodes = None if nodes is None else as_count("nodes", nodes, 2)
        levels = None if levels is None else as_count("levels", levels)
        whole = np.array(
            [
                self.bounds[0],
                np.where(np.isfinite(periods), self.bounds[0] + periods, self.bounds[1]),
            ]
        )
        chosen = nodes is None and levels is None
        nodes, levels = choose_resolution(points, whole, nodes, levels)
        self._set(nodes=nodes, buffer=as_count("buffer", buffer, 0), anisotropic=bool(anisotropic))
        self._set(periodic=tuple(float(p) if np.isfinite(p) else None for p in periods))
        mesh = affordable_grids(self.bounds, periods, nodes, levels, self.buffer)
        self._finish(mesh, normalize, per_level, nonstationary)
        usual = self.normalize and not (self.nonstationary or "alpha" in self.per_level)
        if chosen and usual and not any(self.periodic) and is_crowded(points, mesh.spacings[-1]):
            nodes, levels, spared = above_detail(self.bounds, nodes, levels)
            mesh = affordable_grids(self.bounds, periods, nodes, levels, self.buffer)
            self._finish(mesh, normalize, per_level, nonstationary)
            self._set(nodes=nodes, splines=detail_for(points, mesh.spacings[-1], spared))

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic}" if any(self.periodic) else ""
        size = f"nodes={self.nodes}, levels={self.levels}, buffer={self.buffer}"
        return f"Lattice({size}, {self._settings()}{periodic})"

    def linear_terms(self, points: Array) -> tuple[Array, tuple[str, ...]]:
        """A slope along a periodic axis would have a seam."""
        straight = [axis for axis, period in enumerate(self.periodic) if period is None]
        return points[:, straight], tuple(self.frame.names[axis] for axis in straight)

    def part(self, centre: Array) -> "Lattice | None":
        if self.splines or self.nonstationary or self.raw or any(self.periodic) or self.nodes < 5:
            return None
        lower, upper = self.bounds
        sides = (upper - lower) * (intervals := self.nodes // 2) / (self.nodes - 1)
        corner = np.clip(centre - sides / 2, lower, upper - sides)
        return Lattice(
            [corner, corner + sides], intervals + 1, self.levels, buffer=self.buffer,
            normalize=self.normalize, per_level=self.per_level, anisotropic=self.anisotropic,
        )  # fmt: skip

    @property
    def refinement(self) -> str:
        if self.splines is not None:
            return "Try bmr.Model, or --model auto, which has more levels."
        nodes, levels = self.nodes, self.levels + 1
        return (
            f"Try Lattice(X, nodes={nodes}, levels={levels}), or --nodes {nodes} --levels {levels}."
        )


def _as_periods(periodic: Any, dim: int) -> Array:
    """Infinity where an axis is straight."""
    given = [None] * dim if periodic is None else np.ravel(np.array(periodic, object))
    periods = as_floats("periodic", [np.inf if period is None else period for period in given])
    flags = any(isinstance(period, bool) for period in given)
    if periods.shape != (dim,) or not np.all(periods > 0) or flags:
        raise ValueError(
            f"periodic must give a positive period or None for {dim} axes, got {periodic!r}."
        )
    return periods
