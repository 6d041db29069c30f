"""The result of `fit`."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesmr.common.checks import as_count
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Seed
from bayesmr.fitting import dependence, resampling
from bayesmr.fitting.folds import assign_folds
from bayesmr.fitting.predicting import Predicting
from bayesmr.fitting.problem import sampled_params
from bayesmr.fitting.recipe import Member
from bayesmr.fitting.surface import build_surface
from bayesmr.fitting.validation import CrossValidation, validate

_BAND_DRAWS, _BAND_REFITS = 200, 40


class Fit(Predicting):
    """A fitted model. `fit` makes it.

    Where some replicates were set aside to learn the covariance, as for a wavelet's posterior,
    `beta`, `loglik`, `edf` and `leave_one_out` come from the others. Predictions use them all.

    Attributes
    ----------
    method : str
        As given to `fit`.
    """

    def surface(
        self,
        axes: Any = 150,
        covariates: Any = None,
        *,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> xr.Dataset:
        """`predict_grid` by the CF conventions, ready for ``to_netcdf`` and for a GIS.

        It adds the ``distance`` to the nearest observation. A cell with a NaN covariate is NaN.
        Without `covariates`, they are held at their means, and the attribute ``comment`` says so.
        """
        return build_surface(self, axes, covariates, posterior_draws, executor)

    def covariance(self, X1: Any, X2: Any = None) -> Array:
        """The field's dense covariance at `params`, without noise, (n1, n2)."""
        return self._problem.structure._checked_covariance(X1, X2, self._params)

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
        return line.correlation(self._members, level, self._workers)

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
            origins = self.structure._to_user(
                dependence.spread(self._data.points[self._data.present])
            )
        maps = dependence.Maps(self.structure, origins, axes)
        return maps.summarize(self._members, level, self._workers)

    def local_parameters(self, axes: Any = 100, *, level: float = 0.95) -> xr.Dataset:
        """A lattice's local ``range`` and ``sd`` on a grid, and any ``ratio`` and ``angle``.

        Each has a pointwise band, ``range_lower`` to ``range_upper`` and so on. The range is about
        where a level's correlation is 0.14, averaged over the levels by their weights.
        """
        return dependence.local(self.structure, axes, self._members, level, self._workers)

    def cross_validate(
        self,
        by: str = "random",
        folds: int = 5,
        *,
        block_size: float | None = None,
        refit: bool = True,
        level: float = 0.95,
        random_seed: Seed = None,
        executor: Any = None,
    ) -> CrossValidation:
        """Hold out each fold in turn, and score its predictions.

        Parameters
        ----------
        by : {"random", "blocks", "replicates"}
            Hold out random locations, to judge filling in among the data; squares of them, to judge
            predicting into gaps; or replicates, to judge a learned covariance. Each value of a
            held-out replicate is predicted from that replicate's other values.
        folds : int
        block_size : float, optional
            The squares' side. The default gives about four squares with data to each fold.
        refit : bool
            Estimate the parameters again without each fold. False is quicker, and a little hopeful.
        level : float
            Of the intervals that are scored.
        random_seed : int or numpy.random.Generator, optional
        executor : concurrent.futures.Executor or distributed.Client, optional
            It gets the folds, or a posterior's proposals.
        """
        rng = np.random.default_rng(random_seed)
        assigned = assign_folds(self._data, by, folds, block_size, rng)
        return validate(self, by, assigned, refit, level, rng, executor)

    def bootstrap(
        self, samples: int = 50, *, random_seed: Seed = None, executor: Any = None
    ) -> resampling.Bootstrap:
        """Refit to data simulated from this fit, with the same gaps. Not for ``method="bayes"``."""
        rng, count = np.random.default_rng(random_seed), as_count("samples", samples, 2)
        return resampling.bootstrap(self._recipe, self._problem, self._params, count, rng, executor)

    def leave_station_out(
        self, stations: Any = 20, *, random_seed: Seed = None, executor: Any = None
    ) -> xr.DataArray:
        """Refit without each of some stations, and predict its covariances with the others.

        The result is each one's root mean squared difference from the sample covariances. Smaller
        is better. `stations` are indices, or how many of the most complete ones to use.
        """
        rng = np.random.default_rng(random_seed)
        return resampling.leave_station_out(self._recipe, self._problem, stations, rng, executor)

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write the fit and its data to one netCDF file for `load`, and return its path."""
        from bayesmr.io.fits import save

        return save(self, Path(path), overwrite)

    def report(
        self,
        path: str | Path,
        *,
        title: str | None = None,
        origins: Any = None,
        surface: xr.Dataset | None = None,
        validation: CrossValidation | None = None,
    ) -> Path:
        """Write a self-contained HTML report, and return its path.

        Parameters
        ----------
        title : str, optional
        origins : array_like, shape (k, d), optional
            For a nonstationary covariance, the points of its `covariance_maps`.
        surface : xarray.Dataset, optional
            The result of `surface` to show, such as one with the covariates on a grid.
        validation : CrossValidation, optional
            The result of `cross_validate`, to show beside leave-one-out.
        """
        from bayesmr.report import write_report

        return write_report(self, Path(path), title, origins, surface, validation)

    def _repr_html_(self) -> str:
        from bayesmr.report import notebook_view

        return notebook_view(self)

    @lazy
    def _members(self) -> list[Member]:
        """The covariance at the estimate, and then at draws that show its uncertainty."""
        problem = self._problem
        if problem.specification.repeat is None:
            others = [
                Member(problem.structure, params)
                for params in sampled_params(problem, self._given, _BAND_DRAWS)
            ]
        else:
            samples = sampled_params(problem, self._given, _BAND_REFITS)
            others = resampling.relearn(self._recipe, problem, samples, _BAND_REFITS)
        return [Member(problem.structure, self._params), *others]
