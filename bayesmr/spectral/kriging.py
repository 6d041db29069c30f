"""Ordinary kriging with a spectral model's covariance."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import spatial

from bayesmr.common.checks import as_finite, as_locations, as_response
from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.gridded import Gridded
from bayesmr.common.ranges import NON_NEGATIVE
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points
from bayesmr.stationary.kriging import universal

_MOST_AT_ONCE, _NEIGHBORS, _MOST_LOCAL = 2000, 100, 700
_TARGETS_AT_ONCE = 4000


class Kriges(ABC):
    @abstractmethod
    def between(self, first: Array, second: Array) -> Array:
        """The covariance of two sets of points."""

    @abstractmethod
    def variance_at(self, points: Array) -> Array: ...

    def lengths(self, dim: int) -> Array:
        """Along each axis, steps over which the correlation falls about equally."""
        return np.ones(dim)

    def krige(self, X: Any, y: Any, X_new: Any, *, noise: float = 0.0) -> xr.Dataset:
        """Predict with this covariance and an unknown constant mean.

        Beyond 2,000 values, each point uses at least its 100 nearest. The standard errors are exact
        for that predictor, and take the parameters as known.

        Parameters
        ----------
        X, X_new : array_like, shape (n, d) and (n_new, d)
            For a space-time model, the first column is the time.
        y : array_like, shape (n,)
            NaN is missing.
        noise : float
            The standard deviation of the values' independent errors.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd`` and ``sd_obs``, which adds the noise, along ``point``.
        """
        points = as_locations("X", X)
        targets, values = (
            as_locations("X_new", X_new, points.shape[1]),
            as_response("y", y, len(points)),
        )
        NON_NEGATIVE.check("noise", as_finite("noise", noise))
        if values.ndim > 1:
            raise ValueError(
                f"y must have one value for each row of X, got the shape {values.shape}."
            )
        points, values = points[~np.isnan(values)], values[~np.isnan(values)]
        mean, variance = np.empty(len(targets)), np.array(self.variance_at(targets))
        lengths = self.lengths(points.shape[1])
        for new, old in _neighborhoods(points / lengths, targets / lengths):
            among = self.between(points[old], points[old]) + noise**2 * np.eye(old.size)
            ones = np.ones((old.size, 1)), np.ones((new.size, 1))
            try:
                found = universal(among, self.between(targets[new], points[old]), *ones)
            except NotPositiveDefiniteError:
                raise NotPositiveDefiniteError(
                    "Some values are so close that this smooth covariance cannot tell them apart. "
                    "Give a small positive noise, or fit one with nugget=True."
                ) from None
            mean[new], variance[new] = found.weights @ values[old], variance[new] + found.change
        sd, sd_obs = np.sqrt(variance.clip(0)), np.sqrt(variance.clip(0) + noise**2)
        return xr.Dataset(
            {"mean": ("point", mean), "sd": ("point", sd), "sd_obs": ("point", sd_obs)}
        )


def _neighborhoods(points: Array, targets: Array) -> Iterator[tuple[Array, Array]]:
    """Groups of targets, halved until the values near any of them are few enough."""
    tree, groups = spatial.KDTree(points), [np.arange(len(targets))]
    while groups:
        if (new := groups.pop()).size <= _TARGETS_AT_ONCE:
            if len(points) <= _MOST_AT_ONCE:
                yield new, np.arange(len(points))
                continue
            if (old := np.unique(tree.query(targets[new], _NEIGHBORS)[1])).size <= _MOST_LOCAL:
                yield new, old
                continue
        along = targets[new, np.ptp(targets[new], axis=0).argmax()]
        groups += np.array_split(new[np.argsort(along, kind="stable")], 2)


def krige_grid(model: Kriges, grid: Gridded, noise: float, X_new: Any) -> xr.Dataset:
    """From a fitted grid, whose first cell is the origin, to new points or to its own cells."""
    shape = grid.values.shape
    cells = grid_points([step * np.arange(n) for step, n in zip(grid.spacing, shape, strict=True)])
    found = model.krige(cells, grid.values.ravel(), cells if X_new is None else X_new, noise=noise)
    if X_new is not None:
        return found
    dims = [f"dim_{axis}" for axis in range(len(shape))]
    return xr.Dataset({name: (dims, v.values.reshape(shape)) for name, v in found.items()})
