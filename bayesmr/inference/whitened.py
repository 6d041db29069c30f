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
from bayesmr.bayes import independence
from bayesmr.bayes.compat import RESPONSE, from_groups, get_group
from bayesmr.bayes.modes import Mode
from bayesmr.bayes.sampling import MOST_FOR_INDEPENDENCE
from bayesmr.bayes.standard import sample_near_standard
from bayesmr.common.errors import ParameterError, keeping_the_draws
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Array, Params
from bayesmr.inference.ascent import ascend
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.laplace import as_dataset, covariance_root
from bayesmr.inference.objective import Height
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.settings import Settings


def _density(
    model: AdditiveModel, coordinates: Coordinates, mode: Array, root: Array, x: Array
) -> tuple[float, list[Array]]:
    value, gradient = Height(model, coordinates, True, exact=True)(mode + root @ x)
    return value, [gradient @ root]


class _Target:
    """For the independence sampler, in whitened coordinates. It keeps each point's coefficients."""

    def __init__(
        self, model: AdditiveModel, coordinates: Coordinates, mode: Array, root: Array
    ) -> None:
        self.size, self._given = mode.size, (model, coordinates, mode, root)
        self.known: dict[bytes, Any] = {}

    def logps(self, points: Array, workers: Workers, label: str) -> Array:
        model, coordinates, mode, root = self._given
        with np.errstate(all="ignore"):
            samples = coordinates.samples(mode + points @ root)
            rows = [
                dict(zip(samples, row, strict=True)) for row in zip(*samples.values(), strict=True)
            ]
            priors = [coordinates.log_prior(row) for row in rows]
        found = list(workers.map(partial(_likelihood, model), rows, label))
        self.known |= {x.tobytes(): rest for x, (_, rest) in zip(points, found, strict=True)}
        return np.nan_to_num(
            np.add(priors, [value for value, _ in found]), nan=-np.inf, neginf=-np.inf
        )


def _likelihood(model: AdditiveModel, free: Params) -> tuple[float, Any]:
    try:
        evaluation = model.at(free)
    except ParameterError:
        return -np.inf, None
    return evaluation.terms.sum(), (evaluation.beta, evaluation.beta_root)


def sample_whitened(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Any:
    coordinates, shape = Coordinates(model, settings.priors), (settings.chains, settings.draws)
    top, information, _ = ascend(height := Height(model, coordinates, True))
    model, root, size = (
        model.changed(warm=height.warm),
        covariance_root(information),
        top.point.size,
    )
    target, workers, began = (
        _Target(model, coordinates, top.point, root),
        settings.workers,
        perf_counter(),
    )
    chains: independence.Chains | None = None
    problem: str | None = f"the model has {size} free parameters"
    if size <= MOST_FOR_INDEPENDENCE:
        mode = Mode(np.zeros(size), np.eye(size), top.value)
        with serial_blas():
            chains, problem = independence.attempt(
                target, [mode], None, shape, model.costly, rng, workers
            )
    if chains is None or problem:
        density = partial(_density, model, coordinates, top.point, root)
        found = sample_near_standard(density, uuid.uuid4(), size, shape, rng, workers)
        standard, stats = get_group(found, "posterior"), get_group(found, "sample_stats")
        points, attrs = standard["x"].values, standard.attrs | {"sampler_note": problem}
    else:
        points, attrs = (
            chains.points,
            {"sampler": "independence", "sampler_note": "its diagnostics passed"},
        )
        stats = xr.Dataset({name: (("chain", "draw"), v) for name, v in chains.stats.items()})
        stats = stats.assign_coords({dim: np.arange(n) for dim, n in stats.sizes.items()})
    samples, betas = (
        coordinates.samples(top.point + (points := points.reshape(-1, size)) @ root),
        None,
    )

    def coefficients(i: int) -> tuple[Array, Array]:
        free = {name: values[i] for name, values in samples.items()}
        return target.known.get(points[i].tobytes()) or _likelihood(model, free)[1]

    with keeping_the_draws("drawing the coefficients"):
        if model.design.width:
            pairs = workers.on(None).map(coefficients, range(len(points)), "Coefficients")
            betas = np.array([mean + spread @ rng.normal(size=mean.size) for mean, spread in pairs])
    attrs |= {"sampling_time": perf_counter() - began, "bayesmr_version": __version__}
    return from_groups({
        "posterior": as_dataset(model, samples, shape, betas).assign_attrs(attrs),
        "sample_stats": stats,
        "observed_data": xr.Dataset({RESPONSE: (("replicate", "point")[-model.y.ndim :], model.y)}),
    })  # fmt: skip
