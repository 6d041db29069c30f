"""Maximum likelihood and REML, with standard errors from the observed information."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from bayesmr.common.climb import climb
from bayesmr.common.errors import ConvergenceWarning, ParameterError, UndeterminedError, warn
from bayesmr.common.optimize import maximize
from bayesmr.common.parallel import progress
from bayesmr.common.scores import Z95
from bayesmr.common.types import Array
from bayesmr.inference.estimate import Estimate, make_table
from bayesmr.inference.summit import polish, shortfall, spread
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.evaluation import Evaluation
from bayesmr.model.parameters import flatten, row_labels
from bayesmr.model.structure import Field

_SAMPLES, _STEP = 1024, 1e-5
_LARGE_COUNT, _LARGE_BYTES, _LARGE_TOLERANCE = 30_000, 5e7, 0.2
_PILOT_RIDGE, _PILOT_TOLERANCE = 1.0, 3.0


class _Coordinates:
    """The free parameters as one unconstrained vector."""

    def __init__(self, model: AdditiveModel) -> None:
        self._free = model.free
        parts = [p.range.to_free(p.start.ravel()) for p in self._free]
        self._ends = np.cumsum([part.size for part in parts], dtype=int)
        self.start = np.concatenate([np.empty(0), *parts])
        self.ridge = np.repeat([p.ridge for p in self._free], np.diff(self._ends, prepend=0))
        self.limits = np.vstack([np.empty((0, 2)), *(p.free_limits for p in self._free)])

    def values(self, point: Array) -> dict[str, Array]:
        parts = zip(self._free, np.split(point, self._ends), strict=False)
        return {p.name: p.range.from_free(part).reshape(p.start.shape) for p, part in parts}

    def pullback(self, values: dict[str, Array], gradient: dict[str, Array]) -> Array:
        return np.concatenate(
            [
                np.ravel(gradient[p.name]) @ p.range.jacobian(values[p.name].ravel())
                for p in self._free
            ]
        )


class _Objective:
    """The log-likelihood, less any penalty, in the free coordinates."""

    def __init__(self, model: AdditiveModel, restricted: bool, advance: Callable[[], None]) -> None:
        self._model, self._restricted, self._advance = model, restricted, advance
        self.coordinates = _Coordinates(model)
        if (stand_in := _stand_in(model)) is not None:
            self._model = model.changed(form=stand_in.alone(model.rows, model.engine))
        self._last: tuple[Array, Evaluation] | None = None

    def _params(self, point: Array) -> dict[str, Array]:
        return self._model.complete(self.coordinates.values(point))

    def at(self, point: Array) -> Evaluation:
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last = None  # free its factor before making the next
            self._last = point, self._model.at(self.coordinates.values(point))
        return self._last[1]

    def value(self, point: Array) -> float:
        try:
            evaluation = self.at(point)
        except ParameterError:
            return -np.inf
        terms = evaluation.terms if self._restricted else evaluation.conditional_terms
        return float(terms.sum() - self.coordinates.ridge @ point**2 / 2)

    def __call__(self, point: Array) -> tuple[float, Array]:
        self._advance()
        if not np.isfinite(value := self.value(point)):
            return value, np.zeros(point.size)
        ones, coordinates = np.ones(len(self._model.data.replicates)), self.coordinates
        gradient = self.at(point).gradient(ones, profile=not self._restricted)
        slope = coordinates.pullback(coordinates.values(point), gradient)
        return value, slope - coordinates.ridge * point

    def informed(self, point: Array, least: float) -> tuple[float, Array, Array]:
        if not (value := self.value(point)) > least:
            return value, np.zeros(point.size), np.zeros((point.size, point.size))
        nearby = [self._params(point + step) for step in _STEP * np.eye(point.size)]
        information = self.at(point).information(nearby) / _STEP**2
        return *self(point), information + np.diag(self.coordinates.ridge)


def _stand_in(model: AdditiveModel) -> Field | None:
    return None if model.field is None else model.field.objective


def _is_large(model: AdditiveModel) -> bool:
    form = model.form
    return form.tells_changes and (
        len(model.rows) > _LARGE_COUNT or form.factor_bytes > _LARGE_BYTES
    )


def _middle(model: AdditiveModel) -> AdditiveModel | None:
    """The same model on a smaller box, for what the least-squares mean leaves there."""
    data, field = model.data, model.field
    if field is None or model.rows.support is not None or len(model.terms) > 1:
        return None
    if (part := field.part(np.median(data.points[data.present], axis=0))) is None:
        return None
    kept = np.all((data.points >= part.bounds[0]) & (data.points <= part.bounds[1]), axis=1)
    if not data.present[kept].any():
        return None
    constant = np.ones((kept.sum(), min(data.design.width, 1)))
    rows = replace(data.rows.take(kept), design=constant, offset=np.zeros(()))
    terms = {"": part.using(model.engine)}
    smaller = AdditiveModel(
        Data(rows, data.residuals()[:, kept]), terms, model.observation, model.engine
    )
    return smaller.holding(model.fixed, {p.name: p.start.shape for p in model.free})


def _pilot(model: AdditiveModel, coordinates: _Coordinates) -> Array:
    """A start from the middle of the region, where a step costs a fraction as much.

    It is held near the usual start in whatever that part leaves open.
    """
    start = coordinates.start
    try:
        if (smaller := _middle(model)) is None:
            return start
        objective = _Objective(smaller, False, lambda: None)
        first = _pilot(smaller, coordinates) if _is_large(smaller) else start
    except (UndeterminedError, ParameterError):  # too few values there
        return start

    def held(point: Array, least: float) -> tuple[float, Array, Array]:
        pull = _PILOT_RIDGE * (point - start)
        value, gradient, information = objective.informed(
            point, least + (cost := pull @ (point - start) / 2)
        )
        return value - cost, gradient - pull, information + _PILOT_RIDGE * np.eye(start.size)

    return climb(held, first, coordinates.limits, _PILOT_TOLERANCE)[0].point


def estimate(model: AdditiveModel, restricted: bool, progressbar: bool) -> Estimate:
    """A large problem takes average-information steps, and its errors from that information."""
    if not model.free:
        nothing = np.empty((0, 0))
        return _summarize(model, _Coordinates(model), np.empty(0), nothing, nothing, [])
    with progress("Maximising", None, progressbar) as advance:
        objective = _Objective(model, restricted, advance)
        coordinates, limits = objective.coordinates, objective.coordinates.limits
        start = _pilot(model, coordinates) if (large := _is_large(model)) else coordinates.start
        objective.at(start)  # raises, with the cause, if the start is no Gaussian
        if large:
            top, information = climb(objective.informed, start, limits, _LARGE_TOLERANCE)
            allowed = 10 * _LARGE_TOLERANCE
        else:
            top = maximize(objective, start, limits, tolerance=1e-3)
            (top, information), allowed = polish(objective, top, limits), 0.01
    root, flat = spread(information, top, limits)
    if problems := shortfall(information, top, limits, allowed):
        warn(f"The optimiser did not converge: {problems[0]}.", ConvergenceWarning)
    if _stand_in(model) is not None:  # its curvature is no information
        return replace(without_errors(model, coordinates.values(top.point)), problems=problems)
    return _summarize(model, coordinates, top.point, root, flat, problems, objective.at(top.point))


def without_errors(model: AdditiveModel, free: dict[str, Array]) -> Estimate:
    """The summary of an estimate whose method gives no standard errors."""
    coordinates = _Coordinates(model)
    point = np.concatenate([p.range.to_free(np.ravel(free[p.name])) for p in model.free])
    nothing = np.empty((point.size, 0))
    found = _summarize(model, coordinates, point, nothing, nothing, [])
    found.table.loc[row_labels(free), ["sd", "lower", "upper"]] = np.nan
    found.table.loc[row_labels(free), "note"] = "no standard error by this method"
    return replace(found, samples={name: value[:0] for name, value in found.samples.items()})


def _summarize(
    model: AdditiveModel,
    coordinates: _Coordinates,
    point: Array,
    root: Array,
    flat: Array,
    problems: list[str],
    evaluation: Evaluation | None = None,
) -> Estimate:
    free = coordinates.values(point)
    evaluation = evaluation or model.at(free)
    points = np.clip(point + _normals(root.shape[1]) @ root.T, *coordinates.limits.T)
    draws = [coordinates.values(row) for row in points]
    return Estimate(
        free=free,
        samples={name: np.array([draw[name] for draw in draws]) for name in free},
        beta=evaluation.beta,
        loglik=float(evaluation.conditional_terms.sum()),
        errors=evaluation.leave_one_out(),
        table=_table(model, coordinates, point, root, flat, draws, evaluation),
        problems=problems,
    )


def _normals(dim: int) -> Array:
    """Evenly spread standard normals, the same at every call."""
    if dim == 0:
        return np.empty((1, 0))
    uniform = qmc.Sobol(dim, scramble=False).random(_SAMPLES) + 0.5 / _SAMPLES
    return special.ndtri(uniform)


def _table(
    model: AdditiveModel,
    coordinates: _Coordinates,
    point: Array,
    root: Array,
    flat: Array,
    draws: list[dict[str, Array]],
    evaluation: Evaluation,
) -> pd.DataFrame:
    """Standard errors by the delta method. Intervals are normal in the free coordinates."""

    def reported(at: Array) -> Array:
        return flatten(model.reported(coordinates.values(at)))

    def slopes(directions: Array) -> Array:
        steps = [(reported(point + 1e-6 * step) - values) / 1e-6 for step in directions.T]
        return np.linalg.norm(np.reshape(steps, (-1, values.size)), axis=0)

    values = reported(point)
    undetermined = slopes(flat) > np.where(slopes(root) > 0, 0.1 * np.abs(values), 0)
    interval = np.quantile([flatten(model.reported(d)) for d in draws], [0.025, 0.975], axis=0)
    sd, lower, upper = np.where(undetermined, np.nan, [slopes(root), *interval])
    beta, beta_sd = evaluation.beta, np.linalg.norm(evaluation.beta_root, axis=1)
    columns = {
        "estimate": np.append(values, beta),
        "sd": np.append(sd, beta_sd),
        "lower": np.append(lower, beta - Z95 * beta_sd),
        "upper": np.append(upper, beta + Z95 * beta_sd),
    }
    table = make_table(model, coordinates.values(point), columns)
    table.loc[table["sd"].isna(), "note"] = "at a boundary, or not determined"
    if model.learning.happened and not model.free:
        table.iloc[: values.size, 1:4] = np.nan  # only a bootstrap can tell
    return table
