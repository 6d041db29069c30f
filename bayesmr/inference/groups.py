"""The groups of a fit's InferenceData, made without PyMC."""

import numpy as np
import xarray as xr

from bayesmr.common.compat import RESPONSE
from bayesmr.common.types import Array, Params
from bayesmr.model import priors
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.settings import Settings

_PRIOR_DRAWS = 4000


def as_dataset(
    model: AdditiveModel, samples: Params, shape: tuple[int, int], betas: Array | None = None
) -> xr.Dataset:
    found = {}
    for p in model.free:
        own = [p.dim or f"{p.name}_dim_{axis}" for axis in range(p.start.ndim)]
        found[p.name] = ("chain", "draw", *own), samples[p.name].reshape(*shape, *p.start.shape)
    dataset = xr.Dataset(found)
    dataset = dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})
    if betas is not None and betas.size:
        dataset["beta"] = ("chain", "draw", "term"), betas.reshape(*shape, -1)
        dataset = dataset.assign_coords(term=list(model.design.names))
    return dataset


def prior_dataset(model: AdditiveModel, settings: Settings) -> xr.Dataset:
    """Of the parameters whose priors are independent. It is for pictures, so its seed is fixed."""
    rng = np.random.default_rng(0)
    model = model.changed(free=[p for p in model.free if not p.prior.parent])
    found = {p.name: priors.draw(p.prior, p.start.shape, _PRIOR_DRAWS, rng) for p in model.free}
    if settings.priors:
        from bayesmr.pymc.priors import given_draws

        found |= {n: given_draws(n, prior, _PRIOR_DRAWS) for n, prior in settings.priors.items()}
    return as_dataset(model, found, (1, _PRIOR_DRAWS))


def _axes(model: AdditiveModel) -> dict[str, Array]:
    names = ("replicate", "point")[-model.y.ndim :]
    return {name: np.arange(size) for name, size in zip(names, model.y.shape, strict=True)}


def observed_dataset(model: AdditiveModel) -> xr.Dataset:
    return xr.Dataset({RESPONSE: (tuple(axes := _axes(model)), model.y)}, axes)


def left_out_dataset(model: AdditiveModel, terms: Array, draws: Array) -> xr.Dataset:
    """From log-densities by chain and by each of ``draws``. ArviZ cannot skip missing values."""
    coords = {"chain": np.arange(len(terms)), "draw": draws}
    terms = terms.reshape(len(terms), draws.size, *model.y.shape)
    if (present := ~np.isnan(terms[0, 0])).all():
        coords |= _axes(model)
    else:
        coords[f"{RESPONSE}_present"], terms = np.flatnonzero(present), terms[:, :, present]
    return xr.Dataset({RESPONSE: (tuple(coords), terms)}, coords)
