"""From a user's data to the model to fit, with its solver ready."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import linalg

from bayesmr.common.checks import as_floats
from bayesmr.common.errors import NotPositiveDefiniteError, UndeterminedError
from bayesmr.common.parallel import progress
from bayesmr.common.types import Params
from bayesmr.geometry.ordering import Tree
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inference.ascent import ascend_roughly
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from bayesmr.inputs.source import Source
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.basis import BasisTerm
from bayesmr.model.data import Data
from bayesmr.model.settings import Settings
from bayesmr.model.term import Solver, Term
from bayesmr.solvers.choice import choose

_LEAST_NOISE = 2e-5  # of the field's standard deviation
_MOST_ROUNDS = 3
_FIRST_ROWS, _CLUSTER = 30_000, 100  # the first estimate takes at most about so many rows, in runs


def assemble(data: Source, settings: Settings, rng: np.random.Generator) -> AdditiveModel:
    terms = dict(data.terms(settings, rng))
    if data.family == "normal":
        _require_usable_noise(data, terms, settings.fixed)
        _require_noise_for_repeats(data, settings.fixed)
    return with_neighbours(data.model_of(terms, settings), settings.workers.progressbar)


def with_neighbours(model: AdditiveModel, progressbar: bool) -> AdditiveModel:
    """Which points are close depends on the anisotropy and the time scale, so estimate those first.

    That takes only a few neighbours. The fit then goes on from this estimate, with all of them.
    """
    model = model.guided(_starts(model))
    if not model.free or (rougher := model.solver.rougher()) is None:
        return model
    many = model.data.count > 1.5 * _FIRST_ROWS and model.data.points.size
    rough = _thinned(model) if many else model.changed(solver=rougher)
    with progress("First estimate", None, progressbar) as advance:
        for _ in range(_MOST_ROUNDS):
            coordinates = Coordinates(rough)
            objective = Objective(rough, coordinates, True, advance)
            params = rough.complete(coordinates.values(ascend_roughly(objective)))
            rough = rough.starting_at(params).changed(warm=objective.warm, near_the_top=True)
            del objective  # it holds a factor
            if rough.solver.suits(params):
                break
            rough = rough.guided(rough.reported(params))
    warm = rough.warm if rough.rows is model.rows else None
    model = model.starting_at(params).changed(warm=warm, near_the_top=True)
    return model.guided(model.reported(params))


def _thinned(model: AdditiveModel) -> AdditiveModel:
    """The same model for small clusters of rows from all over, which show every scale."""
    data = model.data
    index = np.flatnonzero(data.present)
    inputs = np.hstack(list(data.rows.inputs.values()))[index]
    index = index[np.lexsort([data.replicates[0, index], *inputs.T])]  # whatever their given order
    index = index[Tree(data.points[index]).by_place]
    runs = index[: index.size // _CLUSTER * _CLUSTER].reshape(-1, _CLUSTER)
    index = runs[evenly_spaced(len(runs), _FIRST_ROWS // _CLUSTER)].ravel()
    design = data.design.basis[index]
    design = linalg.orth(design, 1e-8) if design.size else design
    # Some rows alone may separate the zeros from the rest, which a wide prior makes harmless.
    wide = np.inf if model.family is None else 10 * np.sqrt(index.size)
    part = Data(
        replace(data.rows.take(index), design=design), data.y[..., index], data.name, (), wide
    )
    solver = choose(model.terms, part, model.engine, model.family is None, dense=False)
    rough = cast(Solver, solver.guided(_starts(model)).rougher())
    thinned = AdditiveModel(part, model.terms, model.observation, rough, model.engine)
    return thinned.changed(fixed=model.fixed, free=model.free, names=model.names)


def _starts(model: AdditiveModel) -> Params:
    return model.reported({p.name: p.start for p in model.free})


def _require_noise_for_repeats(data: Source, fixed: Mapping[str, Any]) -> None:
    if (
        "noise" not in fixed
        or np.any(as_floats("noise", fixed["noise"]))
        or data.rows.support is not None
    ):
        return
    columns = [*data.rows.inputs.values(), *data.rows.by.values()]
    places = np.column_stack(columns)[data.present]
    if repeats := len(places) - len(np.unique(places, axis=0)):
        raise NotPositiveDefiniteError(
            f"With noise=0 the values at one place cannot differ, but {repeats:,} rows repeat the "
            "place of another. Average them, or let the noise be estimated."
        )


def _require_usable_noise(
    data: Source, terms: Mapping[str, Term], fixed: Mapping[str, Any]
) -> None:
    """A basis works with the noise's inverse, and loses its digits when that is huge."""
    basis = all(isinstance(term, BasisTerm) for term in terms.values())
    if not basis or np.size(noise := as_floats("noise", fixed.get("noise", []))) != 1:
        return
    size = np.max(as_floats("sigma", fixed.get("sigma", np.inf)))
    with suppress(UndeterminedError):
        size = min(size, data.scale())
    least = float(f"{_LEAST_NOISE * size * np.sqrt(data.rows.weights.max()):.1g}")
    if 0 <= noise < least < np.inf:
        raise ValueError(
            f"noise must be at least {least:g} for this model, got {noise.item():g}. That is close "
            "enough to interpolate. The default field of bmr.Model also takes noise=0."
        )
