"""The part of a `Fit` that predicts."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmr.common.checks import as_count, as_response, as_support
from bayesmr.common.types import Array, Seed
from bayesmr.fitting.data import require_same_index
from bayesmr.fitting.fitted import Fitted
from bayesmr.fitting.grid import Grid
from bayesmr.gaussian.design import Design
from bayesmr.gaussian.likelihood import Likelihood
from bayesmr.gaussian.prediction import AreaPredictor, Kriging, Predictor, Scenario
from bayesmr.gaussian.predictive import Predictive


class Predicting(Fitted):
    def predict(
        self,
        X_new: Any,
        covariates: Any = None,
        *,
        weights: Any = None,
        support: Any = None,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> xr.Dataset:
        """Predict at new points, with exact standard errors.

        Parameters
        ----------
        X_new : array_like, shape (n_new, d)
            Points outside the structure's domain get NaN, and a warning.
        covariates : array_like, shape (n_new, p)
            Needed if the fit has covariates.
        weights : array_like, shape (n_new,)
            The weights of new observations, for ``sd_obs``. The default is 1.
        support : sparse matrix, shape (areas, n_new)
            Predict these linear functionals of the points, such as regional means, along the
            dimension ``area``. Then `covariates` and `weights` have one row for each.
        posterior_draws : int
            For a posterior, how many draws to average over. Each costs one factorisation.
        executor : concurrent.futures.Executor or distributed.Client, optional
            It gets the posterior's draws, or else tiles of 200,000 points.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` of trend plus field, with the uncertainty of `beta`, and ``sd_obs``,
            which adds the noise. A posterior's include the uncertainty of the parameters. The
            dimensions are ``point``, or ``replicate`` and ``point``.
        """
        scenarios = self._scenarios(posterior_draws)
        return self._kriging(X_new, covariates, support).predict(
            scenarios, weights, self._workers.on(executor)
        )

    def predictive(
        self,
        X_new: Any = None,
        covariates: Any = None,
        *,
        axes: Any = None,
        support: Any = None,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> Predictive:
        """The whole distribution that `predict` summarises: for exceedances, quantiles and exp.

        Give `X_new` as for `predict`, or `axes` as for `predict_grid`.
        """
        if (X_new is None) == (axes is None) or (axes is not None and support is not None):
            raise ValueError("Give X_new, perhaps with a support, or else axes.")
        scenarios = self._scenarios(posterior_draws)
        if axes is None:
            return self._kriging(X_new, covariates, support).predictive(
                scenarios, self._workers.on(executor)
            )
        grid, kriging = self._on_grid(axes, covariates)
        return kriging.predictive(
            scenarios, self._workers.on(executor), lambda values: grid.label(kriging.label(values))
        )

    def predict_grid(
        self,
        axes: Any = 100,
        covariates: Any = None,
        *,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> xr.Dataset:
        """Like `predict`, with one dimension for each coordinate.

        Parameters
        ----------
        axes : int, or one vector for each coordinate
            A number spreads that many points along the longest side of the bounding box. With a
            projection the grid is in longitude and latitude, and is NaN beyond the structure.
        covariates : dict or array_like
            By name, each a constant or an array of the grid's shape; or an array (*shape, p).
        """
        scenarios = self._scenarios(posterior_draws)
        grid, kriging = self._on_grid(axes, covariates)
        return grid.fold(kriging.predict(scenarios, None, self._workers.on(executor)))

    def simulate(
        self,
        X_new: Any,
        draws: int = 100,
        *,
        covariates: Any = None,
        conditional: bool = True,
        random_seed: Seed = None,
        executor: Any = None,
    ) -> xr.DataArray:
        """Joint draws of trend plus field, without noise, along a first dimension ``draw``.

        Conditional draws have the mean and standard deviation of `predict`. Unconditional ones are
        new fields about the trend at `beta`. A posterior's draws each use other parameter values.
        """
        draws, rng = as_count("draws", draws), np.random.default_rng(random_seed)
        predictor, design = self._aim(X_new, covariates)
        scenarios = self._scenarios(draws)
        if conditional:
            return predictor.simulate(scenarios, draws, rng, self._workers.on(executor))
        scenarios = [scenario._replace(new_mean=design @ self.beta) for scenario in scenarios]
        return predictor.simulate_prior(scenarios, draws, rng, self._workers.on(executor))

    def log_density(self, y: Any, *, posterior_draws: int = 100) -> Array:
        """The predictive log-density of each new replicate at the fit's locations, about `beta`.

        NaN in `y` is missing. A posterior averages the density over `posterior_draws` draws.
        """
        n = len(self._data.points)
        residuals = np.atleast_2d(as_response("y", y, n)) - self._data.design.matrix @ self.beta
        likelihood = Likelihood(self._problem.likelihood.family, Design(np.empty((n, 0))))

        def terms(scenario: Scenario) -> Array:
            return likelihood.evaluate(scenario.params, residuals).terms

        scenarios = self._scenarios(posterior_draws)
        draws = list(self._workers.map(terms, scenarios, "Scoring"))
        return special.logsumexp(draws, axis=0) - np.log(len(draws))

    def _kriging(self, X_new: Any, covariates: Any, support: Any) -> Kriging:
        if support is None:
            return self._aim(X_new, covariates)[0]
        points = self.structure._locations("X_new", X_new)
        support = as_support(support, len(points))
        design = self._data.design_at(points, covariates, support)
        return AreaPredictor(self._problem.likelihood, points, support, design)

    def _aim(self, X_new: Any, covariates: Any) -> tuple[Predictor, Array]:
        require_same_index(X_new=X_new, covariates=covariates)
        points = self.structure._locations("X_new", X_new)
        design = self._data.design_at(points, covariates)
        return Predictor(self._problem.likelihood, points, design), design

    def _on_grid(self, axes: Any, covariates: Any) -> tuple[Grid, Predictor]:
        grid = Grid(self.structure, axes)
        design = self._data.design_at(grid.points, grid.covariates(covariates))
        return grid, Predictor(self._problem.likelihood, grid.points, design, grid.own)
