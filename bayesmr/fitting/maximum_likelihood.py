"""Maximum likelihood and REML, with standard errors from the observed information."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, special
from scipy.stats import qmc

from bayesmr.common.errors import ConvergenceWarning, ParameterError, warn
from bayesmr.common.optimize import Maximum, curvature, maximize
from bayesmr.common.parallel import progress
from bayesmr.common.scoring import climb
from bayesmr.common.types import Array
from bayesmr.fitting.problem import Estimate, Problem, flatten, make_table, row_labels
from bayesmr.gaussian.likelihood import Evaluation, Likelihood
from bayesmr.gaussian.scores import Z95

_FLAT = 0.02  # less curvature than this is a standard error above 7 on the log scale
_SAMPLES, _STEP = 1024, 1e-5
_LARGE_COUNT, _LARGE_BYTES, _LARGE_TOLERANCE = 30_000, 5e7, 0.2
_PILOT_RIDGE, _PILOT_TOLERANCE = 1.0, 3.0


class _Coordinates:
    """The free parameters as one unconstrained vector."""

    def __init__(self, problem: Problem) -> None:
        self._free = problem.free
        parts = [p.support.to_free(p.start.ravel()) for p in self._free]
        self._ends = np.cumsum([part.size for part in parts], dtype=int)
        self.start = np.concatenate([np.empty(0), *parts])
        self.ridge = np.repeat([p.ridge for p in self._free], np.diff(self._ends, prepend=0))
        self.limits = np.vstack([np.empty((0, 2)), *(p.free_limits for p in self._free)])

    def values(self, point: Array) -> dict[str, Array]:
        parts = zip(self._free, np.split(point, self._ends), strict=False)
        return {p.name: p.support.from_free(part).reshape(p.start.shape) for p, part in parts}

    def pullback(self, values: dict[str, Array], gradient: dict[str, Array]) -> Array:
        return np.concatenate(
            [
                np.ravel(gradient[p.name]) @ p.support.jacobian(values[p.name].ravel())
                for p in self._free
            ]
        )


class _Objective:
    """The log-likelihood, less any penalty, in the free coordinates."""

    def __init__(self, problem: Problem, restricted: bool, advance: Callable[[], None]) -> None:
        self._problem, self._restricted, self._advance = problem, restricted, advance
        self.coordinates, self._likelihood = _Coordinates(problem), problem.likelihood
        if (stand_in := problem.specification.objective) is not None:
            family = problem.data.family(stand_in, problem.engine)
            self._likelihood = Likelihood(family, problem.data.design)
        self._last: tuple[Array, Evaluation] | None = None

    def _params(self, point: Array) -> dict[str, Array]:
        return self._problem.complete(self.coordinates.values(point))

    def at(self, point: Array) -> Evaluation:
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last = None  # free its factor before making the next
            y = np.atleast_2d(self._problem.y)
            self._last = point, self._likelihood.evaluate(self._params(point), y)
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
        ones, coordinates = np.ones(len(self._problem.data.replicates)), self.coordinates
        gradient = self.at(point).gradient(ones, profile=not self._restricted)
        slope = coordinates.pullback(coordinates.values(point), gradient)
        return value, slope - coordinates.ridge * point

    def informed(self, point: Array, least: float) -> tuple[float, Array, Array]:
        if not (value := self.value(point)) > least:
            return value, np.zeros(point.size), np.zeros((point.size, point.size))
        nearby = [self._params(point + step) for step in _STEP * np.eye(point.size)]
        information = self.at(point).information(nearby) / _STEP**2
        return *self(point), information + np.diag(self.coordinates.ridge)


def _is_large(problem: Problem) -> bool:
    family = problem.likelihood.family
    return family.tells_changes and (
        family.size > _LARGE_COUNT or family.factor_bytes > _LARGE_BYTES
    )


def _pilot(problem: Problem, coordinates: _Coordinates) -> Array:
    """A start from the middle of the region, where a step costs a fraction as much.

    It is held near the usual start in whatever that part leaves open.
    """
    data, start = problem.data, coordinates.start
    part = problem.structure._part(np.median(data.points[data.present], axis=0))
    if part is None or data.support is not None:
        return start
    try:
        shapes = {p.name: p.start.shape for p in problem.free}
        smaller = Problem(
            problem.specification._replace(covariance=part),
            data.within(part),
            shapes,
            problem.engine,
        )
        objective = _Objective(smaller, False, lambda: None)
        first = _pilot(smaller, coordinates) if _is_large(smaller) else start
    except ValueError:  # too few values there
        return start

    def held(point: Array, least: float) -> tuple[float, Array, Array]:
        pull = _PILOT_RIDGE * (point - start)
        value, gradient, information = objective.informed(
            point, least + (cost := pull @ (point - start) / 2)
        )
        return value - cost, gradient - pull, information + _PILOT_RIDGE * np.eye(start.size)

    return climb(held, first, coordinates.limits, _PILOT_TOLERANCE)[0].point


def estimate(problem: Problem, restricted: bool, progressbar: bool) -> Estimate:
    """A large problem takes average-information steps, and its errors from that information."""
    if not problem.free:
        nothing = np.empty((0, 0))
        return _summarize(problem, _Coordinates(problem), np.empty(0), nothing, nothing, [])
    with progress("Maximising", None, progressbar) as advance:
        objective = _Objective(problem, restricted, advance)
        coordinates, limits = objective.coordinates, objective.coordinates.limits
        start = _pilot(problem, coordinates) if (large := _is_large(problem)) else coordinates.start
        objective.at(start)  # raises, with the cause, if the start is no Gaussian
        if large:
            top, information = climb(objective.informed, start, limits, _LARGE_TOLERANCE)
            (root, flat), allowed = _spread(information, top, limits), 10 * _LARGE_TOLERANCE
        else:
            top = maximize(objective, start, limits, tolerance=1e-3)
            (top, root, flat), allowed = _polish(objective, top, limits), 0.01
    problems = []
    if (gain := np.sum((top.gradient @ root) ** 2) / 2) > allowed:
        problems.append(f"the log-likelihood may be {gain:.2g} below its maximum")
        warn(f"The optimiser did not converge: {problems[0]}.", ConvergenceWarning)
    if problem.specification.objective is not None:  # its curvature is no information
        return replace(without_errors(problem, coordinates.values(top.point)), problems=problems)
    return _summarize(
        problem, coordinates, top.point, root, flat, problems, objective.at(top.point)
    )


def without_errors(problem: Problem, free: dict[str, Array]) -> Estimate:
    """The summary of an estimate whose method gives no standard errors."""
    coordinates = _Coordinates(problem)
    point = np.concatenate([p.support.to_free(np.ravel(free[p.name])) for p in problem.free])
    nothing = np.empty((point.size, 0))
    found = _summarize(problem, coordinates, point, nothing, nothing, [])
    found.table.loc[row_labels(free), ["sd", "lower", "upper"]] = np.nan
    found.table.loc[row_labels(free), "note"] = "no standard error by this method"
    return replace(found, samples={name: value[:0] for name, value in found.samples.items()})


def _summarize(
    problem: Problem,
    coordinates: _Coordinates,
    point: Array,
    root: Array,
    flat: Array,
    problems: list[str],
    evaluation: Evaluation | None = None,
) -> Estimate:
    free = coordinates.values(point)
    evaluation = evaluation or problem.evaluate(free)
    points = np.clip(point + _normals(root.shape[1]) @ root.T, *coordinates.limits.T)
    draws = [coordinates.values(row) for row in points]
    return Estimate(
        free=free,
        samples={name: np.array([draw[name] for draw in draws]) for name in free},
        beta=evaluation.beta,
        loglik=float(evaluation.conditional_terms.sum()),
        errors=evaluation.leave_one_out(),
        table=_table(problem, coordinates, point, root, flat, draws, evaluation),
        problems=problems,
    )


def _polish(
    objective: Callable[[Array], tuple[float, Array]], top: Maximum, limits: Array
) -> tuple[Maximum, Array, Array]:
    """Finish with Newton steps. Also return `_spread` at the top."""
    for _ in range(4):
        root, flat = _spread(curvature(objective, top), top, limits)
        step = root.T @ top.gradient
        point = np.clip(top.point + root @ step / max(np.linalg.norm(step), 1.0), *limits.T)
        value, gradient = objective(point)
        if not value >= top.value:
            break
        top = top._replace(point=point, value=value, gradient=gradient)
        if step @ step < 0.01:  # the curvature has not changed
            break
    return top, root, flat


def _spread(information: Array, top: Maximum, limits: Array) -> tuple[Array, Array]:
    """A root of the covariance, and the directions that the data leave open, as columns."""
    pressed = np.isclose(top.point, np.where(top.gradient > 0, limits[:, 1], limits[:, 0]))
    inside = np.eye(top.point.size)[:, ~pressed]
    values, vectors = linalg.eigh(inside.T @ np.nan_to_num(information) @ inside)
    directions, firm = inside @ vectors, values > _FLAT
    flat = np.hstack([directions[:, ~firm], np.eye(top.point.size)[:, pressed]])
    return directions[:, firm] / np.sqrt(values[firm]), flat


def _normals(dim: int) -> Array:
    """Evenly spread standard normals, the same at every call."""
    if dim == 0:
        return np.empty((1, 0))
    uniform = qmc.Sobol(dim, scramble=False).random(_SAMPLES) + 0.5 / _SAMPLES
    return special.ndtri(uniform)


def _table(
    problem: Problem,
    coordinates: _Coordinates,
    point: Array,
    root: Array,
    flat: Array,
    draws: list[dict[str, Array]],
    evaluation: Evaluation,
) -> pd.DataFrame:
    """Standard errors by the delta method. Intervals are normal in the free coordinates."""

    def reported(at: Array) -> Array:
        return flatten(problem.reported(coordinates.values(at)))

    def slopes(directions: Array) -> Array:
        steps = [(reported(point + 1e-6 * step) - values) / 1e-6 for step in directions.T]
        return np.linalg.norm(np.reshape(steps, (-1, values.size)), axis=0)

    values = reported(point)
    undetermined = slopes(flat) > np.where(slopes(root) > 0, 0.1 * np.abs(values), 0)
    interval = np.quantile([flatten(problem.reported(d)) for d in draws], [0.025, 0.975], axis=0)
    sd, lower, upper = np.where(undetermined, np.nan, [slopes(root), *interval])
    beta, beta_sd = evaluation.beta, np.linalg.norm(evaluation.beta_root, axis=1)
    columns = {
        "estimate": np.append(values, beta),
        "sd": np.append(sd, beta_sd),
        "lower": np.append(lower, beta - Z95 * beta_sd),
        "upper": np.append(upper, beta + Z95 * beta_sd),
    }
    table = make_table(problem, coordinates.values(point), columns)
    table.loc[table["sd"].isna(), "note"] = "at a boundary, or not determined"
    if problem.specification.repeat is not None and not problem.free:
        table.iloc[: values.size, 1:4] = np.nan  # only a bootstrap can tell
    return table
