"""The result of `fit`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmr.common.checks import as_count, as_finite, as_probability
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Seed
from bayesmr.fitting.grid import Grid
from bayesmr.fitting.problem import Estimate, Problem
from bayesmr.gaussian.prediction import Predictor, Scenario, evenly_spaced
from bayesmr.gaussian.structure import Structure

_BAND_DRAWS = 200


class Fit:
    """A fitted model. `fit` makes it.

    Attributes
    ----------
    method : str
        As given to `fit`.
    """

    def __init__(self, problem: Problem, method: str, estimate: Estimate, workers: Workers) -> None:
        self.method = method
        self._problem, self._estimate, self._workers = problem, estimate, workers
        self._data = problem.data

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
        return self._problem.structure

    @property
    def params(self) -> dict[str, Any]:
        """The estimates or posterior means, with the fixed and the derived values."""
        reported = self._problem.reported(self._estimate.free)
        return {
            name: value.copy() if value.ndim else float(value) for name, value in reported.items()
        }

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
        noise = self.params["noise"] ** 2 / self._data.weights
        return float(np.nansum(1 - noise / self._estimate.errors.variance))

    @property
    def idata(self) -> Any:
        """The posterior for ArviZ, or None if nothing was sampled.

        Its ``log_likelihood`` holds leave-one-out terms at 400 evenly spaced draws.
        """
        return self._estimate.idata

    @property
    def model(self) -> Any:
        """The PyMC model that was sampled, or None."""
        return self._estimate.model

    def summary(self) -> pd.DataFrame:
        """Each parameter's and coefficient's ``estimate``, ``sd`` and 95% ``lower`` and ``upper``.

        ``sd`` is a standard error, or a posterior standard deviation. A posterior also has
        ``r_hat``, ``ess_bulk`` and ``ess_tail``. ``note`` marks what is fixed or derived, and says
        why a standard error is missing.
        """
        return self._estimate.table.copy()

    def predict(
        self, X_new: Any, covariates: Any = None, *, weights: Any = None, posterior_draws: int = 100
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
        predictor, _ = self._aim(X_new, covariates)
        return predictor.predict(scenarios, weights, self._workers)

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
        first = self.structure._inside("X1", X1)
        second = first if X2 is None else self.structure._inside("X2", X2)
        return self.structure._covariance(
            first, second, self._problem.complete(self._estimate.free)
        )

    def correlation(
        self,
        distances: Any = None,
        *,
        origin: Any = None,
        direction: Any = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """The field's ``correlation`` along a line, with a pointwise band, ``lower`` to ``upper``.

        The band is from the posterior, or from the normal approximation to the estimator.

        Parameters
        ----------
        distances : array_like
            The default is 101 steps up to half of the bounding box's longest side.
        origin, direction : array_like, shape (d,)
            The defaults are the box's centre and its longest side.
        level : float
            The band's probability.
        """
        structure, tail = self.structure, (1 - as_probability("level", level)) / 2
        distances, line = _line(structure, distances, origin, direction)

        def curve(params: dict[str, Array]) -> Array:
            variance = structure._variance(line, params)
            return (
                structure._covariance(line, line[:1], params)[:, 0]
                / np.sqrt(variance * variance[0])
            )[1:]

        curves = list(self._workers.map(curve, self._samples(_BAND_DRAWS), "Correlation"))
        lower, upper = np.quantile(curves, [tail, 1 - tail], axis=0)
        centre = curve(self._problem.complete(self._estimate.free))
        values = {"correlation": centre, "lower": lower, "upper": upper}
        return xr.Dataset({k: ("distance", v) for k, v in values.items()}, {"distance": distances})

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

    def report(self, path: str | Path, *, title: str | None = None) -> Path:
        """Write a self-contained HTML report, and return its path."""
        from bayesmr.report import write_report

        return write_report(self, Path(path), title)

    def _aim(self, X_new: Any, covariates: Any) -> tuple[Predictor, Array]:
        points = self.structure._locations("X_new", X_new)
        design = self._data.design_at(points, covariates)
        return Predictor(self._problem.likelihood, points, design), design

    def _samples(self, count: int) -> list[dict[str, Array]]:
        samples = self._estimate.samples
        total = max((len(values) for values in samples.values()), default=1)
        return [
            self._problem.complete({name: values[i] for name, values in samples.items()})
            for i in evenly_spaced(total, count)
        ]

    def _scenarios(self, count: int) -> list[Scenario]:
        plug_in = [self._problem.complete(self._estimate.free)]
        values = plug_in if self.idata is None else self._samples(count)
        return [Scenario(params, self._data.y) for params in values]


def _line(structure: Structure, distances: Any, origin: Any, direction: Any) -> tuple[Array, Array]:
    """The distances, and the origin followed by the point at each."""
    lower, upper = structure.bounds
    sides = upper - lower
    origin = (lower + upper) / 2 if origin is None else as_finite("origin", origin).ravel()
    longest = np.eye(sides.size)[sides.argmax()]
    direction = longest if direction is None else as_finite("direction", direction).ravel()
    if origin.shape != sides.shape or direction.shape != sides.shape or not direction.any():
        raise ValueError(
            f"origin and a non-zero direction must each have {sides.size} coordinates."
        )
    default = np.linspace(0, (1 - 1e-9) * sides.max() / 2, 101)
    distances = default if distances is None else as_finite("distances", distances).ravel()
    line = origin + np.append(0, distances)[:, None] * direction / np.linalg.norm(direction)
    return distances, structure._inside("the line", line)
