"""The Sampson–Guttorp model: a covariance that is isotropic in a deformed plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial, special
from scipy.spatial.distance import cdist

from bayesmr.common.checks import as_count, as_locations, as_response
from bayesmr.common.lazy import lazy
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.gaussian.dense import score
from bayesmr.geometry.points import evenly_spaced, grid_points, require_volume
from bayesmr.geometry.splines import plate_kernel, principal_warps
from bayesmr.spacetime import pictures
from bayesmr.stationary import matern

_LEAST_KNOTS, _FOLD_GRID, _MOST_FOLD_DRAWS = 4, 50, 400


class Warps:
    """Thin-plate splines on knots spread among the stations, in units of the box's longest side.

    Independent normal multiples of them have a log-density proportional to the bending energy.
    They have no affine part at the stations, which pins the plane's shift and turn.
    """

    def __init__(self, points: Array, knots: int) -> None:
        require_volume(points)
        self.centre, self.side = points.mean(axis=0), np.ptp(points, axis=0).max()
        unit, count = self.unit(points), as_count("knots", knots, _LEAST_KNOTS)
        distinct = np.unique(unit, axis=0)
        if len(distinct) < _LEAST_KNOTS:
            raise ValueError(f"Too few points: {_LEAST_KNOTS} distinct stations are needed.")
        chosen = [int(np.linalg.norm(distinct, axis=1).argmax())]
        while len(chosen) < min(count, len(distinct)):
            chosen.append(int(cdist(distinct, distinct[chosen]).min(axis=1).argmax()))
        self._knots = distinct[chosen]
        softness, directions = principal_warps(self._knots)
        weights, linear = directions / np.sqrt(softness), _affine(unit)
        values = plate_kernel(unit, self._knots) @ weights
        slopes = np.linalg.lstsq(linear, values)[0]
        _, sizes, turn = np.linalg.svd(values - linear @ slopes, full_matrices=False)
        turn = turn.T * np.sqrt(len(points) / np.sum(sizes**2))  # a mean variance of one
        self._weights, self._slopes = weights @ turn, slopes @ turn

    def unit(self, points: Array) -> Array:
        return (points - self.centre) / self.side

    def __call__(self, points: Array) -> Array:
        """(n, warps), the smoothest first."""
        unit = self.unit(points)
        return plate_kernel(unit, self._knots) @ self._weights - _affine(unit) @ self._slopes


def _affine(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


def stations_covariance(plane: Array, sd: Array, noise: Array, nu: float) -> Array:
    """``plane`` is in units of the length scale."""
    field = np.outer(sd, sd) * matern.correlation(cdist(plane, plane), nu)
    return field + noise**2 * np.eye(len(sd))


def log_density_and_gradient(
    y: Array, nu: float, plane: Array, sd: Array, noise: Array
) -> tuple[float, list[Array]]:
    distance, covariance = cdist(plane, plane), stations_covariance(plane, sd, noise, nu)
    terms, gradient = score(covariance, y)
    pull = gradient * np.outer(sd, sd) * matern.log_scale_slope(distance, nu)
    pull /= np.where(distance > 0, distance, 1.0) ** 2
    by_sd = 2 * (np.sum(gradient * covariance, axis=1) - noise**2 * gradient.diagonal()) / sd
    by_plane = 2 * (pull @ plane - pull.sum(axis=1)[:, None] * plane)
    return terms.sum(), [by_plane, by_sd, 2 * noise * np.trace(gradient)]


@dataclass(frozen=True, eq=False, repr=False)
class Deformation(Result):
    """The result of `deformation`.

    Attributes
    ----------
    idata : InferenceData
        For ArviZ. ``d_plane`` and ``sd`` are the stations' positions and standard deviations.
    points : ndarray, shape (n, 2)
        The stations.
    """

    idata: Any
    points: Array
    _warps: Warps
    _nu: float
    _table: pd.DataFrame
    _picture = pictures.d_plane

    @property
    def heading(self) -> str:
        return (
            f"Deformation of {len(self.points)} stations: the plane folds with probability "
            f"{self.fold_probability:.2f}"
        )

    def summary(self) -> pd.DataFrame:
        """The scalar parameters' posterior, with ``r_hat`` and ``ess_bulk``."""
        return self._table.copy()

    def _draws(self, name: str, count: int | None = None) -> Array:
        values = self.idata["posterior"][name].values
        values = values.reshape(-1, *values.shape[2:])
        return values if count is None else values[evenly_spaced(len(values), count)]

    def d_plane(self, X: Any = None, draws: int | None = None) -> Array:
        """Posterior draws of where points lie in the D-plane, (draws, n, 2), in the units of X."""
        points, warps = self.points if X is None else as_locations("X", X, 2), self._warps
        count = None if draws is None else as_count("draws", draws)
        moved = warps.unit(points) @ self._draws("stretch", count)
        return warps.centre + warps.side * (moved + warps(points) @ self._draws("warps", count))

    def folded(self, X: Any) -> Array:
        """At each point, whether each of up to 400 draws reverses the plane there, (draws, n)."""
        points, step = as_locations("X", X, 2), 1e-5 * self._warps.side
        here, east, north = (
            self.d_plane(points + shift, _MOST_FOLD_DRAWS) for shift in step * np.eye(3, 2, -1)
        )
        return np.linalg.det(np.stack([east - here, north - here], axis=-1)) <= 0

    @lazy
    def region(self) -> Array:
        """The stations, and a grid within their convex hull."""
        axes = np.linspace(self.points.min(axis=0), self.points.max(axis=0), _FOLD_GRID).T
        grid = grid_points(list(axes))
        return np.vstack([self.points, grid[spatial.Delaunay(self.points).find_simplex(grid) >= 0]])

    @lazy
    def fold_probability(self) -> float:
        """That the map folds somewhere among the stations. Folds make distant places neighbours."""
        return float(self.folded(self.region).any(axis=1).mean())

    def _covariances(self, count: int) -> list[Array]:
        draws = (self._draws(name, count) for name in ("d_plane", "ls", "sd", "noise"))
        return [
            stations_covariance(plane / ls, sd, noise, self._nu)
            for plane, ls, sd, noise in zip(*draws, strict=True)
        ]

    def covariance(self, *, posterior_draws: int = 100) -> Array:
        """The posterior mean covariance of the stations, noise included, (n, n)."""
        return np.mean(self._covariances(as_count("posterior_draws", posterior_draws)), axis=0)

    def log_density(self, y: Any, *, posterior_draws: int = 100) -> Array:
        """The predictive log-density of each new replicate at the stations. NaN is missing."""
        rows = np.atleast_2d(as_response("y", y, len(self.points)))
        covariances = self._covariances(as_count("posterior_draws", posterior_draws))
        terms = [score(covariance, rows).terms for covariance in covariances]
        return special.logsumexp(terms, axis=0) - np.log(len(terms))
