"""The exact posterior of a default field, sampled in the optimiser's own coordinates.

In PyMC's, σ lies on a curved ridge with the levels' weights, which slows every sampler.
"""

import uuid
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from bayesmr import __version__
from bayesmr.common.compat import from_groups, get_group
from bayesmr.common.errors import keeping_the_draws
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Array
from bayesmr.inference import sweep
from bayesmr.inference.ascent import ascend
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.groups import as_dataset, observed_dataset
from bayesmr.inference.laplace import covariance_root
from bayesmr.inference.objective import Objective
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.settings import Settings
from bayesmr.samplers import independence
from bayesmr.solvers.stack import stack_size

_AMPLE_TUNING = 300  # points for each parameter, where they cost little


def _density(
    model: AdditiveModel, coordinates: Coordinates, mode: Array, root: Array, x: Array
) -> tuple[float, list[Array]]:
    value, gradient = Objective(model, coordinates, True, exact=True)(mode + root @ x)
    return value, [gradient @ root]


class _Target:
    """For the independence sampler. It keeps each point's coefficients."""

    def __init__(self, model: AdditiveModel, coordinates: Coordinates) -> None:
        self.size, self._model, self._coordinates = len(coordinates.limits), model, coordinates
        self._rows: dict[bytes, int] = {}
        self._known: list[sweep.Likelihoods] = []

    def logps(self, points: Array, workers: Workers, label: str) -> Array:
        model, coordinates = self._model, self._coordinates
        with np.errstate(all="ignore"):
            priors = coordinates.log_prior(samples := coordinates.samples(points))
        first = sum(len(part.heights) for part in self._known)
        self._known.append(found := sweep.likelihoods(model, samples, workers, label))
        self._rows |= {x.tobytes(): i for i, x in enumerate(points, first)}
        return np.nan_to_num(priors + found.heights, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def coefficients(self, points: Array, workers: Workers, rng: np.random.Generator) -> Array:
        """One draw at each point."""
        if new := [x for x in points if x.tobytes() not in self._rows]:
            self.logps(np.array(new), workers, "Coefficients")
        rows = [self._rows[x.tobytes()] for x in points]
        _, mean, root = (np.concatenate(part)[rows] for part in zip(*self._known, strict=True))
        return mean + (root @ rng.normal(size=(*mean.shape, 1)))[..., 0]


def sample_whitened(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Any:
    coordinates, shape = Coordinates(model, settings.priors), (settings.chains, settings.draws)
    top, information, _ = ascend(objective := Objective(model, coordinates, True))
    model, root, size = (
        model.changed(warm=objective.warm),
        covariance_root(information),
        top.point.size,
    )
    target, workers, began = (
        _Target(model, coordinates),
        settings.workers,
        perf_counter(),
    )
    chains: independence.Chains | None = None
    problem: str | None = f"the model has {size} free parameters"
    if size <= independence.MOST_VARIABLES:
        mode = independence.Mode(top.point, root @ root, top.value)
        tune = -(-_AMPLE_TUNING * size // shape[0]) if stack_size(model) else None
        with serial_blas():
            chains, problem = independence.attempt(
                target, [mode], tune, shape, model.costly, rng, workers
            )
    if chains is None or problem:
        from bayesmr.pymc.standard import sample_near_standard  # PyMC loads only when needed

        density = partial(_density, model, coordinates, top.point, root)
        found = sample_near_standard(density, uuid.uuid4(), size, shape, rng, workers)
        standard, stats = get_group(found, "posterior"), get_group(found, "sample_stats")
        points = top.point + standard["x"].values @ root
        attrs = standard.attrs | {"sampler_note": problem}
    else:
        points, attrs = chains.points, {"sampler": "independence", "sampler_note": chains.note}
        stats = xr.Dataset({name: (("chain", "draw"), v) for name, v in chains.stats.items()})
        stats = stats.assign_coords({dim: np.arange(n) for dim, n in stats.sizes.items()})
    points, betas = points.reshape(-1, size), None
    samples = coordinates.samples(points)
    with keeping_the_draws("drawing the coefficients"):
        if model.design.width:
            betas = target.coefficients(points, workers.on(None), rng)
    attrs |= {"sampling_time": perf_counter() - began, "bayesmr_version": __version__}
    return from_groups({
        "posterior": as_dataset(model, samples, shape, betas).assign_attrs(attrs),
        "sample_stats": stats,
        "observed_data": observed_dataset(model),
    })  # fmt: skip
