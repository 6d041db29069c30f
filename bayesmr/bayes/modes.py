"""The posterior's modes, and the normal approximation at each."""

from typing import NamedTuple

import numpy as np

from bayesmr.bayes.target import Target
from bayesmr.common.optimize import Maximum, curvature, maximize
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array

_STARTS = 4
_SAME_MODE = 2.0  # standard deviations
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
        if top.value > ranked[0].value - _NEGLIGIBLE and not any(_near(top, m) for m in modes):
            precision = curvature(target.logp_and_gradient, top)
            if np.isfinite(precision).all() and np.linalg.eigvalsh(precision)[0] > 0:
                log_mass = top.value - np.linalg.slogdet(precision)[1] / 2
                modes.append(Mode(top.point, np.linalg.inv(precision), log_mass))
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _near(top: Maximum, mode: Mode) -> bool:
    gap = top.point - mode.point
    return bool(gap @ np.linalg.solve(mode.covariance, gap) < _SAME_MODE**2)
