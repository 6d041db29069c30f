"""``trend="by_location"``: a free mean at each location that has values.

Elsewhere the mean is kriged from those, with a linear trend and the covariates that do not change.
That is linear in the means, so it is a row of the design, plus an error of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.errors import UndeterminedError
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.model.design import Design
from bayesmr.model.repeated import dense_sampler
from bayesmr.stationary.estimation import Stationary, fit_stationary
from bayesmr.stationary.kriging import Kriged, universal

MEAN_AT = "mean at location "
_SPARE = 4  # locations beyond the trend's coefficients, for the means' covariance


class LocationMeans:
    """``scales`` are the σ, length scale and nugget of the means' exponential covariance."""

    def __init__(
        self,
        points: Array,
        regressors: Array,
        names: Sequence[str],
        y: Array,
        scales: Sequence[float] | None = None,
    ) -> None:
        """``y`` is without the rough effect of any covariates that change."""
        seen = np.flatnonzero(~np.isnan(y).all(axis=0))
        _, first, site = np.unique(points[seen], axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        rows = seen[first[order]]
        if rows.size < regressors.shape[1] + _SPARE:
            raise UndeterminedError(
                f"Too few points: trend='by_location' needs values at "
                f"{regressors.shape[1] + _SPARE} locations, and has them at {rows.size}."
            )
        self.sites, self._design = points[rows], Design(regressors[rows], names)
        self.names = tuple(f"{MEAN_AT}{row}" for row in rows)
        if scales is None:
            own = np.nanmean(y[:, seen], axis=0)
            means = (np.bincount(site.ravel(), own) / np.bincount(site.ravel()))[order]
            rest = means - self._design.basis @ (self._design.basis.T @ means)
            tiny = 1e-6 * np.nanstd(y)
            scales = tiny, np.ptp(points, axis=0).max(), tiny
            if rest.std() > tiny:  # or else the means were removed already
                fitted = fit_stationary(
                    self.sites, rest[None], np.ones(rows.size), "likelihood", 0.5, False
                )
                scales = fitted.sigma, fitted.ls, fitted.noise
        self.scales = [float(value) for value in scales]
        self._fitted = Stationary(self.scales[0], self.scales[1], 0.5, self.scales[2], None)

    def covariance(self, first: Array, second: Array) -> Array:
        """The nugget belongs to a place, so at a location with values nothing is left over."""
        distance, reach = cdist(first, second), 1e-9 * np.ptp(self.sites, axis=0).max()
        return self._fitted.covariance(distance) + self._fitted.noise**2 * (distance <= reach)

    def at(self, points: Array, regressors: Array) -> tuple[Array, "_Leftover"]:
        """The columns of the design, and what they leave."""
        size = 40.0 * len(points) * len(self.sites)
        require_memory(size, "Kriging the locations' means", "Use fewer points at a time.")
        among, cross = (self.covariance(at, self.sites) for at in (self.sites, points))
        found = universal(among, cross, self._design.basis, regressors @ self._design.to_user)
        same = cross >= among[0, 0]
        new = ~same.any(axis=1, keepdims=True)
        return np.where(new, found.weights, same), _Leftover(self, points, found, new[:, 0])


@dataclass(frozen=True, eq=False)
class _Leftover:
    means: LocationMeans
    points: Array
    kriged: Kriged
    new: Array

    @property
    def variance(self) -> Array:
        sigma, _, nugget = self.means.scales
        return np.maximum(sigma**2 + nugget**2 + self.kriged.change, 0.0) * self.new

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        def covariance() -> Array:
            _, known, doubt = self.kriged
            return (
                self.means.covariance(self.points, self.points) - known @ known.T + doubt @ doubt.T
            )

        return dense_sampler(len(self.points), covariance)(rng, count).T * self.new

    def take(self, index: Array | slice) -> "_Leftover":
        kriged = Kriged(*(part[index] for part in self.kriged))
        return replace(self, points=self.points[index], kriged=kriged, new=self.new[index])
