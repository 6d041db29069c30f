"""Finding the top of a `Objective`, by whichever steps suit the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmr.common.climb import climb
from bayesmr.common.errors import ParameterError, UndeterminedError
from bayesmr.common.optimize import Maximum, maximize
from bayesmr.common.types import Array
from bayesmr.inference.convergence import polish, shortfall
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.family import Family
from bayesmr.model.structure import SpatialTerm
from bayesmr.solvers.choice import choose

# Tolerances are in log-likelihood: 0.2 is well within the sampling error of the estimates.
_LARGE_COUNT, _LARGE_BYTES, _LARGE_TOLERANCE = 30_000, 5e7, 0.2
_MANY_VALUES, _FEW_NODES = 10_000, 6
# With many parameters the information costs more than the rest of a step, and changes slowly.
_MANY_PARAMETERS, _INFORMATION_REACH = 20, 0.5
_ALLOWED, _ROUNDS, _LATER_RADIUS = 10, 3, 0.1  # the first is the shortfall, in tolerances
_PILOT_RIDGE, _PILOT_TOLERANCE = 1.0, 3.0
_ADAPTIVE_TOLERANCE, _CHEAP_TOLERANCE = 0.02, 2e-4
_ROUGH_TOLERANCE = 3.0


class Top(NamedTuple):
    maximum: Maximum
    information: Array
    problems: list[str]


def _set_out(objective: Objective, wide: bool = False) -> Array:
    """The point to start from. With many values, or if ``wide``, a field has its usual range."""
    model, coordinates, large = objective.model, objective.coordinates, _is_large(objective.model)
    start = _pilot(model, coordinates) if large else coordinates.start
    if not model.near_the_top:
        field = None if large or wide or len(model.rows) > _MANY_VALUES else model.field
        start = _best_start(objective, start, [model.family, field])
    if model.near_the_top and len(model.rows) > _MANY_VALUES:
        objective.reach = np.inf
    elif (large or model.solver.rougher() is not None) and start.size > _MANY_PARAMETERS:
        objective.reach = _INFORMATION_REACH
    objective.at(start)  # raises, with the cause, if the start is no Gaussian
    if not np.isfinite(objective.value(start)):
        raise ValueError("A prior rules out the starting values. Widen it, or use method='bayes'.")
    return start


def ascend_roughly(objective: Objective) -> Array:
    """A short range may look best at first, but it hides the wide levels from the gradient, and so
    can be a trap. If so, climb from the usual range too."""
    starts = np.unique([_set_out(objective, wide) for wide in (False, True)], axis=0)
    objective.reach *= 2
    limits = objective.coordinates.limits
    tops = [climb(objective.informed, start, limits, _ROUGH_TOLERANCE)[0] for start in starts]
    return max(tops, key=lambda top: top.value).point


def ascend(objective: Objective) -> Top:
    """A large or adaptive model takes average-information steps, and keeps that information."""
    model, limits, start = objective.model, objective.coordinates.limits, _set_out(objective)
    large = _is_large(model)
    if large or model.adapts or (model.family is not None and model.solver.tells_changes):
        tolerance = _LARGE_TOLERANCE if large else _ADAPTIVE_TOLERANCE
        tolerance = _CHEAP_TOLERANCE if model.field is None and not large else tolerance
        (top, information), allowed = _climb(objective, start, tolerance), _ALLOWED * tolerance
    else:
        top = maximize(objective, start, limits, tolerance=1e-3)
        (top, information), allowed = polish(objective, top, limits), 0.01
    problems = shortfall(information, top, limits, allowed)
    return Top(top, _with_the_family(objective, top, information), problems)


def _climb(objective: Objective, start: Array, tolerance: float) -> tuple[Maximum, Array]:
    """On a bent ridge, old information can hide the way up. New information is the judge."""
    limits, reach = objective.coordinates.limits, objective.reach
    top, information = climb(objective.informed, start, limits, tolerance)
    for left in reversed(range(_ROUNDS if reach else 0)):
        objective.reach = 0.0
        information, objective.reach = objective.informed(top.point, -np.inf)[2], reach
        if not left or not shortfall(information, top, limits, _ALLOWED * tolerance):
            break
        top = climb(objective.informed, top.point, limits, 2 * tolerance, _LATER_RADIUS)[0]
    return top, information


def _with_the_family(objective: Objective, top: Maximum, information: Array) -> Array:
    """The average information is only a guide for a family's parameters, so measure theirs."""
    model, found = objective.model, information.copy()
    names = [
        p.name for p in model.free if model.family is not None and p.name in model.family.rules
    ]
    if not (names and model.solver.tells_changes):
        return information
    for i in objective.coordinates.indices(names):
        step = min(0.3 / np.sqrt(max(information[i, i], 1e-9)), 0.3)
        value, gradient = objective(top.point + step * (np.arange(top.point.size) == i))
        found[i] = found[:, i] = (
            (top.gradient - gradient) / step if np.isfinite(value) else found[i]
        )
    return found if np.linalg.eigvalsh(found)[0] > 0 else information


def _best_start(
    objective: Objective, best: Array, parts: list[Family | SpatialTerm | None]
) -> Array:
    """The family's parameters go first, or a rough field would win by standing in for them."""
    coordinates = objective.coordinates
    for part in filter(None, parts):
        usual = coordinates.values(best)
        others = [start for start in part.other_starts() if start.keys() <= usual.keys()]
        starts = [best, *(coordinates.point({**usual, **other}) for other in others)]
        best = max(starts, key=objective.value) if others else best
    return best


def _is_large(model: AdditiveModel) -> bool:
    solver = model.solver
    return solver.tells_changes and (
        len(model.rows) > _LARGE_COUNT or solver.factor_bytes > _LARGE_BYTES
    )


def node_count(model: AdditiveModel, usual: int) -> int:
    """Many values leave the parameters little room, so a few nodes describe it well enough."""
    return _FEW_NODES if len(model.rows) > _MANY_VALUES else usual


def _middle(model: AdditiveModel) -> AdditiveModel | None:
    """The same model on a smaller box, for what the least-squares mean leaves there."""
    data, field = model.data, model.field
    plain = model.rows.support is None and not model.design.varies and len(model.terms) == 1
    if field is None or model.adapts or model.family is not None or not plain:
        return None
    if (part := field.part(np.median(data.points[data.present], axis=0))) is None:
        return None
    kept = np.all((data.points >= part.bounds[0]) & (data.points <= part.bounds[1]), axis=1)
    if not data.present[kept].any():
        return None
    constant = np.ones((kept.sum(), min(data.design.width, 1)))
    rows = replace(data.rows.take(kept), design=constant, offset=np.zeros(()))
    terms = {"": part.using(model.engine)}
    middle = Data(rows, data.residuals()[:, kept])
    solver = choose(terms, middle, model.engine, normal=True)
    smaller = AdditiveModel(middle, terms, model.observation, solver, model.engine)
    return smaller.holding(model.fixed, {p.name: p.start.shape for p in model.free})


def _pilot(model: AdditiveModel, coordinates: Coordinates) -> Array:
    """A start from the middle of the region, where a step costs a fraction as much.

    It is held near the usual start in whatever that part leaves open.
    """
    start = coordinates.start
    try:
        if (smaller := _middle(model)) is None:
            return start
        objective = Objective(smaller, Coordinates(smaller), False)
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
