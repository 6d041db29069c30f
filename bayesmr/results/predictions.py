"""The methods of a `Fit` that predict."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmr.common.checks import as_count, as_probability, as_response, as_weights
from bayesmr.common.frames import as_pandas
from bayesmr.common.lazy import lazy
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Seed
from bayesmr.gaussian.predictive import Predictive
from bayesmr.inference.estimate import Estimate, scenarios
from bayesmr.inference.guide import between_stations
from bayesmr.inputs.new_rows import joined
from bayesmr.inputs.points import PointPattern
from bayesmr.inputs.source import Source
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.design import Design
from bayesmr.model.prediction import USUAL, Aim, Aimed, Scenario, aim
from bayesmr.model.rows import Rows
from bayesmr.model.structure import Structure
from bayesmr.results.contributions import contributions
from bayesmr.results.grid import Grid
from bayesmr.results.surface import Layers, build_surface
from bayesmr.results.totals import USUAL_AREA, Effort, as_areas, group_totals, grouped, summarized
from bayesmr.results.units import logged

if TYPE_CHECKING:
    from bayesmr.results.result import Fit


class Predictions(ABC):
    data: Source
    additive: AdditiveModel
    estimated: dict[str, Array]
    _given: Estimate | None
    _workers: Workers

    @property
    @abstractmethod
    def structure(self) -> Structure: ...

    @property
    @abstractmethod
    def beta(self) -> Array: ...

    def scenarios(self, posterior_draws: int) -> list[Scenario]:
        return scenarios(self.additive, self._given, as_count("posterior_draws", posterior_draws))

    def coefficients(self, scenario: Scenario) -> tuple[Array, Array]:
        # Their posterior mean, and a root of their covariance.
        evaluation = scenario.posterior(self.additive)
        return evaluation.beta, evaluation.beta_root

    @lazy
    def _predicting(self) -> AdditiveModel:
        model, field = self.additive, self.additive.field
        if field is None or not field.holds_at_stations_only or self.data.extends_as_learned:
            return model
        return between_stations(model, field)

    def aimed(self, rows: Rows, posterior_draws: int, how: Aim = USUAL) -> Aimed:
        scenarios = self.scenarios(posterior_draws)
        if how.at_estimate:
            scenarios = [scenarios[0]._replace(params=self.estimated)]
        if how.values is not None:
            scenarios = [scenario._replace(data=how.values) for scenario in scenarios]
        if how.new_field:
            scenarios = [each._replace(new_mean=rows.design @ self.beta) for each in scenarios]
        return aim(self._predicting, rows, scenarios, how.quiet, how.checked)

    def predict(
        self,
        X_new: Any,
        covariates: Any = None,
        *,
        weights: Any = None,
        support: Any = None,
        without: str | Sequence[str] | None = None,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> xr.Dataset:
        """Predict at new points, with standard errors.

        Parameters
        ----------
        X_new : array_like, shape (n_new, d), or a table
            Points outside the structure's domain get NaN, and a warning. For a `Model`, it is a
            table with every column on the right of the formula. A row that lacks a value, or has a
            class that the fit has not seen, also gets NaN and a warning.
        covariates : array_like, shape (n_new, p)
            Needed if `fit` was given covariates.
        weights : array_like, shape (n_new,)
            The weights of new observations, for ``sd_obs``. The default is 1, or after a learned
            transform, where the noise also raises the mean, the median of the data's weights.
        support : sparse matrix, shape (areas, n_new)
            Predict these linear functionals of the points, such as regional means, along the
            dimension ``area``. Then `covariates` and `weights` have one row for each.
        without : str or list of str, optional
            Terms of a formula to set to zero, such as ``"(1 | vessel)"``. A column's name stands
            for every term that uses it, and the table then needs no such column.
        posterior_draws : int
            For a posterior, how many draws to average over. Each costs one factorisation.
        executor : concurrent.futures.Executor or distributed.Client, optional
            It gets the posterior's draws, or else tiles of the points.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` of trend plus field, with the uncertainty of `beta`, and ``sd_obs``,
            which adds the noise. A posterior's include the uncertainty of the parameters. The
            dimensions are ``point``, or ``replicate`` and ``point``. After a learned transform,
            ``mean`` and ``sd`` describe a new observation's expected value, in the data's units.

        Warns
        -----
        ExtrapolationWarning
            If some rows lie far beyond the data, or have a mean far above any of the values.
        """
        rows = self.data.given_rows(X_new, covariates, support, without=without)
        if weights is not None and self.additive.family is not None:
            raise ValueError("weights are for the normal family. Give any trials as their column.")
        rows = rows if weights is None else replace(rows, weights=as_weights(weights, len(rows)))
        return self.aimed(rows, posterior_draws).predict(self._workers.on(executor))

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
        workers = self._workers.on(executor)
        if axes is None:
            rows = self.data.given_rows(X_new, covariates, support)
            found = self.aimed(rows, posterior_draws).predictive(workers)
        else:
            grid, aimed = self._on_grid(axes, covariates, posterior_draws)
            found = aimed.predictive(workers, lambda values: grid.label(aimed.label(values)))
        found.logged = logged(cast("Fit", self))
        if hasattr(X_new := as_pandas(X_new), "keys") and self.data.trials in X_new:
            found.trials = self.data.trials
        return found

    def contributions(
        self,
        X_new: Any,
        covariates: Any = None,
        *,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> xr.Dataset:
        """Each term's own ``mean`` and ``sd`` at new rows, along the dimension ``term``.

        The arguments are those of `predict`. Each fixed effect is centred on its mean over the
        data, which goes to the intercept, and a field includes its trend. The means add up to the
        prediction; after a learned transform, to the prediction on the transformed scale.
        """
        rows = self.data.given_rows(X_new, covariates)
        return contributions(self, rows, posterior_draws, self._workers.on(executor))

    def total(
        self,
        table: Any,
        covariates: Any = None,
        *,
        area: Any = USUAL_AREA,
        by: str | Sequence[str] | None = None,
        without: str | Sequence[str] | None = None,
        level: float = 0.95,
        draws: int = 2000,
        posterior_draws: int = 24,
        random_seed: Seed = None,
        executor: Any = None,
    ) -> pd.DataFrame:
        """The sum of the expected values over some rows, such as the biomass on a survey's grid.

        Parameters
        ----------
        table, covariates
            New rows, as for `predict`.
        area : float, str or array_like
            What multiplies each row: a number, a column, or one value for each row. For a point
            pattern the default is each cell's area, so that the total is a number of points.
        by : str or list of str, optional
            Columns, for a total of each combination of their values that the table has.
        without : str or list of str, optional
            Terms to set to zero, as for `predict`: a vessel's effect, say.
        level : float
            The interval's probability.
        draws : int
            Joint draws for the interval.
        posterior_draws, random_seed, executor
            As for `predict` and `simulate`.

        Returns
        -------
        DataFrame
            The posterior ``mean`` of each total, which has none of the bias of summing point
            estimates, and its ``sd``, ``lower`` and ``upper``.

        Warns
        -----
        ExtrapolationWarning
            As `predict` does, and if a few rows, or a small chance, make most of a total.
        """
        if self.data.y.ndim > 1:
            raise ValueError("total is for one field. For replicates, use predict with support=.")
        tail = (1 - as_probability("level", level)) / 2
        rows = self.data.given_rows(table, covariates, without=without)
        group, labels = grouped(table, by, len(rows))
        effort = Effort(
            as_count("draws", draws, 2),
            posterior_draws,
            np.random.default_rng(random_seed),
            self._workers.on(executor),
        )
        if area is USUAL_AREA and isinstance(self.data, PointPattern):
            area = self.data.areas_of(joined(self.data, table, covariates))
        areas = as_areas(table, area, len(rows))
        found = group_totals(cast("Fit", self), rows, group, areas, False, effort)
        return summarized(*found, tail).set_axis(labels)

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
        grid, aimed = self._on_grid(axes, covariates, posterior_draws)
        return grid.fold(aimed.predict(self._workers.on(executor)))

    def simulate(
        self,
        X_new: Any,
        draws: int = 100,
        *,
        covariates: Any = None,
        conditional: bool = True,
        without: str | Sequence[str] | None = None,
        random_seed: Seed = None,
        executor: Any = None,
    ) -> xr.DataArray:
        """Joint draws of trend plus field, without noise, along a first dimension ``draw``.

        Conditional draws have the mean and standard deviation of `predict`. Unconditional ones are
        new fields about the trend at `beta`. A posterior's draws each use other parameter values.
        `without` sets terms to zero, as for `predict`.
        """
        draws, rng = as_count("draws", draws), np.random.default_rng(random_seed)
        rows = self.data.given_rows(X_new, covariates, without=without)
        if not conditional and rows.design.ndim > 2:
            raise ValueError(
                "A new field is none of the replicates: give it one set of covariates."
            )
        aimed = self.aimed(rows, draws, Aim(new_field=not conditional))
        return aimed.simulate(draws, rng, self._workers.on(executor), conditional)

    def log_density(self, y: Any, *, covariates: Any = None, posterior_draws: int = 100) -> Array:
        """The predictive log-density of each new replicate at the fit's locations, about `beta`.

        NaN in `y` is missing. A posterior averages the density over `posterior_draws` draws.
        `covariates` are needed only if the fit's differ among its replicates.
        """
        n = len(self.data.points)
        values, rows = np.atleast_2d(as_response("y", y, n)), self.data.rows
        if rows.leftover is not None and np.isfinite(values[:, rows.leftover.variance > 0]).any():
            raise ValueError(
                "y has values at a location that had none in the fit, whose mean is not known. "
                "Make them NaN, and score them with predict."
            )
        design = rows.design
        if covariates is not None or self.data.design.varies:
            places = self.structure.frame.to_user(self.data.points)
            design = self.data.rows_at(places, covariates, replicates=len(values)).design
        rows = replace(rows, offset=rows.offset + design @ self.beta)
        model = self.additive.changed(rows=rows, design=Design(np.empty((n, 0))), predicting=True)

        def terms(scenario: Scenario) -> Array:
            return model.evaluate(scenario.params, values).terms

        scenarios = self.scenarios(posterior_draws)
        draws = list(self._workers.map(terms, scenarios, "Scoring"))
        return special.logsumexp(draws, axis=0) - np.log(len(draws))

    def _on_grid(self, axes: Any, covariates: Any, posterior_draws: int) -> tuple[Grid, Aimed]:
        grid = Grid(self.structure, axes)
        rows = self.data.rows_at(grid.cells, grid.covariates(covariates))
        return grid, self.aimed(rows, posterior_draws, Aim(quiet=grid.own))

    def surface(
        self,
        axes: Any = 150,
        covariates: Any = None,
        *,
        times: Sequence[Any] | None = None,
        mask: Any = None,
        exceed: float | None = None,
        excursion: float | None = None,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> xr.Dataset:
        """`predict_grid` by the CF conventions, ready for ``to_netcdf`` and for a GIS.

        Parameters
        ----------
        axes : int, one vector for each coordinate, or DataFrame
            As for `predict_grid`; or a table of the grid's cells, with their covariates.
        covariates : dict or array_like, optional
            As for `predict_grid`. A cell with a NaN covariate is NaN. Any that are not given are
            held at their means, and the attribute ``comment`` says so.
        times : sequence, optional
            The times to map: any, for a field in time, and otherwise some of the replicates. A
            covariate may then have them as a first axis.
        mask : array_like of bool, optional
            In the grid's shape. Cells where it is false are NaN.
        exceed : float, optional
            A threshold in the units of the measured column, even if its logarithm was fitted. For
            a binomial it is a proportion.
        excursion : float, optional
            With `exceed`, a probability. The variable ``excursion`` is then 1 in the set that
            `Fit.excursion` gives, and 0 outside it. With several times, one set is for them all.
        posterior_draws, executor
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``sd_obs``, and the ``distance`` to the nearest observation. With
            `exceed`, ``exceedance`` is the probability that the field lies above it, and
            ``exceedance_obs`` that a new measurement does.
        """
        axes, layers = as_pandas(axes), Layers(times, mask, exceed, excursion)
        return build_surface(cast("Fit", self), axes, covariates, layers, posterior_draws, executor)
