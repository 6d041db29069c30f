"""Judging the point where an optimiser stopped, from the gradient and the curvature there."""

import numpy as np
from scipy import linalg

from bayesmr.common.optimize import Maximum, Objective, curvature, maximize
from bayesmr.common.types import Array

_FLAT = 0.02  # less curvature than this is a standard error above 7 on the log scale
_ROUNDS = 5


def _directions(information: Array, top: Maximum, limits: Array) -> tuple[Array, Array, Array]:
    """The curvatures, ascending, their directions, and the axes that are held at a limit."""
    pressed = np.isclose(top.point, np.where(top.gradient > 0, limits[:, 1], limits[:, 0]))
    axes = np.eye(top.point.size)
    inside = axes[:, ~pressed]
    values, vectors = linalg.eigh(
        inside.T @ np.nan_to_num(information, posinf=0, neginf=0) @ inside
    )
    return values, inside @ vectors, axes[:, pressed]


def spread(information: Array, top: Maximum, limits: Array) -> tuple[Array, Array]:
    """A root of the covariance, and the directions that the data leave open, as columns."""
    values, directions, pressed = _directions(information, top, limits)
    firm = values > _FLAT
    return directions[:, firm] / np.sqrt(values[firm]), np.hstack([directions[:, ~firm], pressed])


def shortfall(information: Array, top: Maximum, limits: Array, allowed: float) -> list[str]:
    """Why this is no maximum, in words. The list is empty if it is one, to within ``allowed``."""
    if not (np.isfinite(top.gradient).all() and np.isfinite(information).all()):
        return ["the log-likelihood has no finite slope or curvature at the estimates"]
    values, directions, _ = _directions(information, top, limits)
    if (values < -_FLAT).any():
        return ["the estimates are at a saddle of the log-likelihood, not at a maximum"]
    gain = np.sum((top.gradient @ directions) ** 2 / np.maximum(values, _FLAT)) / 2
    return [f"the log-likelihood may be {gain:.2g} below its maximum"] if gain > allowed else []


def polish(objective: Objective, top: Maximum, limits: Array) -> tuple[Maximum, Array]:
    """Finish with Newton steps, and leave a saddle. Also return the curvature at the top."""

    def at(point: Array) -> Maximum:
        inside = np.clip(point, *limits.T)
        return Maximum(inside, *objective(inside))

    for left in reversed(range(_ROUNDS)):
        information = curvature(objective, top)
        if not left or not np.isfinite(information).all():
            break
        values, directions, _ = _directions(information, top, limits)
        root, flat = spread(information, top, limits)[0], directions[:, values <= _FLAT]
        if (values < -_FLAT).any():
            sides = [at(top.point + step * directions[:, 0]) for step in (-1, -0.2, 0.2, 1)]
            best = max(sides, key=lambda side: side.value)
            new, settled = maximize(objective, best.point, limits, tolerance=1e-5), False
        elif np.linalg.norm(top.gradient @ flat) > _FLAT / 2:  # a slope without a top in sight
            new, settled = maximize(objective, top.point, limits, tolerance=1e-6), False
        else:
            length = np.linalg.norm(step := top.gradient @ root)  # in standard errors
            new = at(top.point + root @ step / max(length, 1.0))
            settled = bool(length < 0.1)  # so the curvature has not changed
        if not new.value > top.value:
            break
        top = new
        if settled:
            break
    return top, information
