"""The posterior's modes, and the normal approximation at each."""

from typing import NamedTuple

import numpy as np

from bayesmr.bayes.target import Target
from bayesmr.common.optimize import Maximum, curvature, maximize
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array

_STARTS = _RESTARTS = 4
_CLOSE, _SAME_MODE = 0.5, 2.0  # standard deviations
_NEGLIGIBLE = 15.0  # in log-density below the best mode


class Mode(NamedTuple):
    point: Array
    covariance: Array
    log_mass: float


def find_modes(target: Target, rng: np.random.Generator, workers: Workers) -> list[Mode]:
    """Climb from the initial point and from jittered copies. The most massive mode is first."""
    jitter = rng.uniform(-1, 1, (_STARTS, target.size)) * (np.arange(_STARTS) > 0)[:, None]

    def climb(start: Array) -> Maximum:
        return maximize(target.logp_and_gradient, start, tolerance=1e-2)

    tops = workers.map(climb, list(target.start + jitter), "Finding the mode")
    ranked = sorted(tops, key=lambda top: -top.value)
    modes: list[Mode] = []
    for top in ranked:
        if top.value > ranked[0].value - _NEGLIGIBLE and _is_new(top.point, modes):
            mode = _settle(target, top)
            if mode is not None and _is_new(mode.point, modes):
                modes.append(mode)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _settle(target: Target, top: Maximum) -> Mode | None:
    """Badly scaled variables stop a climb early, so go on in better coordinates."""
    for _ in range(_RESTARTS):
        precision = curvature(target.logp_and_gradient, top)
        if not np.isfinite(precision).all():
            return None
        values, vectors = np.linalg.eigh(precision)
        root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-16 * np.abs(values).max() + 1e-300))
        if values[0] > 0 and np.linalg.norm(top.gradient @ root) < _CLOSE:
            return Mode(top.point, root @ root.T, top.value - np.log(values).sum() / 2)
        top = _climb_from(target, top.point, root)
    return None


def _climb_from(target: Target, start: Array, root: Array) -> Maximum:
    def objective(step: Array) -> tuple[float, Array]:
        value, gradient = target.logp_and_gradient(start + root @ step)
        return value, gradient @ root

    top = maximize(objective, np.zeros(start.size), tolerance=1e-4)
    gradient = np.linalg.solve(root.T, top.gradient)
    return Maximum(start + root @ top.point, top.value, gradient)


def _is_new(point: Array, modes: list[Mode]) -> bool:
    gaps = ((point - mode.point, mode.covariance) for mode in modes)
    return all(gap @ np.linalg.solve(spread, gap) > _SAME_MODE**2 for gap, spread in gaps)
