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
from bayesmr.common.types import Array
from bayesmr.fitting.problem import Estimate, Problem, flatten, make_table, row_labels
from bayesmr.gaussian.likelihood import Evaluation, Likelihood

_FLAT = 0.02  # less curvature than this is a standard error above 7 on the log scale
_SAMPLES = 1024
_Z = special.ndtri(0.975)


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


def estimate(problem: Problem, restricted: bool, progressbar: bool) -> Estimate:
    coordinates, ones = _Coordinates(problem), np.ones(len(problem.data.replicates))

    likelihood, stand_in = problem.likelihood, problem.specification.objective
    if stand_in is not None:
        likelihood = Likelihood(problem.data.family(stand_in, problem.engine), problem.data.design)

    def height(evaluation: Evaluation) -> float:
        return float((evaluation.terms if restricted else evaluation.conditional_terms).sum())

    def objective(point: Array) -> tuple[float, Array]:
        advance()
        values = coordinates.values(point)
        try:
            evaluation = likelihood.evaluate(problem.complete(values), np.atleast_2d(problem.y))
        except ParameterError:
            return -np.inf, np.zeros(point.size)
        gradient = evaluation.gradient(ones, profile=not restricted)
        pull = coordinates.ridge * point
        return height(evaluation) - pull @ point / 2, coordinates.pullback(values, gradient) - pull

    point, root, flat, problems = coordinates.start, np.empty((0, 0)), np.empty((0, 0)), []
    if problem.free:
        with progress("Maximising", None, progressbar) as advance:
            top = maximize(objective, coordinates.start, coordinates.limits, tolerance=1e-3)
            if not np.isfinite(top.value):
                problem.evaluate(coordinates.values(top.point))  # raises, with the cause
            top, root, flat = _polish(objective, top, coordinates.limits)
        point = top.point
        if (gain := np.sum((top.gradient @ root) ** 2) / 2) > 0.01:
            problems.append(f"the log-likelihood may be {gain:.2g} below its maximum")
            warn(f"The optimiser did not converge: {problems[0]}.", ConvergenceWarning)
    if stand_in is not None and problem.free:  # its curvature is not the estimator's information
        return replace(without_errors(problem, coordinates.values(point)), problems=problems)
    return _summarize(problem, coordinates, point, root, flat, problems)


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
) -> Estimate:
    free = coordinates.values(point)
    evaluation = problem.evaluate(free)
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
    undetermined = slopes(flat) > 0.1 * np.abs(values)
    interval = np.quantile([flatten(problem.reported(d)) for d in draws], [0.025, 0.975], axis=0)
    sd, lower, upper = np.where(undetermined, np.nan, [slopes(root), *interval])
    beta, beta_sd = evaluation.beta, np.linalg.norm(evaluation.beta_root, axis=1)
    columns = {
        "estimate": np.append(values, beta),
        "sd": np.append(sd, beta_sd),
        "lower": np.append(lower, beta - _Z * beta_sd),
        "upper": np.append(upper, beta + _Z * beta_sd),
    }
    table = make_table(problem, coordinates.values(point), columns)
    table.loc[table["sd"].isna(), "note"] = "at a boundary, or not determined"
    if problem.specification.repeat is not None and not problem.free:
        table.iloc[: values.size, 1:4] = np.nan  # only a bootstrap can tell
    return table
