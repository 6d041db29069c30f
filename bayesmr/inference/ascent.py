"""Finding the top of a `Height`, by whichever steps suit the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmr.common.climb import climb
from bayesmr.common.errors import ParameterError, UndeterminedError
from bayesmr.common.optimize import Maximum, maximize
from bayesmr.common.types import Array
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Height
from bayesmr.inference.summit import polish, shortfall
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.law import Law
from bayesmr.model.structure import Field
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


def _set_out(height: Height) -> Array:
    """The point to start from."""
    model, coordinates, large = height.model, height.coordinates, _is_large(height.model)
    start = _pilot(model, coordinates) if large else coordinates.start
    if not model.near_the_top:
        start = _best_start(height, start, [model.law, None if large else model.field])
    if (large or model.form.sums_targets) and start.size > _MANY_PARAMETERS:
        height.reach = np.inf if large and model.near_the_top else _INFORMATION_REACH
    height.at(start)  # raises, with the cause, if the start is no Gaussian
    if not np.isfinite(height.value(start)):
        raise ValueError("A prior rules out the starting values. Widen it, or use method='bayes'.")
    return start


def ascend_roughly(height: Height) -> Array:
    start = _set_out(height)
    return climb(height.informed, start, height.coordinates.limits, _ROUGH_TOLERANCE)[0].point


def ascend(height: Height) -> Top:
    """A large or adaptive model takes average-information steps, and keeps that information."""
    model, limits, start = height.model, height.coordinates.limits, _set_out(height)
    large = _is_large(model)
    if large or model.adapts or (model.law is not None and model.form.tells_changes):
        tolerance = _LARGE_TOLERANCE if large else _ADAPTIVE_TOLERANCE
        tolerance = _CHEAP_TOLERANCE if model.field is None and not large else tolerance
        (top, information), allowed = _climb(height, start, tolerance), _ALLOWED * tolerance
    else:
        top = maximize(height, start, limits, tolerance=1e-3)
        (top, information), allowed = polish(height, top, limits), 0.01
    problems = shortfall(information, top, limits, allowed)
    return Top(top, _with_the_law(height, top, information), problems)


def _climb(height: Height, start: Array, tolerance: float) -> tuple[Maximum, Array]:
    """On a bent ridge, old information can hide the way up. New information is the judge."""
    limits, reach = height.coordinates.limits, height.reach
    top, information = climb(height.informed, start, limits, tolerance)
    for left in reversed(range(_ROUNDS if reach else 0)):
        height.reach = 0.0
        information, height.reach = height.informed(top.point, -np.inf)[2], reach
        if not left or not shortfall(information, top, limits, _ALLOWED * tolerance):
            break
        top = climb(height.informed, top.point, limits, 2 * tolerance, _LATER_RADIUS)[0]
    return top, information


def _with_the_law(height: Height, top: Maximum, information: Array) -> Array:
    """The average information is only a guide for a law's own parameters, so measure theirs."""
    model, found = height.model, information.copy()
    names = [p.name for p in model.free if model.law is not None and p.name in model.law.rules]
    if not (names and model.form.tells_changes):
        return information
    for i in height.coordinates.indices(names):
        step = min(0.3 / np.sqrt(max(information[i, i], 1e-9)), 0.3)
        value, gradient = height(top.point + step * (np.arange(top.point.size) == i))
        found[i] = found[:, i] = (
            (top.gradient - gradient) / step if np.isfinite(value) else found[i]
        )
    return found if np.linalg.eigvalsh(found)[0] > 0 else information


def _best_start(height: Height, best: Array, parts: list[Law | Field | None]) -> Array:
    """The law's parameters are chosen first, or a rough field would win by standing in for them."""
    coordinates = height.coordinates
    for part in filter(None, parts):
        usual = coordinates.values(best)
        others = [start for start in part.other_starts() if start.keys() <= usual.keys()]
        starts = [best, *(coordinates.point({**usual, **other}) for other in others)]
        best = max(starts, key=height.value) if others else best
    return best


def _is_large(model: AdditiveModel) -> bool:
    form = model.form
    return form.tells_changes and (
        len(model.rows) > _LARGE_COUNT or form.factor_bytes > _LARGE_BYTES
    )


def node_count(model: AdditiveModel, usual: int) -> int:
    """Many values leave the parameters little room, so a few nodes describe it well enough."""
    return _FEW_NODES if len(model.rows) > _MANY_VALUES else usual


def _middle(model: AdditiveModel) -> AdditiveModel | None:
    """The same model on a smaller box, for what the least-squares mean leaves there."""
    data, field = model.data, model.field
    plain = model.rows.support is None and not model.design.varies and len(model.terms) == 1
    if field is None or model.adapts or model.law is not None or not plain:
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
    form = choose(terms, middle, model.engine, normal=True)
    smaller = AdditiveModel(middle, terms, model.observation, form, model.engine)
    return smaller.holding(model.fixed, {p.name: p.start.shape for p in model.free})


def _pilot(model: AdditiveModel, coordinates: Coordinates) -> Array:
    """A start from the middle of the region, where a step costs a fraction as much.

    It is held near the usual start in whatever that part leaves open.
    """
    start = coordinates.start
    try:
        if (smaller := _middle(model)) is None:
            return start
        objective = Height(smaller, Coordinates(smaller), False)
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
