"""The posterior under the default model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmr.bayes.compat import convergence, from_groups, get_group, set_group, smooth_weights
from bayesmr.bayes.default_model import RESPONSE, default_model, prior_draws
from bayesmr.bayes.posterior import leave_one_out, pointwise
from bayesmr.bayes.sampling import convergence_problems, sample
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Seed
from bayesmr.fitting.problem import Estimate, Problem, flatten, make_table
from bayesmr.gaussian.likelihood import LeaveOneOut
from bayesmr.gaussian.prediction import evenly_spaced

# Thinned this far, the draws are nearly independent, and each costs a selected inverse.
_LOO_DRAWS, _PRIOR_DRAWS = 400, 4000


def build_model(problem: Problem, priors: Mapping[str, Any]) -> Any:
    return default_model(problem.likelihood, problem.y, problem.free, problem.fixed, priors)


def estimate(
    problem: Problem,
    priors: Mapping[str, Any],
    shape: tuple[int, int],
    random_seed: Seed,
    workers: Workers,
    complete: bool,
) -> Estimate:
    """A refit need not be ``complete``: it has no use for the prior and for leave-one-out."""
    data, (chains, draws) = problem.data, shape
    model = build_model(problem, priors)
    idata = sample(
        draws,
        chains=chains,
        model=model,
        random_seed=random_seed,
        cores=workers.cores,
        progressbar=workers.progressbar,
        executor=workers.executor,
    )
    posterior = _name_coefficients(get_group(idata, "posterior"), data.design.names)
    set_group(idata, "posterior", posterior)
    checks = _complete(problem, model, idata, workers) if complete else None

    samples = {p.name: posterior[p.name].values.reshape(-1, *p.start.shape) for p in problem.free}
    medians = [p.name for p in problem.free if not p.prior.has_mean and p.name not in priors]
    free = {n: (np.median if n in medians else np.mean)(v, axis=0) for n, v in samples.items()}
    free = {name: np.asarray(value) for name, value in free.items()}
    betas = posterior["beta"].values if data.design.width else np.empty((chains, draws, 0))
    beta, evaluation = betas.mean(axis=(0, 1)), problem.evaluate(free)
    offset = np.linalg.solve(evaluation.beta_root, beta - evaluation.beta)
    table = _table(problem, free, samples, betas)
    for name in medians:
        table.loc[name, ["estimate", "sd", "note"]] = [float(free[name]), np.nan, "median"]
    return Estimate(
        free=free,
        samples=samples,
        beta=beta,
        loglik=float(evaluation.conditional_terms.sum() - offset @ offset / 2),
        errors=evaluation.leave_one_out(),
        table=table,
        problems=convergence_problems(idata, list(samples)),
        idata=idata,
        checks=checks,
    )


def _complete(problem: Problem, model: Any, idata: Any, workers: Workers) -> dict[str, Array]:
    """Add the prior's draws and the leave-one-out terms, and return the leave-one-out checks."""
    posterior = get_group(idata, "posterior")
    each = max(_LOO_DRAWS // posterior.sizes["chain"], 1)
    thinned = posterior.isel(draw=evenly_spaced(posterior.sizes["draw"], each))
    errors = leave_one_out(model, model[RESPONSE], from_groups({"posterior": thinned}), workers)
    terms = pointwise(model, RESPONSE, errors.log_density, thinned)
    set_group(idata, "log_likelihood", xr.Dataset({RESPONSE: terms}))
    set_group(idata, "prior", prior_draws(model, _PRIOR_DRAWS))
    return _average(errors, ~np.isnan(problem.y))


def _name_coefficients(posterior: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    if not names:
        return posterior
    renamed = posterior.rename({f"{RESPONSE}_beta": "beta", f"{RESPONSE}_beta_dim_0": "term"})
    return renamed.assign_coords(term=list(names))


def _table(
    problem: Problem, free: dict[str, Array], samples: dict[str, Array], betas: Array
) -> pd.DataFrame:
    rows = zip(*samples.values(), strict=True)
    reported = [flatten(problem.reported(dict(zip(samples, row, strict=True)))) for row in rows]
    draws = np.concatenate([np.reshape(reported, (*betas.shape[:2], -1)), betas], axis=-1)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    diagnostics = np.full((varies.size, 3), np.nan)
    for j in np.flatnonzero(varies):
        diagnostics[j] = convergence(draws[..., j])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {
        "estimate": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1), ddof=1) * varies,
        "lower": lower,
        "upper": upper,
        **dict(zip(("r_hat", "ess_bulk", "ess_tail"), diagnostics.T, strict=True)),
    }
    return make_table(problem, free, columns)


def _average(errors: LeaveOneOut, present: Array) -> dict[str, Array]:
    """Mix each value's predictions over the posterior without it, by importance sampling."""
    draws = LeaveOneOut(*(array[:, :, present].reshape(-1, present.sum()).T for array in errors))
    if draws.error.shape[1] >= 50:
        log_weights, pareto_k = smooth_weights(-draws.log_density)
    else:  # too few draws to fit a tail
        log_weights, pareto_k = -draws.log_density, np.full(present.sum(), np.inf)
    weights = special.softmax(log_weights, axis=1)
    error = np.sum(weights * draws.error, axis=1)
    variance = np.sum(weights * (draws.variance + (draws.error - error[:, None]) ** 2), axis=1)
    results = {
        "error": error,
        "sd": np.sqrt(variance),
        "pit": np.sum(weights * special.ndtr(draws.error / np.sqrt(draws.variance)), axis=1),
        "log_density": special.logsumexp(draws.log_density, axis=1, b=weights),
        "pareto_k": pareto_k,
    }
    full = np.full((len(results), *present.shape), np.nan)
    full[:, present] = list(results.values())
    return dict(zip(results, full, strict=True))
