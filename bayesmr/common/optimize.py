"""Maximising a smooth, costly function of a few variables, and its curvature at the top."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmr.common.types import Array

Objective = Callable[[Array], tuple[float, Array]]
"""The value and the gradient. The value is -inf where the function is not defined."""

_STEP = 1e-4


class Maximum(NamedTuple):
    point: Array
    value: float
    gradient: Array


def maximize(
    objective: Objective,
    start: Array,
    bounds: Array | None = None,
    tolerance: float = 1e-6,
    enough: Callable[[Array], bool] = lambda _: False,
) -> Maximum:
    """Climb by quasi-Newton steps until a step gains less than ``tolerance``, or is ``enough``."""
    seen: dict[bytes, tuple[float, Array]] = {}

    def evaluate(point: Array) -> tuple[float, Array]:
        if (key := point.tobytes()) not in seen:
            seen[key] = objective(point.copy())
        return seen[key]

    first, slope = evaluate(start)
    if not np.isfinite(first) or not np.isfinite(slope).all():
        return Maximum(start, -np.inf, slope)
    # The first step is the gradient itself. Scaled, it has length one however large the data.
    scale = max(float(np.linalg.norm(slope)), 1.0)

    def descent(point: Array) -> tuple[float, Array]:
        value, gradient = evaluate(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return (first - value) / scale, -gradient / scale
        return 1.0, np.zeros_like(point)  # worse than the start, so the line search backs off

    def watch(intermediate_result: optimize.OptimizeResult) -> None:
        if enough(intermediate_result.x):
            raise StopIteration

    options = {"ftol": tolerance / scale, "gtol": tolerance / scale, "maxcor": 30, "maxiter": 500}
    result = optimize.minimize(
        descent, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options
    )
    return Maximum(result.x, *evaluate(result.x))


def maximize_by_simplex(function: Callable[[Array], float], start: Array) -> Maximum:
    """Roughly, for a function that has no gradient and may jump."""
    simplex = np.vstack([start, start + 0.5 * np.eye(start.size)])
    options = {"initial_simplex": simplex, "fatol": 0.2, "xatol": np.inf}
    with np.errstate(invalid="ignore"):
        result = optimize.minimize(
            lambda x: -function(x), start, method="Nelder-Mead", options=options
        )
    return Maximum(result.x, -result.fun, np.full(start.size, np.nan))


def curvature(objective: Objective, top: Maximum) -> Array:
    """Minus the Hessian, by differences of the exact gradient."""
    steps = _STEP * np.eye(top.point.size)
    rows = np.array([top.gradient - objective(top.point + step)[1] for step in steps]) / _STEP
    return (rows + rows.T) / 2
