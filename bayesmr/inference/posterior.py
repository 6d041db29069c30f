"""The posterior under the default model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmr.common.compat import (
    RESPONSE,
    Trace,
    all_groups,
    convergence,
    get_group,
    set_group,
    smooth_weights,
)
from bayesmr.common.errors import keeping_the_draws
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inference import sweep
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.estimate import CHAIN_CHECKS, Estimate, posterior_table, reported_samples
from bayesmr.inference.groups import left_out_dataset, prior_dataset
from bayesmr.inference.left_out import interpolated
from bayesmr.inference.whitened import sample_whitened
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.checks import Checks
from bayesmr.model.parameters import unstacked
from bayesmr.model.settings import Settings
from bayesmr.samplers.diagnostics import convergence_problems, warn_unless_converged

# Thinned this far, the draws are nearly independent, and each costs a selected inverse.
_LOO_DRAWS = 400


def estimate(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Estimate:
    """A refit has no use for the prior's draws or for leave-one-out."""
    data, chains, draws, priors = model.data, settings.chains, settings.draws, settings.priors
    idata = _sample(model, settings, rng)
    posterior = _name_coefficients(get_group(idata, "posterior"), data.design.names)
    set_group(idata, "posterior", posterior)
    checks = None
    with keeping_the_draws("leave-one-out"):
        checks = _complete(model, settings, idata) if settings.announce else None

    samples = {p.name: posterior[p.name].values.reshape(-1, *p.start.shape) for p in model.free}
    medians = [p.name for p in model.free if not p.prior.has_mean and p.name not in priors]
    free = {n: (np.median if n in medians else np.mean)(v, axis=0) for n, v in samples.items()}
    free = {name: np.asarray(value) for name, value in free.items()}
    evaluation = model.at(free)
    if "beta" in posterior:
        betas = posterior["beta"].values
    else:  # there are none, or a warning has said why they were not drawn
        betas = (
            evaluation.beta
            + rng.normal(size=(chains, draws, data.design.width)) @ evaluation.beta_root.T
        )
    beta = betas.mean(axis=(0, 1))
    table = _table(model, free, samples, betas)
    for name in medians:
        table.loc[name, ["estimate", "sd", "note"]] = [float(free[name]), np.nan, "median"]
    return Estimate(
        free=free,
        samples=samples,
        beta=beta,
        loglik=evaluation.loglik_at(beta),
        errors=evaluation.leave_one_out(),
        table=table,
        problems=convergence_problems(idata, list(samples)),
        trace=Trace(all_groups(idata)),
        checks=checks,
    )


def _sample(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Any:
    scales = {p.name: p.prior.parent for p in model.free if p.prior.parent}
    if model.adapts and not scales:
        idata = sample_whitened(model, settings, rng)
        warn_unless_converged(idata, [p.name for p in model.free])
        return idata
    from bayesmr.pymc.default_model import default_model  # PyMC loads only when needed
    from bayesmr.pymc.hierarchy import sample_hierarchy
    from bayesmr.pymc.sampling import sample

    pymc_model, workers = default_model({"": (model, settings.priors)}), settings.workers
    if scales:
        shape, tune = (settings.chains, settings.draws), settings.options["tune"]
        return sample_hierarchy(pymc_model, scales, shape, tune, rng, workers)
    return sample(
        settings.draws, chains=settings.chains, model=pymc_model, random_seed=rng,
        cores=workers.cores, progressbar=workers.progressbar, executor=workers.executor,
    )  # fmt: skip


def _complete(model: AdditiveModel, settings: Settings, idata: Any) -> dict[str, Array]:
    """Add the prior's draws and the leave-one-out terms, and return the leave-one-out checks."""
    posterior = get_group(idata, "posterior")
    each = max(_LOO_DRAWS // posterior.sizes["chain"], 1)
    thinned = posterior.isel(draw=evenly_spaced(posterior.sizes["draw"], each))
    draws = {p.name: thinned[p.name].values.reshape(-1, *p.start.shape) for p in model.free}
    count = thinned.sizes["chain"] * thinned.sizes["draw"]

    def exact(index: Array) -> Array:
        require_memory(64.0 * count * model.y.size, "Holding the leave-one-out terms", "")
        return sweep.checks(model, {name: v[index] for name, v in draws.items()}, settings.workers)

    if not model.costly or any(term.rough for term in model.terms.values()):
        parts = exact(np.arange(count))
    else:
        points = list(map(Coordinates(model).unsheared, unstacked(draws)))
        parts = interpolated(np.array(points), exact)
    errors = Checks(*parts.reshape(4, thinned.sizes["chain"], -1, *model.y.shape))
    terms = left_out_dataset(model, errors.log_density, thinned["draw"].values)
    set_group(idata, "log_likelihood", terms)
    set_group(idata, "prior", prior_dataset(model, settings))
    return _average(errors, ~np.isnan(model.y))


def _name_coefficients(posterior: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    if f"{RESPONSE}_beta" not in posterior:
        return posterior
    posterior = posterior.drop_vars(["beta", "term"], errors="ignore")
    renamed = posterior.rename({f"{RESPONSE}_beta": "beta", f"{RESPONSE}_beta_dim_0": "term"})
    return renamed.assign_coords(term=list(names))


def _table(
    model: AdditiveModel, free: dict[str, Array], samples: dict[str, Array], betas: Array
) -> pd.DataFrame:
    reported = reported_samples(model, samples)
    draws = np.concatenate([np.reshape(reported, (*betas.shape[:2], -1)), betas], axis=-1)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    diagnostics = np.full((varies.size, 3), np.nan)
    for j in np.flatnonzero(varies):
        diagnostics[j] = convergence(draws[..., j])
    columns = dict(zip(CHAIN_CHECKS, diagnostics.T, strict=True))
    return posterior_table(model, free, draws.reshape(-1, varies.size), columns)


def _average(errors: Checks, present: Array) -> dict[str, Array]:
    """Mix each value's predictions over the posterior without it, by importance sampling."""
    draws = Checks(*(array[:, :, present].reshape(-1, present.sum()).T for array in errors))
    if draws.error.shape[1] >= 50:
        log_weights, pareto_k = smooth_weights(-draws.log_density)
    else:  # too few draws to fit a tail
        log_weights, pareto_k = -draws.log_density, np.full(present.sum(), np.inf)
    results = Checks(*(part.T for part in draws)).mixed(special.softmax(log_weights, axis=1).T)
    results["pareto_k"] = pareto_k
    full = np.full((len(results), *present.shape), np.nan)
    full[:, present] = list(results.values())
    return dict(zip(results, full, strict=True))
