"""The posterior's modes, and the normal approximation at each."""

import numpy as np

from bayesmr.common.optimize import Maximum, Objective, curvature, maximize, maximize_by_simplex
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.pymc.target import Target
from bayesmr.samplers.independence import Mode

_STARTS, _RESTARTS = 4, 6
_CLOSE, _SAME_MODE = 0.5, 2.0  # standard deviations
_SCAN, _MOST_SCANNED = np.arange(-6, 7) * 0.7, 15
_CLEAR_DROP = 2.0  # in log-density
_NEGLIGIBLE, _HOPELESS = 15.0, 150.0  # in log-density below the best mode


def find_modes(target: Target, rng: np.random.Generator, workers: Workers) -> list[Mode]:
    """Climb from the initial point, from jittered copies, and from other peaks along the axes."""
    jitter = rng.uniform(-1, 1, (_STARTS, target.size)) * (np.arange(_STARTS) > 0)[:, None]
    modes: list[Mode] = []
    for starts in np.split(target.start + jitter, 2):  # the later climbs can end sooner
        modes = add_modes(target, modes, starts, workers)
    if modes and target.size <= _MOST_SCANNED:
        modes = add_modes(target, modes, _peaks_in_line(target, modes[0], workers), workers)
    return modes


def add_modes(target: Target, modes: list[Mode], starts: Array, workers: Workers) -> list[Mode]:
    """The modes with those reached from ``starts``, the most massive first."""

    def climb(start: Array) -> Maximum:
        if not target.differentiable:
            return maximize_by_simplex(target.logp, start)
        # Where a mode is known, its shape suggests the scales, which shortens the climb.
        root = np.linalg.cholesky(modes[0].covariance) if modes else np.eye(start.size)
        top = maximize(
            _rescaled(target, start, root), 0 * start, None, 1e-2,
            enough=lambda step: not _is_new(start + root @ step, modes),
        )  # fmt: skip
        return Maximum(start + root @ top.point, top.value, np.linalg.solve(root.T, top.gradient))

    tops = sorted(workers.map(climb, list(starts), "Finding modes"), key=lambda top: -top.value)
    modes = list(modes)
    least = max([top.value for top in tops] + [mode.height for mode in modes]) - _NEGLIGIBLE
    for top in tops:
        if top.value > least and _is_new(top.point, modes):
            mode = _settle(target, top) if target.differentiable else _probe(target, top)
            if mode is not None and _is_new(mode.point, modes):
                modes.append(mode)
    return sorted((mode for mode in modes if mode.height > least), key=lambda mode: -mode.log_mass)


def _peaks_in_line(target: Target, mode: Mode, workers: Workers) -> Array:
    """A likelihood can rise and fall along one parameter, as it does along a threshold."""
    lines = mode.point + np.eye(target.size)[:, None] * _SCAN[:, None]
    logp, centre = np.full(lines.shape[:2], -np.inf), _SCAN.size // 2
    logp[:, centre] = mode.height
    for step in range(1, centre + 1):
        ring = np.zeros(logp.shape, bool)
        before = logp[:, [centre - step + 1, centre + step - 1]]
        ring[:, [centre - step, centre + step]] = before > mode.height - _HOPELESS
        logp[ring] = target.logps(lines[ring], workers, "Scanning")
    padded = np.pad(logp, ((0, 0), (1, 1)), constant_values=-np.inf)
    middle = padded[:, 1:-1]
    peak = (middle > padded[:, :-2]) & (middle >= padded[:, 2:]) & (_SCAN != 0)
    return lines[peak & (middle > mode.height - 2 * _NEGLIGIBLE)]


def _settle(target: Target, top: Maximum) -> Mode | None:
    """Badly scaled variables stop a climb early, so go on in better coordinates."""
    point, root = top.point, np.eye(top.point.size)
    for _ in range(_RESTARTS):
        objective = _rescaled(target, point, root)
        top = Maximum(np.zeros(point.size), *objective(np.zeros(point.size)))
        precision = curvature(objective, top)
        if not np.isfinite(precision).all():
            return None
        values, vectors = np.linalg.eigh(precision)
        change = vectors / np.sqrt(
            np.maximum(np.abs(values), 1e-16 * np.abs(values).max() + 1e-300)
        )
        root = root @ change
        if values[0] > 0 and np.linalg.norm(top.gradient @ change) < _CLOSE:
            return Mode(point, root @ root.T, top.value)
        point = point + root @ maximize(_rescaled(target, point, root), top.point, None, 1e-4).point
    return None


def _rescaled(target: Target, centre: Array, root: Array) -> Objective:
    def objective(step: Array) -> tuple[float, Array]:
        value, gradient = target.logp_and_gradient(centre + root @ step)
        return value, gradient @ root

    return objective


def _probe(target: Target, top: Maximum) -> Mode:
    """Without gradients: along each axis, the width at which the density has clearly fallen."""
    widths = []
    for axis in np.eye(top.point.size):
        for step in 1e-4 * 2.0 ** np.arange(30):
            sides = [target.logp(top.point + sign * step * axis) for sign in (-1, 1)]
            if (drop := top.value - max(sides)) > _CLEAR_DROP:
                break
        widths.append(step / np.sqrt(2 * np.clip(drop, _CLEAR_DROP, 4 * _CLEAR_DROP)))
    return Mode(top.point, np.diag(np.square(widths)), top.value)


def _is_new(point: Array, modes: list[Mode]) -> bool:
    gaps = ((point - mode.point, mode.covariance) for mode in modes)
    return all(gap @ np.linalg.solve(spread, gap) > _SAME_MODE**2 for gap, spread in gaps)
