"""The result of `fit`."""

from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmr.common.checks import as_count, as_response, as_support
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Seed
from bayesmr.fitting import dependence, resampling
from bayesmr.fitting.data import require_same_index
from bayesmr.fitting.grid import Grid
from bayesmr.fitting.problem import Estimate, Problem
from bayesmr.fitting.recipe import Member, Recipe
from bayesmr.gaussian.design import Design
from bayesmr.gaussian.likelihood import Likelihood
from bayesmr.gaussian.prediction import AreaPredictor, Kriging, Predictor, Scenario, evenly_spaced
from bayesmr.gaussian.predictive import Predictive
from bayesmr.gaussian.structure import Covariance, Structure

_BAND_DRAWS, _BAND_REFITS = 200, 40


class Fit:
    """A fitted model. `fit` makes it.

    Where some replicates were set aside to learn the covariance, as for a wavelet's posterior,
    `beta`, `loglik`, `edf` and `leave_one_out` come from the others. Predictions use them all.

    Attributes
    ----------
    method : str
        As given to `fit`.
    """

    def __init__(self, recipe: Recipe, problem: Problem, estimate: Estimate | None) -> None:
        self.method, self._recipe, self._workers = recipe.method, recipe, recipe.workers
        self._problem, self._data, self._given = problem, problem.data, estimate
        self._free = {} if estimate is None else estimate.free
        self._params = problem.complete(self._free)

    @lazy
    def _estimate(self) -> Estimate:
        return self._given or self._recipe.estimate(self._problem, np.random.default_rng(0))

    def __repr__(self) -> str:
        return (
            f"Fit of {self.structure!r} by {self.method!r} to {self._data.count:,} values\n"
            f"loglik {self.loglik:.3f}, edf {self.edf:.1f}\n"
            + self._formatted_summary().to_string()
        )

    def _formatted_summary(self) -> pd.DataFrame:
        table = self.summary()
        for name in table.columns.drop("note"):
            form = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}.get(
                name, "{:.4g}"
            )
            table[name] = table[name].map(form.format).where(table[name].notna(), "")
        return table

    @property
    def structure(self) -> Structure:
        """The structure that was fitted."""
        given = self._recipe.structure  # an option may have changed one that is a covariance itself
        return self._problem.structure if isinstance(given, Covariance) else given

    @property
    def params(self) -> dict[str, Any]:
        """The estimates or posterior means, with the fixed and the derived values."""
        reported = self._problem.reported(self._free)
        values = {name: v.copy() if v.ndim else float(v) for name, v in reported.items()}
        return {**values, **self._problem.structure._learned()}

    @property
    def details(self) -> dict[str, Any]:
        """What else the structure's own estimator found. Its page in the manual lists the keys."""
        samples = {} if self.idata is None else self._estimate.samples
        posterior = self._problem.structure._posterior_details(samples)
        return {**deepcopy(self._problem.specification.details), **posterior}

    @property
    def beta(self) -> Array:
        """The coefficients of the intercept, the coordinates and the covariates, in their units."""
        return self._estimate.beta.copy()

    @property
    def loglik(self) -> float:
        """The full Gaussian log-density of the data at `params` and `beta`, for every method."""
        return self._estimate.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom at `params`: the smoother's trace, trend included."""
        noise = self._params["noise"] ** 2 / self._data.weights
        return float(np.nansum(1 - noise / self._estimate.errors.variance))

    @property
    def idata(self) -> Any:
        """The posterior for ArviZ, or None if nothing was sampled.

        Its ``log_likelihood`` holds leave-one-out terms at 400 evenly spaced draws.
        """
        return self._given and self._given.idata

    @lazy
    def model(self) -> Any:
        """The PyMC model that was sampled, or None."""
        if self.idata is None:
            return None
        from bayesmr.fitting.bayesian import build_model

        return build_model(self._problem, self._recipe.priors)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "model"}

    def summary(self) -> pd.DataFrame:
        """Each parameter's and coefficient's ``estimate``, ``sd`` and 95% ``lower`` and ``upper``.

        ``sd`` is a standard error, or a posterior standard deviation. A posterior also has
        ``r_hat``, ``ess_bulk`` and ``ess_tail``. ``note`` marks what is fixed or derived, and says
        why a standard error is missing.
        """
        return self._estimate.table.copy()

    def predict(
        self,
        X_new: Any,
        covariates: Any = None,
        *,
        weights: Any = None,
        support: Any = None,
        posterior_draws: int = 100,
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

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` of trend plus field, with the uncertainty of `beta`, and ``sd_obs``,
            which adds the noise. A posterior's include the uncertainty of the parameters. The
            dimensions are ``point``, or ``replicate`` and ``point``.
        """
        scenarios = self._scenarios(as_count("posterior_draws", posterior_draws))
        return self._kriging(X_new, covariates, support).predict(scenarios, weights, self._workers)

    def predictive(
        self,
        X_new: Any = None,
        covariates: Any = None,
        *,
        axes: Any = None,
        support: Any = None,
        posterior_draws: int = 100,
    ) -> Predictive:
        """The whole distribution that `predict` summarises: for exceedances, quantiles and exp.

        Give `X_new` as for `predict`, or `axes` as for `predict_grid`.
        """
        if (X_new is None) == (axes is None) or (axes is not None and support is not None):
            raise ValueError("Give X_new, perhaps with a support, or else axes.")
        scenarios = self._scenarios(as_count("posterior_draws", posterior_draws))
        if axes is None:
            return self._kriging(X_new, covariates, support).predictive(scenarios, self._workers)
        grid = Grid(self.structure, axes)
        kriging = self._kriging(grid.points, grid.covariates(covariates), None)
        return kriging.predictive(
            scenarios, self._workers, lambda values: grid.label(kriging.label(values))
        )

    def predict_grid(
        self, axes: Any = 100, covariates: Any = None, *, posterior_draws: int = 100
    ) -> xr.Dataset:
        """Like `predict`, with one dimension for each coordinate.

        Parameters
        ----------
        axes : int, or one vector for each coordinate
            A number spreads that many points along the longest side of the bounding box.
        covariates : dict or array_like
            By name, each a constant or an array of the grid's shape; or an array (*shape, p).
        """
        grid = Grid(self.structure, axes)
        columns = grid.covariates(covariates)
        return grid.fold(self.predict(grid.points, columns, posterior_draws=posterior_draws))

    def simulate(
        self,
        X_new: Any,
        draws: int = 100,
        *,
        covariates: Any = None,
        conditional: bool = True,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Joint draws of trend plus field, without noise, along a first dimension ``draw``.

        Conditional draws have the mean and standard deviation of `predict`. Unconditional ones are
        new fields about the trend at `beta`. A posterior's draws each use other parameter values.
        """
        draws, rng = as_count("draws", draws), np.random.default_rng(random_seed)
        predictor, design = self._aim(X_new, covariates)
        scenarios = self._scenarios(draws)
        if conditional:
            return predictor.simulate(scenarios, draws, rng, self._workers)
        scenarios = [scenario._replace(new_mean=design @ self.beta) for scenario in scenarios]
        return predictor.simulate_prior(scenarios, draws, rng, self._workers)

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
            origins = dependence.spread(self._data.points[self._data.present])
        maps = dependence.Maps(self.structure, origins, axes)
        return maps.summarize(self._members, level, self._workers)

    def local_parameters(self, axes: Any = 100, *, level: float = 0.95) -> xr.Dataset:
        """A lattice's local ``range`` and ``sd`` on a grid, and any ``ratio`` and ``angle``.

        Each has a pointwise band, ``range_lower`` to ``range_upper`` and so on. The range is about
        where a level's correlation is 0.14, averaged over the levels by their weights.
        """
        return dependence.local(self.structure, axes, self._members, level, self._workers)

    def log_density(self, y: Any, *, posterior_draws: int = 100) -> Array:
        """The predictive log-density of each new replicate at the fit's locations, about `beta`.

        NaN in `y` is missing. A posterior averages the density over `posterior_draws` draws.
        """
        n = len(self._data.points)
        residuals = np.atleast_2d(as_response("y", y, n)) - self._data.design.matrix @ self.beta
        likelihood = Likelihood(self._problem.likelihood.family, Design(np.empty((n, 0))))

        def terms(scenario: Scenario) -> Array:
            return likelihood.evaluate(scenario.params, residuals).terms

        scenarios = self._scenarios(as_count("posterior_draws", posterior_draws))
        draws = list(self._workers.map(terms, scenarios, "Scoring"))
        return special.logsumexp(draws, axis=0) - np.log(len(draws))

    def bootstrap(self, samples: int = 50, *, random_seed: Seed = None) -> resampling.Bootstrap:
        """Refit to data simulated from this fit, with the same gaps. Not for ``method="bayes"``."""
        rng, count = np.random.default_rng(random_seed), as_count("samples", samples, 2)
        return resampling.bootstrap(self._recipe, self._problem, self._params, count, rng)

    def leave_station_out(self, stations: Any = 20, *, random_seed: Seed = None) -> xr.DataArray:
        """Refit without each of some stations, and predict its covariances with the others.

        The result is each one's root mean squared difference from the sample covariances. Smaller
        is better. `stations` are indices, or how many of the most complete ones to use.
        """
        rng = np.random.default_rng(random_seed)
        return resampling.leave_station_out(self._recipe, self._problem, stations, rng)

    def leave_one_out(self) -> xr.Dataset:
        """Each value's prediction from all the others, in the shape of ``y``.

        It has ``observed``, ``mean``, ``sd``, ``log_density``, and ``pit``, the predictive
        probability of a smaller value, which is uniform if the model is calibrated. A posterior is
        reweighted to leave the value out, and ``pareto_k`` above 0.7 marks where that failed.
        """
        errors, sd = self._estimate.errors, np.sqrt(self._estimate.errors.variance)
        pit = special.ndtr(errors.error / sd)
        at_params = {"error": errors.error, "sd": sd, "pit": pit, "log_density": errors.log_density}
        y = self._data.y
        checks = {k: v.reshape(y.shape) for k, v in (self._estimate.checks or at_params).items()}
        values = {"observed": y, "mean": y - checks.pop("error"), **checks}
        axes = zip(self.structure._axis_names, self._data.points.T, strict=True)
        dims = ("replicate", "point")[-y.ndim :]
        coords = {name: ("point", axis) for name, axis in axes}
        return xr.Dataset({k: (dims, v) for k, v in values.items()}, coords).copy(deep=True)

    def report(self, path: str | Path, *, title: str | None = None, origins: Any = None) -> Path:
        """Write a self-contained HTML report, and return its path.

        For a nonstationary covariance it shows `covariance_maps` about the `origins`.
        """
        from bayesmr.report import write_report

        return write_report(self, Path(path), title, origins)

    @lazy
    def _members(self) -> list[Member]:
        """The covariance at the estimate, and then at draws that show its uncertainty."""
        problem = self._problem
        if problem.specification.repeat is None:
            others = [Member(problem.structure, params) for params in self._samples(_BAND_DRAWS)]
        else:
            samples = self._samples(_BAND_REFITS)
            others = resampling.relearn(self._recipe, problem, samples, _BAND_REFITS)
        return [Member(problem.structure, self._params), *others]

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

    def _samples(self, count: int) -> list[dict[str, Array]]:
        samples = self._estimate.samples if self._free else {}
        total = max((len(values) for values in samples.values()), default=1)
        return [
            self._problem.complete({name: values[i] for name, values in samples.items()})
            for i in evenly_spaced(total, count)
        ]

    def _scenarios(self, count: int) -> list[Scenario]:
        values = [self._params] if self.idata is None else self._samples(count)
        return [Scenario(params, self._data.y) for params in values]
