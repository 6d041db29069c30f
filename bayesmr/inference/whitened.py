"""The exact posterior of an adaptive model, by NUTS in the optimiser's own coordinates.

In PyMC's, σ lies on a curved ridge with the levels' weights, and NUTS needs many times the steps.
"""

import uuid
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesmr.bayes.compat import RESPONSE, from_groups, get_group
from bayesmr.bayes.standard import sample_near_standard
from bayesmr.common.types import Array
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


def sample_whitened(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Any:
    coordinates, shape = Coordinates(model, settings.priors), (settings.chains, settings.draws)
    top, information, _ = ascend(height := Height(model, coordinates, True))
    model, root = model.changed(warm=height.warm), covariance_root(information)
    density = partial(_density, model, coordinates, top.point, root)
    found = sample_near_standard(
        density, uuid.uuid4(), top.point.size, shape, rng, settings.workers
    )
    standard = get_group(found, "posterior")
    samples = coordinates.samples(
        top.point + standard["x"].values.reshape(-1, top.point.size) @ root
    )

    def coefficients(index: int) -> tuple[Array, Array]:
        evaluation = model.at({name: values[index] for name, values in samples.items()})
        return evaluation.beta, evaluation.beta_root

    betas = None
    if model.design.width:
        pairs = settings.workers.on(None).map(
            coefficients, range(shape[0] * shape[1]), "Coefficients"
        )
        betas = np.array([mean + spread @ rng.normal(size=mean.size) for mean, spread in pairs])
    return from_groups({
        "posterior": as_dataset(model, samples, shape, betas).assign_attrs(standard.attrs),
        "sample_stats": get_group(found, "sample_stats"),
        "observed_data": xr.Dataset({RESPONSE: (("replicate", "point")[-model.y.ndim :], model.y)}),
    })  # fmt: skip
