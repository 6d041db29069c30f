"""Refitting to other data: the bootstrap, and leaving stations out."""

from numbers import Integral
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_count
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Params
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inference.assembly import assemble
from bayesmr.inference.run import again
from bayesmr.model.parameters import flatten, row_labels
from bayesmr.model.structure import SpatialTerm
from bayesmr.model.term import keyed
from bayesmr.results.dependence import NO_FIELD, Member

if TYPE_CHECKING:
    from bayesmr.results.result import Fit


class Bootstrap:
    """The refits of `Fit.bootstrap`."""

    def __init__(self, refits: list[tuple[SpatialTerm | None, Params]]) -> None:
        self._refits = refits

    @property
    def members(self) -> list[Member]:
        if self._refits[0][0] is None:
            raise ValueError(NO_FIELD)
        return [Member(cast(SpatialTerm, field), params) for field, params in self._refits]

    @property
    def params(self) -> pd.DataFrame:
        """One row of parameters for each refit."""
        rows = [params for _, params in self._refits]
        return pd.DataFrame([flatten(row) for row in rows], columns=row_labels(rows[0]))

    def covariance(self, X1: Any, X2: Any = None) -> Array:
        """Each refit's `Fit.covariance`, (samples, n1, n2)."""
        return np.array([c.checked_covariance(X1, X2, params) for c, params in self.members])

    def correlation(self, X1: Any, X2: Any = None) -> Array:
        """Each refit's correlations, (samples, n1, n2)."""
        first, second = (
            np.sqrt([c.variance(c.inside("X", X), params) for c, params in self.members])
            for X in (X1, X1 if X2 is None else X2)
        )
        return self.covariance(X1, X2) / first[:, :, None] / second[:, None]


def _refit(fit: "Fit", y: Array, rng: np.random.Generator) -> tuple[SpatialTerm | None, Params]:
    refitted = fit.refitted(y, Workers(1, False), rng)
    params: dict[str, Array] = {}
    for key, part in refitted.parts.items():
        params |= keyed(key, part.additive.reported(part.estimated))
    return refitted.additive.field, params


def _require_point_estimate(fit: "Fit", what: str) -> None:
    if fit.method in ("bayes", "laplace"):
        raise ValueError(
            f"{what} refits many times, so it needs a method other than {fit.method!r}."
        )


def bootstrap(
    fit: "Fit",
    samples: int,
    rng: np.random.Generator,
    executor: Any,
) -> Bootstrap:
    _require_point_estimate(fit, "The bootstrap")
    if fit.additive.field is not None and fit.field.objective is not None:
        raise ValueError(
            "The bootstrap simulates from the fitted covariance, which is not the one that this "
            "estimator aims at, so its refits would mislead."
        )

    def refit(rng: np.random.Generator) -> tuple[SpatialTerm | None, Params]:
        return _refit(fit, fit.drawn_again(rng) + 0 * fit.data.y, rng)  # NaN where the data are

    return Bootstrap(
        list(fit.settings.workers.on(executor).map(refit, rng.spawn(samples), "Bootstrap"))
    )


def relearn(fit: "Fit", samples: list[dict[str, Array]], count: int) -> list[Member]:
    """What the structure learns from its replicates resampled, each with a draw of the rest."""
    y, scored = fit.data.replicates, fit.additive.learning.scored
    rows = np.flatnonzero(~np.isnan(y).all(axis=1) & (True if scored is None else ~scored))

    def refit(index: int) -> Member:
        rng, resampled = np.random.default_rng(index), y.copy()
        resampled[rows] = y[rng.choice(rows, rows.size)]
        learned = assemble(fit.data.with_values(resampled), again(fit.settings, fit.additive), rng)
        return Member(
            cast(SpatialTerm, learned.field), {**samples[index % len(samples)], **learned.fixed}
        )

    return list(fit.settings.workers.map(refit, range(count), "Resampling"))


def leave_station_out(
    fit: "Fit", stations: Any, rng: np.random.Generator, executor: Any
) -> xr.DataArray:
    _require_point_estimate(fit, "leave_station_out")
    data, _ = fit.data, fit.field
    if data.rows.support is not None:
        raise ValueError("leave_station_out is for observations at points, not with a support.")
    present, residuals = 1.0 * ~np.isnan(data.replicates), np.nan_to_num(data.residuals())
    chosen = _stations(stations, present.sum(axis=0))

    def error(job: tuple[int, np.random.Generator]) -> float:
        station, y = job[0], data.y.copy()
        y[:, station] = np.nan
        field, params = _refit(fit, y, job[1])
        shared = present[:, station] @ present
        others = (shared > 1) & (np.arange(shared.size) != station)
        sample = (residuals[:, station] @ residuals)[others] / shared[others]
        predicted = cast(SpatialTerm, field).between(
            data.points[others], data.points[[station]], params
        )
        return float(np.sqrt(np.mean((predicted[:, 0] - sample) ** 2)))

    jobs = list(zip(chosen, rng.spawn(chosen.size), strict=True))
    return xr.DataArray(
        list(fit.settings.workers.on(executor).map(error, jobs, "Stations")), {"station": chosen}
    )


def _stations(stations: Any, counts: Array) -> Array:
    usable = np.flatnonzero(counts > 1)
    if not usable.size:
        raise ValueError("Sample covariances need more than a single replicate.")
    if isinstance(stations, Integral):
        least = np.sort(counts[usable])[-min(as_count("stations", stations), usable.size)]
        complete = np.flatnonzero(counts >= least)
        return complete[evenly_spaced(complete.size, int(stations))]
    chosen = np.ravel(stations)
    if chosen.dtype.kind not in "iu" or not chosen.size or not np.isin(chosen, usable).all():
        raise ValueError("stations must be indices of locations that have at least two values.")
    return chosen
