"""What each term of a model adds to a prediction."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.inputs.source import Source
from bayesmr.model.prediction import Aim, Kriging, Points
from bayesmr.model.rows import Rows

if TYPE_CHECKING:
    from bayesmr.results.predictions import Predictions


def contributions(fit: "Predictions", rows: Rows, draws: int, workers: Workers) -> xr.Dataset:
    """A term is predicted as the whole is, with the other terms and columns set to zero."""
    (owners, labels), n, found = fit.data.labels, len(rows), {}
    designs = _designs(fit.data, owners, rows)
    where = Points(fit.additive.field, rows.points, usable=rows.usable)
    each = workers.map(fit.coefficients, fit.scenarios(draws), "Coefficients")
    betas, roots = map(np.array, zip(*each, strict=True))
    covariance = np.mean(roots @ roots.mT, axis=0) + (
        gaps := betas - betas.mean(axis=0)
    ).T @ gaps / len(gaps)
    for name, design in designs.items():
        if name not in labels.values():
            mean, variance = (
                design @ betas.mean(axis=0),
                np.sum(design @ covariance * design, axis=-1),
            )
            if name == "location" and rows.leftover is not None:
                variance = variance + rows.leftover.variance
            found[name] = xr.Dataset(
                {"mean": where.label(mean), "sd": where.label(np.sqrt(variance))}
            )
    for key, name in labels.items():
        by = {other: np.zeros(n) for other in labels if other != key}
        design = designs.get(name, np.zeros(rows.design.shape))
        alone = replace(
            rows, design=design, offset=np.zeros(()), by={**rows.by, **by}, leftover=None
        )
        predictor = cast(Kriging, fit.aimed(alone, draws, Aim(True, False, one_term=True)))
        found[name] = predictor.predict(workers, transformed=True)[["mean", "sd"]]
    if rows.offset.ndim:
        found["offset"] = xr.Dataset(
            {"mean": where.label(rows.offset), "sd": where.label(np.zeros(n))}
        )
    whole = xr.concat(xr.broadcast(*found.values()), "term").assign_coords(term=list(found))
    return whole if rows.usable is None else whole.where(xr.DataArray(rows.usable, dims="point"))


def _designs(data: Source, owners: list[str], rows: Rows) -> dict[str, Array]:
    """With an intercept, it takes the other columns' means, so that their origins do not matter."""
    centred = "intercept" in owners[:1]
    means = data.design.matrix[data.informative].mean(axis=0) * centred
    designs = {name: data.only(rows.design - means, [o == name for o in owners]) for name in owners}
    return designs | ({"intercept": np.tile(means, (len(rows), 1))} if centred else {})
