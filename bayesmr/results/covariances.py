"""The methods of a `Fit` that describe its main field's covariance."""

from typing import TYPE_CHECKING, Any, cast

import xarray as xr

from bayesmr.common.lazy import lazy
from bayesmr.common.threads import limited_blas
from bayesmr.common.types import Array
from bayesmr.geometry.points import spread
from bayesmr.inference.estimate import sampled_params
from bayesmr.model.structure import SpatialTerm
from bayesmr.results import dependence, resampling
from bayesmr.results.dependence import NO_FIELD, Member
from bayesmr.results.predictions import Predictions

if TYPE_CHECKING:
    from bayesmr.results.result import Fit

_BAND_DRAWS, _BAND_REFITS = 200, 40


class Covariances(Predictions):
    @property
    def field(self) -> SpatialTerm:
        """The main field, for the methods that make no sense without one."""
        if self.additive.field is None:
            raise ValueError(NO_FIELD)
        return self.additive.field

    def covariance(self, X1: Any, X2: Any = None) -> Array:
        """The field's dense covariance at `params`, without noise, (n1, n2)."""
        with limited_blas(self._workers.cores):
            return self.field.checked_covariance(X1, X2, self.estimated)

    def correlation(
        self,
        distances: Any = None,
        *,
        origin: Any = None,
        direction: Any = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """The field's ``correlation`` along a line, with a pointwise band, ``lower`` to ``upper``.

        The band is from the posterior, or from the normal approximation to the estimator. Where
        a root was learned, it includes 40 refits of it to resampled replicates.

        Parameters
        ----------
        distances : array_like
            The default is 101 steps up to half of the bounding box's longest side.
        origin, direction : array_like, shape (d,)
            The defaults are the box's centre and its longest side.
        level : float
            The band's probability.
        """
        line = dependence.Line(self.structure, distances, origin, direction)
        return line.correlation(self.members, level, self._workers)

    def covariance_maps(
        self, origins: Any = None, axes: Any = 100, *, level: float = 0.95
    ) -> xr.Dataset:
        """The field's ``sd`` on a grid, and its ``correlation`` with each of some points.

        Each has a pointwise band as in `correlation`: ``sd_lower``, ``sd_upper`` and so on.

        Parameters
        ----------
        origins : array_like, shape (k, d)
            The default is up to four observed locations, spread over the region.
        axes : int, or one vector for each coordinate
            As for `predict_grid`.
        level : float
        """
        if origins is None:
            origins = self.structure.frame.to_user(spread(self.data.points[self.data.present]))
        maps = dependence.Maps(self.structure, origins, axes)
        return maps.summarize(self.members, level, self._workers)

    def local_parameters(self, axes: Any = 100, *, level: float = 0.95) -> xr.Dataset:
        """A lattice's local ``range`` and ``sd`` on a grid, and any ``ratio`` and ``angle``.

        Each has a pointwise band, ``range_lower`` to ``range_upper`` and so on. The range is about
        where a level's correlation is 0.14, averaged over the levels by their weights.
        """
        return dependence.local(self.structure, axes, self.members, level, self._workers)

    @lazy
    def members(self) -> list[Member]:
        """The covariance at the estimate, and then at draws that show its uncertainty."""
        model = self.additive
        if not model.learning.happened:
            others = [
                Member(self.field, params)
                for params in sampled_params(model, self._given, _BAND_DRAWS)
            ]
        else:
            samples = sampled_params(model, self._given, _BAND_REFITS)
            others = resampling.relearn(cast("Fit", self), samples, _BAND_REFITS)
        return [Member(self.field, self.estimated), *others]
