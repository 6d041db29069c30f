"""What each term of a model adds to a prediction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.inputs.source import Source
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.prediction import Points, Predictor, Scenario
from bayesmr.model.rows import Rows


def contributions(
    data: Source, model: AdditiveModel, rows: Rows, scenarios: Sequence[Scenario], workers: Workers
) -> xr.Dataset:
    """A term is predicted as the whole is, with the other terms and columns set to zero."""
    (owners, labels), n = data.labels, len(rows)
    designs, where, found = (
        _designs(data, owners, rows),
        Points(model.field, rows.points, usable=rows.usable),
        {},
    )

    def coefficients(scenario: Scenario) -> tuple[Array, Array]:
        evaluation = scenario.posterior(model)
        return evaluation.beta, evaluation.beta_root

    betas, roots = map(
        np.array, zip(*workers.map(coefficients, scenarios, "Coefficients"), strict=True)
    )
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
        predictor = Predictor(model, alone, scenarios, quiet=True, checked=False)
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
