"""From a user's data to the model to fit. A large one's default fields become sparse here."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, spatial

from bayesmr.common.checks import as_floats
from bayesmr.common.errors import UndeterminedError
from bayesmr.inference.ascent import ascend
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Height
from bayesmr.inputs.source import Source
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.basis import BasisTerm
from bayesmr.model.data import Data
from bayesmr.model.settings import Settings
from bayesmr.model.term import Term, own
from bayesmr.multiscale.dense import DenseMultiscale
from bayesmr.multiscale.knotted import Knotted
from bayesmr.multiscale.sparse import SparseMultiscale

MOST_DENSE = 2000
_LEAST_NOISE = 2e-5  # of the field's standard deviation
_PILOT_ROWS, _PILOT_CLUSTER = 1200, 6
# The pilot's anisotropy is final, so with more data it takes more rows, at the same share of the
# time. Its cost is cubic in them.
_PILOT_GROWS_FROM, _PILOT_MOST_GROWTH = 20_000, 2.5
_LAW_SHARE = 0.4  # of both limits, for a law that needs several factorisations in each evaluation


def assemble(data: Source, settings: Settings, rng: np.random.Generator) -> AdditiveModel:
    """A dense fit to some of the rows lays out the sparse fields, and gives the starting values."""
    terms = dict(data.terms(settings, rng))
    if data.family == "normal":
        _require_usable_noise(data, terms, settings.fixed)
    fields = {key: term for key, term in terms.items() if isinstance(term, DenseMultiscale)}
    share = 1.0 if data.family == "normal" else _LAW_SHARE
    if len(data.rows) <= share * MOST_DENSE or not fields:
        return data.model_of(terms, settings)
    if data.times is not None:
        knotted = {key: Knotted.like(field, data.rows.inputs[key]) for key, field in fields.items()}
        return data.model_of(terms | knotted, settings)
    growth = np.clip(np.cbrt(data.present.sum() / _PILOT_GROWS_FROM), 1, _PILOT_MOST_GROWTH)
    sample = _sample(data, int(share * growth * _PILOT_ROWS))
    pilot = data.model_of(terms, replace(settings, priors={}), sample)
    coordinates = Coordinates(pilot)
    top = ascend(Height(pilot, coordinates, True)).maximum.point if pilot.free else np.empty(0)
    params = pilot.complete(coordinates.values(top))
    for key, field in fields.items():
        points = data.rows.inputs[key][data.present]
        terms[key] = SparseMultiscale.like(field, points, own(key, field, params))
    return data.model_of(terms, settings).starting_at(params)


def _require_usable_noise(
    data: Source, terms: Mapping[str, Term], fixed: Mapping[str, Any]
) -> None:
    """A basis works with the noise's inverse, and loses its digits when that is huge."""
    dense = any(isinstance(term, DenseMultiscale) for term in terms.values())
    basis = (
        len(data.rows) > MOST_DENSE
        if dense
        else any(isinstance(t, BasisTerm) for t in terms.values())
    )
    if not basis or np.size(noise := as_floats("noise", fixed.get("noise", []))) != 1:
        return
    size = np.max(as_floats("sigma", fixed.get("sigma", np.inf)))
    with suppress(UndeterminedError):
        size = min(size, data.scale())
    least = float(f"{_LEAST_NOISE * size * np.sqrt(data.rows.weights.max()):.1g}")
    if 0 <= noise < least < np.inf:
        raise ValueError(
            f"noise must be at least {least:g} for this model, got {noise.item():g}. That is close "
            f"enough to interpolate. For up to {MOST_DENSE:,} rows, bmr.Model also takes noise=0."
        )


def _sample(data: Source, count: int) -> Data:
    """Small clusters all over the region, which show every scale. The seed is fixed."""
    rows = np.flatnonzero(data.present)
    if rows.size > count:
        points = data.points[rows]
        seeds = np.random.default_rng(0).choice(rows.size, count // _PILOT_CLUSTER, False)
        near = spatial.KDTree(points).query(points[seeds], _PILOT_CLUSTER)[1]
        rows = rows[np.union1d(seeds, near)]
    design = (
        linalg.orth(data.design.basis[rows], 1e-8) if data.design.width else data.design.basis[rows]
    )
    # A few rows may separate the zeros from the rest, which a wide prior makes harmless.
    wide = np.inf if data.family in ("normal", "student_t") else 10 * np.sqrt(rows.size)
    return Data(replace(data.rows.take(rows), design=design), data.y[rows], data.name, (), wide)
