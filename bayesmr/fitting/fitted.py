"""The part of a `Fit` that says what was estimated."""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmr.common.checks import as_count
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.fitting.problem import Estimate, Problem, scenarios
from bayesmr.fitting.recipe import Recipe
from bayesmr.gaussian.prediction import Scenario
from bayesmr.gaussian.structure import Covariance, Structure


class Fitted:
    def __init__(self, recipe: Recipe, problem: Problem, estimate: Estimate | None) -> None:
        self.method, self._recipe, self._workers = recipe.method, recipe, recipe.workers
        self._problem, self._data, self._given = problem, problem.data, estimate
        self._free = {} if estimate is None else estimate.free
        self._params = problem.complete(self._free)
        self._provenance: dict[str, Any] = {}  # what the command line knows of the data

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
        dims = ("replicate", "point")[-y.ndim :]
        coords = self.structure._coordinates(self._data.points)
        return xr.Dataset({k: (dims, v) for k, v in values.items()}, coords).copy(deep=True)

    @property
    def _learned_from_scored(self) -> bool:
        specification = self._problem.specification
        return specification.repeat is not None and specification.scored is None

    def _scenarios(self, posterior_draws: int) -> list[Scenario]:
        return scenarios(self._problem, self._given, as_count("posterior_draws", posterior_draws))
