"""Cross-validation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmr.common.checks import as_probability
from bayesmr.common.parallel import Workers
from bayesmr.common.results import Result
from bayesmr.common.scores import Z95, averaged, score
from bayesmr.common.style import BAND, INK
from bayesmr.common.types import Array
from bayesmr.model.prediction import Aim, Scenario

if TYPE_CHECKING:
    from bayesmr.results.result import Fit

_DRAWS = 40
_SCHEMES = {"random": "random locations", "blocks": "spatial blocks", "replicates": "replicates"}
_SCHEMES["future"] = "later times"


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Result):
    """The result of `Fit.cross_validate`.

    Attributes
    ----------
    predictions : xarray.Dataset
        In the shape of ``y``: ``observed``, its ``fold``, and the ``mean`` and ``sd`` of a new
        observation there. A posterior's are scored as a normal distribution. After a learned
        transform, or with a family, the whole distribution is scored. Then there are also each
        value's ``pit``, ``crps`` and ``log_density``, and its interval from ``lower`` to ``upper``.
    by, level, refit
        As given.

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> checked = fit.cross_validate("blocks", 3, random_seed=0)
    >>> bool(checked.summary()["rmse"].max() < rain["precip"].std())
    True
    """

    predictions: xr.Dataset
    by: str
    level: float
    refit: bool

    def _picture(self, ax: Any) -> None:
        draw_errors(self.predictions, "held-out prediction", ax)

    @property
    def scores(self) -> dict[str, float]:
        """The `score` of all the folds together."""
        return self._score(self.predictions["observed"])

    def _score(self, observed: xr.DataArray) -> dict[str, float]:
        found, observed = self.predictions, observed.where(self.predictions["fold"] >= 0)
        if "crps" not in found:
            return score(observed, found["mean"], found["sd"], level=self.level)
        y, kept = nearest(found).values[observed.notnull()], observed.notnull()
        mean, crps, lower, upper = (
            found[n].values[kept] for n in ("mean", "crps", "lower", "upper")
        )
        miss = np.maximum(lower - y, y - upper)
        return averaged(y - mean, crps, upper - lower, miss, self.level)

    @property
    def heading(self) -> str:
        how = "refitted" if self.refit else "not refitted"
        return f"Cross-validation by {_SCHEMES[self.by]}, {how}, with {self.level:.0%} intervals"

    def summary(self) -> pd.DataFrame:
        """The count ``n`` and the scores of each fold, and of "all"."""
        observed, fold = self.predictions["observed"], self.predictions["fold"]
        parts = {str(k + 1): observed.where(fold == k) for k in np.unique(fold) if k >= 0}
        rows = {
            name: {"n": int(part.count()), **self._score(part)}
            for name, part in {**parts, "all": observed.where(fold >= 0)}.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index")


def validate(
    fit: "Fit",
    by: str,
    folds: Array,
    refit: bool,
    level: float,
    rng: np.random.Generator,
    executor: Any,
) -> CrossValidation:
    model, data, level = fit.additive, fit.data, as_probability("level", level)
    outer, inner = fit.settings.workers.on(executor), Workers(1, False)
    if fit.groups:  # its own work is parallel, and PyMC builds models on one thread
        outer, inner = inner, outer
    if not refit and by != "replicates" and model.rows.leftover is not None:
        raise ValueError("A location that is held out has no mean of its own: give refit=True.")

    def predict(job: tuple[int, np.random.Generator]) -> Array:
        if not (held := folds == job[0]).any():
            return np.empty((len(names), 0))
        hidden = folds >= job[0] if by == "future" else held
        y = np.where(hidden, np.nan, data.replicates).reshape(data.y.shape)
        try:
            own = fit.refitted(y, inner, job[1]) if refit else fit
            if by == "replicates":
                return _from_the_rest(own, data.y, inner)[:, held]
            return _from_elsewhere(own, y, data.y, held, level, inner)
        except ValueError as error:
            raise ValueError(f"Without fold {job[0] + 1}: {error}") from error

    names = (
        "mean",
        "sd",
        *(("pit", "crps", "lower", "upper", "log_density") if data.skewed else ()),
    )
    moments, jobs = (
        np.full((len(names), *folds.shape), np.nan),
        list(enumerate(rng.spawn(folds.max() + 1))),
    )
    results = map(predict, jobs) if fit.groups else outer.map(predict, jobs, "Folds")
    for k, result in enumerate(results):
        moments[:, folds == k] = result
    arrays = {"observed": data.y.copy(), "fold": folds, **dict(zip(names, moments, strict=True))}
    arrays |= {} if data.sides is None else {"censored": data.sides}
    dims = ("replicate", "point")[-data.y.ndim :]
    labelled = {name: (dims, values.reshape(data.y.shape)) for name, values in arrays.items()}
    attrs = {"skewed": 1} if data.skewed else {}
    return CrossValidation(xr.Dataset(labelled, data.coordinates(), attrs), by, level, refit)


def _from_elsewhere(
    fit: "Fit", known: Array, values: Array, held: Array, level: float, workers: Workers
) -> Array:
    at = np.flatnonzero(held.any(axis=0))
    aimed = fit.aimed(fit.data.rows.take(at), _DRAWS, Aim(checked=False, values=known))
    if fit.data.skewed:
        new, y = aimed.new_values(workers), values[at]
        interval = new.quantiles((1 + np.array([-level, level])) / 2)
        return np.array([*new.moments(), new.pit(y), new.crps(y), *interval, new.log_density(y)])
    found = aimed.predict(workers)
    return np.array([np.atleast_2d(found[name])[held[:, at]] for name in ("mean", "sd_obs")])


def _from_the_rest(fit: "Fit", values: Array, workers: Workers) -> Array:
    model, draws = fit.additive, [each._replace(data=values) for each in fit.scenarios(_DRAWS)]

    def errors(scenario: Scenario) -> Any:
        return scenario.under(model).leave_one_out()

    error, variance = np.swapaxes(list(workers.map(errors, draws, "Predicting")), 0, 1)
    mean = draws[0].values - error.mean(axis=0)
    return np.array([mean, np.sqrt(variance.mean(axis=0) + error.var(axis=0))])


def nearest(found: xr.Dataset) -> xr.DataArray:
    """The observed values. A mean that lies beyond a limit, as the truth does, replaces it."""
    if "censored" not in found:
        return found["observed"]
    right = found["censored"] * (found["mean"] - found["observed"]) > 0
    return found["observed"].where(~right, found["mean"])


def standardized(found: xr.Dataset) -> Array:
    """Errors that are standard normal if the model is right, however skewed its predictions."""
    if found.attrs.get("skewed"):
        return special.ndtri(found["pit"].values.clip(1e-15, 1 - 1e-15))
    return ((found["observed"] - found["mean"]) / found["sd"]).values


def draw_errors(found: xr.Dataset, label: str, ax: Any) -> None:
    standard = standardized(found)
    ax.axhspan(-Z95, Z95, color=BAND, linewidth=0)
    ax.scatter(found["mean"], standard, s=5, color=INK, alpha=0.5, linewidths=0, rasterized=True)
    ax.set(xlabel=label, ylabel="standardised error")
