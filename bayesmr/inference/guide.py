"""The default field, fitted to a network's replicates, which predicts between its stations."""

from dataclasses import replace

import numpy as np

from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Array, Params
from bayesmr.families.normal import Normal
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inference.ascent import ascend
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm
from bayesmr.solvers.between_stations import BetweenStations
from bayesmr.solvers.dense_sum import DenseSum
from bayesmr.terms.multiscale.covariance import MultiscaleField

# Its few dozen parameters need no more values than these, and each replicate needs a factorisation.
_MOST_STATIONS, _MOST_VALUES = 600, 20_000
_FOLDS, _FEWEST_STATIONS = 4, 20


def _model(field: MultiscaleField, data: Data, engine: str) -> AdditiveModel:
    terms = {"": field}
    noise = Normal(data, terms, surface=field.noise_surface)
    return AdditiveModel(data, terms, noise, DenseSum(terms, data, engine), engine)


def _estimate(field: MultiscaleField, rows: Rows, y: Array) -> Params:
    """Its surfaces fit the stations better than they fit other places. So it is fitted again
    without some stations, and scaled to the errors that it then makes at those."""

    def top(model: AdditiveModel) -> Params:
        coordinates = Coordinates(model)
        return coordinates.values(ascend(Objective(model, coordinates, True)).maximum.point)

    whole = _model(field, Data(rows, y), "auto").holding({}, {})
    params, squares = top(whole), []
    for fold in range(_FOLDS * (len(rows) >= _FEWEST_STATIONS)):
        held = np.arange(len(rows)) % _FOLDS == fold
        rest = _model(field, Data(rows.take(~held), y[:, ~held]), "auto").holding({}, {})
        error, variance = whole.at(
            top(rest.starting_at(params).changed(near_the_top=True))
        ).leave_one_out()
        squares += (error**2 / variance)[:, held].ravel().tolist()
    factor = max(float(np.nanmean(squares)), 1.0) ** 0.5 if squares else 1.0
    return {**params, "sigma": factor * params["sigma"], "noise": factor * params["noise"]}


def between_stations(model: AdditiveModel, learned: SpatialTerm) -> AdditiveModel:
    """The model with a solver that predicts new sites from the default field."""
    data, seen = model.data, np.flatnonzero(model.data.present)
    rows = replace(
        data.rows, design=np.empty((len(data.rows), 0)), offset=np.zeros(()), leftover=None
    )
    field = MultiscaleField.over(learned.frame, data.points[seen], True, True)
    seen = seen[np.lexsort(data.points[seen].T)][evenly_spaced(seen.size, _MOST_STATIONS)]
    y = (residuals := data.residuals()[:, seen])[~np.isnan(residuals).all(axis=1)]
    with serial_blas():
        params = _estimate(
            field, rows.take(seen), y[evenly_spaced(len(y), _MOST_VALUES // seen.size)]
        )
    guide = _model(field, Data(rows, np.where(data.present, 0.0, np.nan)), model.engine)
    solver = BetweenStations(model.solver, guide, params, rows.take(slice(0)))
    return model.changed(solver=solver)
