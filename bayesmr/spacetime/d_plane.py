"""The posterior of a deformation."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import spatial

from bayesmr.common.checks import as_count, as_locations
from bayesmr.common.lazy import lazy
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points
from bayesmr.inference.estimate import sampled_params
from bayesmr.results.result import Fit
from bayesmr.spacetime import pictures
from bayesmr.spacetime.deformed import Deformed

_FOLD_GRID, _MOST_FOLD_DRAWS = 50, 100
_SCALARS = ["ls", "sigma", "noise", "bending", "sd_smooth", "sd_rough"]


@dataclass(frozen=True, eq=False, repr=False)
class Deformation(Result):
    """The result of `deformation`.

    Attributes
    ----------
    idata : InferenceData
        For ArviZ. ``d_plane`` and ``sd`` are the stations' positions and standard deviations.
    points : ndarray, shape (n, 2)
        The stations.

    Examples
    --------
    >>> X = (rng := np.random.default_rng(0)).random((12, 2))
    >>> covariance = bmr.matern(np.linalg.norm(X - X[:, None], axis=2))
    >>> y = rng.multivariate_normal(np.zeros(12), covariance, 40)
    >>> short = {"draws": 20, "tune": 20, "chains": 1, "progressbar": False}
    >>> found = bmr.spacetime.deformation(X, y, knots=4, random_seed=0, **short)
    >>> found.fit.predict([[0.5, 0.5]])["mean"].shape  # one value for each replicate
    (40, 1)
    """

    idata: Any
    points: Array
    _fit: Fit

    _picture = pictures.d_plane

    @property
    def fit(self) -> Fit:
        """It predicts at new sites, and can be checked, reported and saved."""
        return self._fit

    @property
    def heading(self) -> str:
        return f"Deformation of {len(self.points)} stations"

    def summary(self) -> pd.DataFrame:
        """The scalar parameters' posterior, with ``r_hat`` and ``ess_bulk``."""
        return self.fit.summary().loc[_SCALARS, "estimate":"ess_bulk"]

    def _draws(self, count: int) -> list[dict[str, Array]]:
        return sampled_params(self.fit.additive, self.fit.estimate, count)

    def d_plane(self, X: Any = None, draws: int | None = None) -> Array:
        """Posterior draws of where points lie in the D-plane, (draws, n, 2), in the units of X."""
        points = self.points if X is None else as_locations("X", X, 2)
        total = self.idata["posterior"]["ls"].size
        samples = self._draws(total if draws is None else as_count("draws", draws))
        return np.array([cast(Deformed, self.fit.field).d_plane(points, p) for p in samples])

    def folded(self, X: Any) -> Array:
        """At each point, whether each of up to 100 draws reverses the plane there, (draws, n)."""
        points, step = as_locations("X", X, 2), 1e-5 * np.ptp(self.points, axis=0).max()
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
        """That the map folds somewhere among the stations, as a check: by design it is zero."""
        return float(self.folded(self.region).any(axis=1).mean())

    def covariance(self, *, posterior_draws: int = 100) -> Array:
        """The posterior mean covariance of the stations, noise included, (n, n)."""
        field, points, eye = self.fit.field, self.points, np.eye(len(self.points))
        draws = self._draws(as_count("posterior_draws", posterior_draws))
        return np.mean(
            [field.between(points, points, p) + p["noise"] ** 2 * eye for p in draws], axis=0
        )

    def log_density(self, y: Any, *, posterior_draws: int = 100) -> Array:
        """The predictive log-density of each new replicate at the stations. NaN is missing."""
        return self.fit.log_density(y, posterior_draws=posterior_draws)
