"""The result of `fit` and of `Model.fit`."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_count
from bayesmr.common.compat import Trace
from bayesmr.common.errors import warn
from bayesmr.common.lazy import lazy
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import limited_blas
from bayesmr.common.types import Array, Seed
from bayesmr.gaussian.mixture import Distribution, new_values
from bayesmr.inference.estimate import CHAIN_CHECKS, Estimate, coefficients_first
from bayesmr.inference.run import again, estimate, run
from bayesmr.inputs.cautions import cautions
from bayesmr.inputs.location_means import MEAN_AT
from bayesmr.inputs.source import Source
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.approximation import Approximation
from bayesmr.model.settings import Settings
from bayesmr.model.structure import SpatialTerm, Structure
from bayesmr.results import resampling
from bayesmr.results.decisions import Decisions
from bayesmr.results.folds import assign_folds
from bayesmr.results.validation import CrossValidation, validate

_TRANSFORMED = (
    "\nThe values are transformed, so beta, sigma and noise have their units only near a typical "
    "value."
)


class Fit(Decisions):
    """A fitted model. `fit` and `Model.fit` make it.

    Where some replicates were set aside to learn the covariance, as by a wavelet's ``pilot``,
    `beta`, `loglik`, `edf` and `leave_one_out` come from the others. Predictions use them all.

    Attributes
    ----------
    method : str
        As it was given, or the one that "auto" chose.

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> fit.method, fit.summary().columns[:4].tolist()
    ('ml', ['estimate', 'sd', 'lower', 'upper'])
    >>> fit.predict(rain[:3])["mean"].shape
    (3,)
    """

    stands_alone = True  # False if its field and its noise are only what others do not explain

    def __init__(
        self,
        data: Source,
        settings: Settings,
        additive: AdditiveModel,
        estimate: Estimate | None,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        """``provenance`` is what the command line knows of the data."""
        self.data, self.settings, self.additive, self._given = data, settings, additive, estimate
        self.method, self.provenance = settings.method, dict(provenance or {})
        self._free = {} if estimate is None else estimate.free
        self.estimated = additive.complete(self._free)

    @classmethod
    def of(
        cls,
        data: Source,
        settings: Settings,
        random_seed: Seed,
        executor: Any,
        provenance: Any = None,
    ) -> "Fit":
        running = replace(settings, workers=settings.workers.on(executor))
        with limited_blas(settings.workers.cores):
            for note in cautions(data, settings):
                warn(note, UserWarning)
            fit = cls.estimate_from(data, running, np.random.default_rng(random_seed))
        for part in {fit, *fit.parts.values()}:  # an executor is not kept
            part.settings = replace(part.settings, workers=settings.workers)
        fit.provenance = dict(provenance or {})
        return fit

    @classmethod
    def estimate_from(cls, data: Source, settings: Settings, rng: np.random.Generator) -> "Fit":
        used, model, found = run(data, settings, rng)
        return cls(cast(Source, model.data), used, model, found)

    def refitted(self, y: Array, workers: Workers, rng: np.random.Generator) -> "Fit":
        # Quietly, to other values at the same rows.
        settings = replace(again(self.settings, self.additive), workers=workers)
        return self.estimate_from(self.data.with_values(y), settings, rng)

    @property
    def parts(self) -> dict[str, "Fit"]:
        # The fits of single models that make it up, by what begins their parameters' names.
        return {"": self}

    @property
    def responses(self) -> Mapping[str, "Fit"]:
        # The fit of each, by its name.
        return {self.data.name: self}

    @property
    def _workers(self) -> Workers:  # type: ignore[override]
        return self.settings.workers

    @lazy
    def estimate(self) -> Estimate:
        with limited_blas(self._workers.cores):
            return self._given or estimate(self.additive, self.settings, np.random.default_rng(0))

    def __repr__(self) -> str:
        return (
            f"Fit of {self.data.title(self.additive.field)} by {self.method!r} "
            f"to {self.data.count:,} values\n"
            f"loglik {self.loglik:.3f}, edf {self.edf:.1f}\n"
            + self.formatted_summary().to_string()
            + _TRANSFORMED * bool(self.data.power)
        )

    def formatted_summary(self) -> pd.DataFrame:
        """Without the vectors that shape a surface, or the columns that the method leaves empty."""
        table = coefficients_first(self.summary())
        minor = [key + name for key, part in self.parts.items() for name in part.additive.minor]
        table = table[~table.index.str.replace(r"\[[\d, ]+\]$", "", regex=True).isin(minor)]
        table = table[~table.index.str.startswith(f"beta[{MEAN_AT}")]
        table = table.drop(
            columns=[n for n in CHAIN_CHECKS if n in table and table[n].isna().all()]
        )
        for name in table.columns.drop("note"):
            solver = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}.get(
                name, "{:.4g}"
            )
            table[name] = table[name].map(solver.format).where(table[name].notna(), "")
        return table

    @property
    def structure(self) -> Structure:
        """The structure that was fitted: for a formula, that of its main field."""
        given = self.data.structure  # an option may have changed one that is a covariance itself
        return self.field if given is None or isinstance(given, SpatialTerm) else given

    @property
    def params(self) -> dict[str, Any]:
        """The estimates or posterior means, with the fixed and the derived values.

        Under "laplace", a default field's ``sigma`` is the value that suits the other means.
        """
        reported = self.additive.reported(self._free)
        values = {name: v.copy() if v.ndim else float(v) for name, v in reported.items()}
        return values | (self.field.learned() if self.additive.field else {})

    @property
    def details(self) -> dict[str, Any]:
        """What else the structure's own estimator found. Its page in the manual lists the keys."""
        samples = self.estimate.samples if self.groups else {}
        posterior = self.field.posterior_details(samples) if self.additive.field else {}
        if (levels := self.data.levels) is not None:
            noise = self.estimated["noise"] * np.sqrt(self.data.rows.noisier)
            posterior |= {"noise_by_location": noise, "noise_spread": levels.spread}
        return {**deepcopy(self.additive.learning.details), **posterior}

    @property
    def beta(self) -> Array:
        """The coefficients of the intercept, the coordinates and the covariates, in their units."""
        return self.estimate.beta.copy()

    @property
    def loglik(self) -> float:
        """The log-density of the data as given, at `params` and `beta`, for every method."""
        return self.estimate.loglik

    @lazy
    def edf(self) -> float:
        """The effective degrees of freedom at `params`: the smoother's trace, trend included."""
        if self.additive.family is not None:
            return cast(Approximation, self.additive.at(self._free)).edf
        noise = self.additive.observation.variance(self.estimated, self.data.rows)
        return float(np.nansum(1 - noise / self.estimate.errors.variance))

    @property
    def idata(self) -> Any:
        """The posterior for ArviZ, or None if nothing was sampled.

        Its ``log_likelihood`` holds leave-one-out terms at 400 evenly spaced draws.
        """
        return self._trace and self._trace.idata

    @property
    def groups(self) -> dict[str, xr.Dataset]:
        """Those of `idata`, without loading ArviZ."""
        return self._trace.groups if self._trace else {}

    @property
    def _trace(self) -> Trace | None:
        return None if self._given is None else self._given.trace

    @lazy
    def model(self) -> Any:
        """The PyMC model that was sampled, or None."""
        if not self.groups:
            return None
        from bayesmr.pymc.default_model import default_model

        parts = self.parts.items()
        return default_model({key: (part.additive, part.settings.priors) for key, part in parts})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "model"}

    def summary(self) -> pd.DataFrame:
        """Each coefficient's and parameter's ``estimate``, ``sd`` and 95% ``lower`` and ``upper``.

        ``sd`` is a standard error, or a posterior standard deviation. A posterior also has
        ``r_hat``, ``ess_bulk`` and ``ess_tail``. ``note`` marks what is fixed or derived, and says
        why a standard error is missing. The coefficients come first for a `Model`, and last for
        `fit` on arrays.
        """
        return self.estimate.table.copy()

    def leave_one_out(self) -> xr.Dataset:
        """Each value's prediction from all the others, in the shape of ``y``.

        It has ``observed``, ``mean``, ``sd``, ``log_density``, and ``pit``, the predictive
        probability of a smaller value, which is uniform if the model is calibrated. A posterior is
        reweighted to leave the value out, and ``pareto_k`` above 0.7 marks where that failed. With
        a family all this is approximate, and the ``pit`` of a count or a zero is randomised. So is
        that of a limit, where ``censored`` is −1 if the truth is below it, and 1 if above.
        """
        y, checks = self.data.y, {k: v.reshape(self.data.y.shape) for k, v in self._checks.items()}
        values = {"observed": y, "mean": y - checks.pop("error"), **checks}
        values |= {} if self.data.sides is None else {"censored": self.data.sides}
        dims = ("replicate", "point")[-y.ndim :]
        found = xr.Dataset({k: (dims, v) for k, v in values.items()}, self.data.coordinates())
        return found.copy(deep=True).assign_attrs({"skewed": 1} if self.data.skewed else {})

    @lazy
    def _checks(self) -> dict[str, Array]:
        errors, values = self.estimate.errors, self.data.replicates
        return self.estimate.checks or self.additive.checks(errors, self.estimated, values).named()

    @lazy
    def left_out(self) -> Distribution:
        # Of each value given the others, at `params`, in a row. A missing value's means nothing.
        model, (error, variance) = self.additive, self.estimate.errors
        transform = model.observation.transform(self.estimated, model.rows)
        means = error if model.family else transform.forward(self.data.replicates) - error
        means, variances = np.nan_to_num(means), np.nan_to_num(variance, nan=1.0)
        return new_values(means.reshape(1, -1), variances.reshape(1, -1), np.zeros(()), transform)

    def drawn_again(self, rng: np.random.Generator) -> Array:
        # New values at every row, with new terms, at `params` and `beta`.
        model, params, data = self.additive, self.estimated, self.data
        terms = model.gaussian(params).draw(rng, len(data.replicates)).T
        if model.family is not None:
            eta = data.rows.offset + data.design.matrix @ self.beta + terms[0]
            if data.sides is not None:
                raise ValueError(
                    "The limits of the values that were measured are not known, so new data "
                    "cannot be censored alike. Use method='laplace' for the uncertainty."
                )
            return model.family.draw(params, data.rows.weights, eta, rng)
        transform = model.observation.transform(params)
        normal = data.with_values(transform.forward(data.y))
        mean = normal.replicates - normal.residuals()
        return transform.inverse(mean + terms).reshape(data.y.shape)

    @property
    def learned_from_scored(self) -> bool:
        learning = self.additive.learning
        return learning.happened and learning.scored is None and learning.folds is None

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
        by : {"random", "blocks", "replicates", "future"}
            Hold out random locations, to judge filling in among the data; squares of them, to judge
            predicting into gaps; or replicates, to judge a learned covariance. Each value of a
            held-out replicate is predicted from that replicate's other values. For a field in time,
            "future" forecasts each of the last `folds` times from those before it.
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
        assigned = assign_folds(self.data, by, folds, block_size, rng)
        return validate(self, by, assigned, refit, level, rng, executor)

    def bootstrap(
        self, samples: int = 50, *, random_seed: Seed = None, executor: Any = None
    ) -> resampling.Bootstrap:
        """Refit to data simulated from this fit, with the same gaps. Not for a posterior."""
        rng, count = np.random.default_rng(random_seed), as_count("samples", samples, 2)
        return resampling.bootstrap(self, count, rng, executor)

    def leave_station_out(
        self, stations: Any = 20, *, random_seed: Seed = None, executor: Any = None
    ) -> xr.DataArray:
        """Refit without each of some stations, and predict its covariances with the others.

        The result is each one's root mean squared difference from the sample covariances. Smaller
        is better. `stations` are indices, or how many of the most complete ones to use.
        """
        rng = np.random.default_rng(random_seed)
        return resampling.leave_station_out(self, stations, rng, executor)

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
        suggest: int = 0,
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
        suggest : int
            Show so many places to measure next, and what each station is worth to the map.
        """
        from bayesmr.report import write_report

        if len(self.responses) > 1 and not (surface is None and validation is None):
            raise ValueError("surface and validation are for the report of one response.")
        surfaces = {} if surface is None else {self.data.name: surface}
        return write_report(self, Path(path), title, origins, surfaces, validation, suggest)

    def _repr_html_(self) -> str:
        from bayesmr.report import notebook_view

        return notebook_view(self)
