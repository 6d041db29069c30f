"""Estimating a warp's stages by penalised likelihood, from coarse to fine."""

import numpy as np
from scipy import optimize

from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Array
from bayesmr.taper import spline
from bayesmr.taper.neighbors import unevenness
from bayesmr.taper.spline import Stage

_MOST_POINTS, _PROBES = 20_000, 2500
# With fewer points in a cell, a stage would follow chance.
_LEAST_PER_CELL, _MOST_REPEATS, _STEPS = 12, 8, 15
_PENALTIES = (0.9, 0.3, 0.1)
_NEARLY_AS_EVEN = 1.1


def identity_tangents(n: int) -> Array:
    return np.tile(np.eye(2, 3), (n, 1, 1))


def move(
    stages: list[Stage], points: Array, strength: float = 1.0, tangents: Array | None = None
) -> Array:
    points = np.array(points, order="C")
    for stage in stages:
        spline.advance(
            stage, strength, points, np.empty((0, 2, 3)) if tangents is None else tangents
        )
    return points


def choose_penalty(points: Array, sides: Array) -> tuple[float, list[Stage]]:
    """The largest penalty that leaves the neighbour counts nearly as even as any."""
    fits = [(penalty, fit_stages(points, sides, penalty)) for penalty in _PENALTIES]
    scores = [unevenness(move(stages, points)) for _, stages in fits]
    return next(f for f, s in zip(fits, scores, strict=True) if s <= _NEARLY_AS_EVEN * min(scores))


def fit_stages(points: Array, sides: Array, penalty: float) -> list[Stage]:
    """Each stage works in the image of the ones before, where the points are more even already.

    The dilatation is penalised at the points and, as much, on a grid that covers the gaps.
    """
    if len(points) > _MOST_POINTS:
        points = np.random.default_rng(0).choice(points, _MOST_POINTS, replace=False)
    n, shape = len(points), np.maximum(np.sqrt(_PROBES / sides.prod()) * sides, 2).astype(int)
    probes = (np.indices(tuple(shape)).reshape(2, -1).T + 0.5) / shape * sides
    everything, tangents = np.vstack([points, probes]), identity_tangents(n + len(probes))
    counts = np.append(np.ones(n), np.zeros(len(probes)))
    penalties = penalty / 2 * np.where(counts, 1.0, n / len(probes))
    stages, along = [], 2
    with serial_blas():
        while (cells := np.maximum(np.rint(along * sides), 2)).prod() <= n / _LEAST_PER_CELL:
            for _ in range(_MOST_REPEATS):
                stage, gain = _fit_stage(everything, tangents, counts, penalties, sides, cells)
                if gain < cells.prod() + 5:  # twice what evenly scattered points gain by chance
                    break
                stages.append(stage)
                spline.advance(stage, 1.0, everything, tangents)
            along = round(1.7 * along)
    return stages


def _fit_stage(
    points: Array, tangents: Array, counts: Array, penalties: Array, sides: Array, cells: Array
) -> tuple[Stage, float]:
    spacing, shape = sides / cells, (2, *(cells.astype(int) + 3))
    scale = counts.sum() / cells.prod()

    def stage_of(free: Array) -> Stage:
        return Stage(spline.mirror(free.reshape(shape)) * spacing[:, None, None], spacing)

    def descent(free: Array) -> tuple[float, Array]:
        gradient = np.zeros(shape)
        value = spline.objective(stage_of(free), points, tangents, counts, penalties, gradient)
        slope = spline.mirror_pullback(gradient) * spacing[:, None, None]
        return -value / scale, -slope.ravel() / scale

    start, bounds = np.zeros(shape).ravel(), optimize.Bounds(-spline.REACH, spline.REACH)
    best = optimize.minimize(
        descent, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": _STEPS}
    )
    return stage_of(best.x), scale * (descent(start)[0] - best.fun)
