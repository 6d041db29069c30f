"""`sample`: the fast way to a posterior with few parameters and a costly likelihood."""

import logging
import warnings
from contextlib import ExitStack
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull, QuadPotentialFullAdapt

from bayesmr import __version__
from bayesmr.common.checks import as_count, one_of
from bayesmr.common.compat import InferenceData, from_groups, get_group, set_group
from bayesmr.common.errors import ConvergenceWarning, keeping_the_draws, warn
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Array, Seed
from bayesmr.pymc.draws import label
from bayesmr.pymc.modes import Mode, add_modes, find_modes
from bayesmr.pymc.target import Target
from bayesmr.samplers import independence
from bayesmr.samplers.diagnostics import warn_unless_converged

_log = logging.getLogger("bayesmr")

_MOST_FOR_HESSIAN, _MOST_IF_ADAPTIVE = 50, 300
# NUTS starts from a mode and its curvature, so it needs less tuning than usual.
_NUTS_TUNE, _STEP_TUNE = 500, 150


def sample(
    draws: int = 500,
    *,
    tune: int | None = None,
    chains: int = 4,
    sampler: str = "auto",
    model: pm.Model | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> InferenceData:
    """Sample a model's posterior with few evaluations of its likelihood.

    With the field integrated out, few parameters remain. A mixture of Student t distributions is
    fitted to their posterior and used as the proposal of exact independence Metropolis chains.
    If that fails its diagnostics thrice, or there are more than 15 parameters, NUTS is used,
    with PyMC's own choice of step for a variable that has no gradient.

    Parameters
    ----------
    draws : int
        Kept draws in each chain.
    tune : int, optional
        Discarded steps in each chain. The default is up to 150 for each parameter shared among the
        chains, or 500 each for NUTS.
    chains : int
    sampler : {"auto", "independence", "nuts"}
        "independence" warns where "auto" would change to NUTS.
    model : pm.Model, optional
        The default is the enclosing model.
    random_seed : int or numpy.random.Generator, optional
        The independence sampler's draws do not depend on `cores`.
    cores : int, optional
        The default is all of them, up to four.
    progressbar : bool
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the proposals are evaluated, in place of local threads. It changes no draw. NUTS
        always runs on this machine.

    Returns
    -------
    InferenceData
        As from ``pm.sample``. The posterior's attribute ``sampler`` names the one used, and
        ``sampler_note`` says why. Coefficients that a variable ``y`` integrates out are drawn as
        ``y_beta``.

    Warns
    -----
    ConvergenceWarning
        If an R-hat is above 1.01, a bulk effective sample size is below 400, or NUTS diverged.

    Examples
    --------
    >>> X = np.linspace(0, 1, 60)
    >>> y = np.sin(6 * X) + 0.1 * np.random.default_rng(0).normal(size=60)
    >>> with pm.Model() as model:
    ...     scales = {name: pm.Exponential(name, 1) for name in ("sigma", "noise")}
    ...     _ = bmr.LatticeNormal("y", bmr.Lattice(X, 5, 2), X, kappa=1, nu=2, observed=y, **scales)
    ...     idata = bmr.sample(150, random_seed=0)
    >>> idata["posterior"].attrs["sampler"], idata["posterior"]["noise"].shape
    ('independence', (4, 150))
    """
    model, began = pm.modelcontext(model), perf_counter()
    shape = as_count("chains", chains), as_count("draws", draws)
    tune = None if tune is None else as_count("tune", tune, 0)
    one_of("sampler", sampler, ("auto", "independence", "nuts"))
    if not model.free_RVs:
        raise ValueError("The model has no free variables to sample.")
    rng, workers = np.random.default_rng(random_seed), Workers(cores, progressbar, executor)
    with ExitStack() as stack:
        stack.enter_context(serial_blas())
        target = Target(model)
        for likelihood in target.likelihoods:
            stack.callback(likelihood.release)
        idata, used, note = _run(target, sampler, shape, tune, rng, workers)
    posterior = get_group(idata, "posterior")
    attrs = {"sampler": used, "sampler_note": note, "sampling_time": perf_counter() - began}
    set_group(idata, "posterior", posterior.assign_attrs(attrs, bayesmr_version=__version__))
    warn_unless_converged(idata, [rv.name for rv in model.free_RVs])
    return idata


def _run(
    target: Target,
    sampler: str,
    shape: tuple[int, int],
    tune: int | None,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[InferenceData, str, str]:
    """The draws, the sampler that made them, and the reason for it."""
    forced, modes = sampler == "independence", []
    problem: str | None = None
    if target.model.discrete_value_vars:
        problem = "the model has discrete variables"
    elif forced or target.size <= (_MOST_IF_ADAPTIVE if _adapts(target) else _MOST_FOR_HESSIAN):
        target.prepare()
        modes = find_modes(target, rng, workers)
        problem = None if modes else "no mode with a positive definite Hessian was found"
    if forced and problem:
        raise ValueError(f"The independence sampler cannot be used: {problem}.")
    if sampler == "nuts":
        problem = "it was asked for"
    elif not forced and target.size > independence.MOST_VARIABLES:
        problem = f"the model has {target.size} free parameters"
    if problem is None:

        def with_mode_from(start: Array) -> list[Mode]:
            modes[:] = add_modes(target, modes, start, workers) or modes
            return modes

        chains, problem = independence.attempt(
            target, modes, tune, shape, target.costly, rng, workers, forced, with_mode_from
        )
        if problem and forced:
            warn(f"The independence sampler failed: {problem}.", ConvergenceWarning)
        if chains is not None and (forced or problem is None):
            return _collect(target, chains, rng), "independence", problem or chains.note
    smooth = not target.model.discrete_value_vars and target.differentiable
    if sampler == "auto":
        _log.warning("Sampling with %s, because %s.", "NUTS" if smooth else "PyMC's steps", problem)
    return (
        _nuts(target, modes, shape, tune, rng, workers),
        "nuts" if smooth else "compound",
        str(problem),
    )


def _adapts(target: Target) -> bool:
    """An adaptive field's many parameters have normal priors, so the mode describes them well."""
    return any(likelihood.model.adapts for likelihood in target.likelihoods)


def _nuts(
    target: Target,
    modes: list[Mode],
    shape: tuple[int, int],
    tune: int | None,
    rng: np.random.Generator,
    workers: Workers,
) -> InferenceData:
    options: dict[str, Any] = {}
    if modes:  # chains start in different modes, so that R-hat shows when they do not mix
        starts = target.expand(np.array([modes[c % len(modes)].point for c in range(shape[0])]))
        options["initvals"] = [
            {rv.name: starts[rv.name][chain] for rv in target.model.free_RVs}
            for chain in range(shape[0])
        ]
    if modes and target.differentiable:
        best = modes[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            potential: Any = QuadPotentialFullAdapt(target.size, best.point, best.covariance, 10)
        if target.size > _MOST_FOR_HESSIAN:  # tuning is too short to estimate so large a matrix
            potential, tune = (
                QuadPotentialFull(best.covariance),
                _STEP_TUNE if tune is None else tune,
            )
        options["step"] = pm.NUTS(potential=potential, target_accept=0.9, model=target.model)
    return run_chains(
        target.model, shape, _NUTS_TUNE if tune is None else tune, rng, workers, options
    )


def run_chains(
    model: pm.Model,
    shape: tuple[int, int],
    tune: int,
    rng: np.random.Generator,
    workers: Workers,
    options: dict[str, Any],
) -> InferenceData:
    """PyMC's sampler. After an interrupt it returns what it has, which is no result."""
    idata = pm.sample(
        shape[1], tune=tune, chains=shape[0], cores=min(workers.count, shape[0]), random_seed=rng,
        progressbar=workers.progressbar, compute_convergence_checks=False, model=model, **options,
    )  # fmt: skip
    sizes = get_group(idata, "posterior").sizes
    if (sizes["chain"], sizes["draw"]) != shape:
        raise KeyboardInterrupt
    return idata


def _collect(
    target: Target, chains: independence.Chains, rng: np.random.Generator
) -> InferenceData:
    model = target.model

    def dataset(arrays: dict[str, Array], leading: tuple[str, ...] = ()) -> xr.Dataset:
        return xr.Dataset({n: label(model, n, np.asarray(a), leading) for n, a in arrays.items()})

    posterior = None
    with keeping_the_draws("computing the coefficients and other deterministics"):
        posterior = target.expand(chains.points, rng)
    groups = {
        "posterior": dataset(posterior or target.expand(chains.points), ("chain", "draw")),
        "sample_stats": dataset(chains.stats, ("chain", "draw")),
        "observed_data": dataset(find_observations(model)),
        "constant_data": dataset(find_constants(model)),
    }
    return from_groups({name: group for name, group in groups.items() if group.data_vars})
