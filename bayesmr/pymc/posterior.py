"""What follows from a posterior: predictions, simulations and leave-one-out terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesmr.common.checks import as_count
from bayesmr.common.compat import InferenceData, get_group, set_group
from bayesmr.common.errors import warn
from bayesmr.common.memory import require_memory
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Seed
from bayesmr.gaussian.predictive import Predictive
from bayesmr.model.checks import Checks
from bayesmr.model.prediction import Scenario
from bayesmr.pymc.draws import Draws, label, without_gaps
from bayesmr.pymc.sources import field_source
from bayesmr.pymc.variable import gaussian_variables


def predict(
    idata: InferenceData,
    X_new: Any,
    *,
    mu: Any = None,
    design: Any = None,
    weights: Any = None,
    support: Any = None,
    noise: Any = None,
    posterior_draws: int = 100,
    var_name: str | None = None,
    model: pm.Model | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> xr.Dataset:
    """Predict at new points from a sampled model, with the parameters' uncertainty.

    Parameters
    ----------
    idata : InferenceData
        The result of `sample` or of ``pm.sample``.
    X_new : array_like, shape (n_new, d)
        Points outside the model's domain get NaN, and a warning. For the result of
        `Model.to_pymc`, it is a table of new rows.
    mu : tensor_like, optional
        The mean at `X_new`; it may be an expression in the model's variables. Needed unless the
        model's mean is the same everywhere. Without replicates, an array (k, n_new) holds its
        values at k evenly spaced posterior draws, as `simulate` gives them for another field.
    design : array_like, shape (n_new, p)
        The regressors at `X_new`. Needed if the variable has a design.
    weights : array_like, shape (n_new,)
        The weights of new observations, for ``sd_obs``. The default is 1.
    support : sparse matrix, shape (areas, n_new)
        Predict these linear functionals of the points, such as averages, along the dimension
        ``area``. Then `mu`, `design` and `weights` have one row for each.
    noise : tensor_like, optional
        The noise's standard deviation at `X_new`, for ``sd_obs``; it may be an expression. Needed
        only if the variable's noise is a vector.
    posterior_draws : int
        How many evenly spaced draws to average over. Each costs one factorisation.
    var_name : str, optional
        The observed variable or `LatticeField`, if the model has more than one.
    model : pm.Model, optional
        The default is the enclosing model.
    cores : int, optional
        Threads to use. The default is all of them, up to four.
    progressbar : bool
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the draws are evaluated, in place of local threads.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` of the mean plus the field, and ``sd_obs``, which adds the noise. The
        dimensions are ``point``, or ``replicate`` and ``point``. A `LatticeField` has no noise, and
        so no ``sd_obs``; without `mu` it is the field alone.

    Examples
    --------
    >>> X = np.linspace(0, 1, 60)
    >>> y = np.sin(6 * X) + 0.1 * np.random.default_rng(0).normal(size=60)
    >>> with pm.Model() as model:
    ...     scales = {name: pm.Exponential(name, 1) for name in ("sigma", "noise")}
    ...     _ = bmr.LatticeNormal("y", bmr.Lattice(X, 5, 2), X, kappa=1, nu=2, observed=y, **scales)
    ...     idata = bmr.sample(150, random_seed=0)
    >>> bmr.predict(idata, [0.25], model=model)["mean"].values.round(1)  # the truth is 1.0
    array([0.9])
    """
    source = field_source(
        idata, X_new, mu, design, support, posterior_draws, var_name, model, noise
    )
    return source.predict(weights, Workers(cores, progressbar, executor))


def predictive(
    idata: InferenceData,
    X_new: Any,
    *,
    mu: Any = None,
    design: Any = None,
    support: Any = None,
    noise: Any = None,
    posterior_draws: int = 100,
    var_name: str | None = None,
    model: pm.Model | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Predictive:
    """The whole distribution that `predict` summarises: for exceedances, quantiles and exp.

    Parameters
    ----------
    idata, X_new, mu, design, support, noise, posterior_draws, var_name
        As for `predict`.
    model, cores, progressbar, executor
        Likewise.

    Returns
    -------
    Predictive

    Examples
    --------
    >>> X = np.linspace(0, 1, 60)
    >>> y = np.sin(6 * X) + 0.1 * np.random.default_rng(0).normal(size=60)
    >>> with pm.Model() as model:
    ...     scales = {name: pm.Exponential(name, 1) for name in ("sigma", "noise")}
    ...     _ = bmr.LatticeNormal("y", bmr.Lattice(X, 5, 2), X, kappa=1, nu=2, observed=y, **scales)
    ...     idata = bmr.sample(150, random_seed=0)
    >>> bmr.predictive(idata, [0.25, 0.75], model=model).exceedance(0).values.round(2)
    array([1., 0.])
    """
    source = field_source(
        idata, X_new, mu, design, support, posterior_draws, var_name, model, noise
    )
    return source.predictive(Workers(cores, progressbar, executor))


def simulate(
    idata: InferenceData,
    X_new: Any,
    *,
    draws: int = 100,
    mu: Any = None,
    design: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> xr.DataArray:
    """Joint posterior draws of the mean plus the field at new points, without noise.

    Parameters
    ----------
    idata, X_new, mu, design, var_name, model, cores, progressbar, executor
        As for `predict`.
    draws : int
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataArray
        It has the dimension ``draw`` before those of `predict`.

    Examples
    --------
    >>> X = np.linspace(0, 1, 60)
    >>> y = np.sin(6 * X) + 0.1 * np.random.default_rng(0).normal(size=60)
    >>> with pm.Model() as model:
    ...     scales = {name: pm.Exponential(name, 1) for name in ("sigma", "noise")}
    ...     _ = bmr.LatticeNormal("y", bmr.Lattice(X, 5, 2), X, kappa=1, nu=2, observed=y, **scales)
    ...     idata = bmr.sample(150, random_seed=0)
    >>> draws = bmr.simulate(idata, np.linspace(0, 1, 50), draws=40, model=model, random_seed=0)
    >>> round(float(draws.max("point").mean()), 1)  # the height of the field's peak
    1.0
    """
    draws = as_count("draws", draws)
    source = field_source(idata, X_new, mu, design, None, draws, var_name, model)
    return source.simulate(
        draws, np.random.default_rng(random_seed), Workers(cores, progressbar, executor)
    )


def compute_log_likelihood(
    idata: InferenceData,
    *,
    var_names: Sequence[str] | None = None,
    predictive: bool = False,
    joint: bool = False,
    random_seed: Seed = None,
    model: pm.Model | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> InferenceData:
    """Store the terms log p(yᵢ | the other values, θ) in ``idata``, for ``az.loo``.

    Use this in place of ``pm.compute_log_likelihood``, which gives a whole field one term. Each
    distinct draw costs about one gradient, so thin a long trace first. A variable with missing
    values gets one flat axis of the values present. Other observed variables get PyMC's terms.

    Parameters
    ----------
    idata : InferenceData
        It gains the group ``log_likelihood``, and is returned.
    var_names : sequence of str, optional
        The observed variables. The default is all of them.
    predictive : bool
        Also store, as ``posterior_predictive``, a draw of each value given all the others. These
        are the draws that ``az.loo_pit`` needs. Observed values with gaps then get the same flat
        axis.
    joint : bool
        Store the joint log-likelihood instead, which ``az.psense`` needs. The usual terms do not
        add up to it, so they give a wrong sensitivity, and it is of no use to ``az.loo``.
    random_seed : int or numpy.random.Generator, optional
        For those draws.
    model, cores, progressbar, executor
        As for `predict`.

    Returns
    -------
    InferenceData
        The same `idata`.

    References
    ----------
    Vehtari, Gelman and Gabry (2017) describe the importance sampling that ``az.loo`` does.

    Examples
    --------
    >>> X = np.linspace(0, 1, 60)
    >>> y = np.sin(6 * X) + 0.1 * np.random.default_rng(0).normal(size=60)
    >>> with pm.Model() as model:
    ...     scales = {name: pm.Exponential(name, 1) for name in ("sigma", "noise")}
    ...     _ = bmr.LatticeNormal("y", bmr.Lattice(X, 5, 2), X, kappa=1, nu=2, observed=y, **scales)
    ...     idata = bmr.sample(150, random_seed=0)
    >>> bmr.compute_log_likelihood(idata, model=model)["log_likelihood"]["y"].shape
    (4, 150, 60)
    """
    model, posterior = pm.modelcontext(model), get_group(idata, "posterior")
    ours, observed = gaussian_variables(model), [rv.name for rv in model.observed_RVs]
    names = (
        observed if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    )
    if not names or not set(names) <= set(observed):
        raise ValueError(f"var_names must be among the observed {observed}, got {list(names)}.")
    if joint and predictive:
        raise ValueError("predictive is for the leave-one-out terms, so it cannot go with joint.")
    terms, workers = {}, Workers(cores, progressbar, executor)
    rng = np.random.default_rng(random_seed)
    for rv in (rv for rv in ours if rv.name in names):
        if joint:
            terms[rv.name] = _joint_terms(Draws(model, rv, idata), rv.name, posterior, workers)
            continue
        errors = leave_one_out(model, rv, idata, workers)
        terms[rv.name] = pointwise(model, rv.name, errors.log_density, posterior)
        if predictive:
            draws = Draws(model, rv, idata)
            drawn = pointwise(model, rv.name, _left_out_draws(draws, rng, workers), posterior)
            family = draws.callback.model.family
            _store_draws(idata, rv.name, drawn, family is not None and family.discrete)
        else:
            _warn_of_new_fields(idata, rv.name)
    if others := [name for name in names if name not in terms]:
        theirs = pm.compute_log_likelihood(
            idata, var_names=others, extend_inferencedata=False, model=model, progressbar=False
        )
        terms |= {name: theirs[name] for name in others}
    set_group(idata, "log_likelihood", xr.Dataset(terms))
    return idata


def _joint_terms(draws: Draws, name: str, posterior: xr.Dataset, workers: Workers) -> xr.DataArray:
    model, samples = draws.callback.model, {d: posterior[d].values for d in ("chain", "draw")}
    terms = list(draws.map(lambda scenario: scenario.under(model).terms, workers, "Likelihood"))
    return xr.DataArray(np.reshape(terms, (*draws.shape, -1)), samples, (*samples, f"{name}_joint"))


def _store_draws(idata: InferenceData, name: str, drawn: xr.DataArray, discrete: bool) -> None:
    """ArviZ needs the observed values to have the same axes and type."""
    dtype, group = np.int64 if discrete else float, "posterior_predictive"
    before = get_group(idata, group) if group in idata else xr.Dataset()
    set_group(idata, group, before.assign({name: drawn.astype(dtype).assign_attrs(left_out=1)}))
    observed = get_group(idata, "observed_data") if "observed_data" in idata else xr.Dataset()
    if name in observed:
        values = without_gaps(observed[name]) if observed[name].isnull().any() else observed[name]
        set_group(idata, "observed_data", observed.assign({name: values.astype(dtype)}))


def _warn_of_new_fields(idata: InferenceData, name: str) -> None:
    drawn = get_group(idata, "posterior_predictive") if "posterior_predictive" in idata else {}
    if name in drawn and "left_out" not in drawn[name].attrs:
        warn(
            f"Each posterior predictive draw of {name!r} has a new field, so az.loo_pit of them is "
            "wrong. For that, give predictive=True.",
            UserWarning,
        )


def _left_out_draws(draws: Draws, rng: np.random.Generator, workers: Workers) -> Array:
    model = draws.callback.model
    errors = draws.map(lambda scenario: scenario.under(model).leave_one_out(), workers, "Drawing")
    found = [
        model.draw_left_out(e, draws[i].params, draws[i].values, rng) for i, e in enumerate(errors)
    ]
    return np.reshape(found, (*draws.shape, *draws.data.shape))


def leave_one_out(model: pm.Model, rv: Any, idata: InferenceData, workers: Workers) -> Checks:
    """At every draw: arrays of shape (chains, draws, *the data's shape)."""
    draws = Draws(model, rv, idata)
    additive, size = draws.callback.model, len(draws) * draws.data.size
    require_memory(64.0 * size, f"Holding {size:,} leave-one-out terms", "Thin the posterior.")
    found = np.empty((4, len(draws), draws.data.size))

    def compute(scenario: Scenario) -> Checks:
        return scenario.under(additive).checks()

    for index, result in enumerate(draws.map(compute, workers, "Leave-one-out")):
        found[:, index] = np.reshape(result, (4, -1))
    return Checks(*found.reshape(4, *draws.shape, *draws.data.shape))


def pointwise(model: pm.Model, name: str, terms: Array, posterior: xr.Dataset) -> xr.DataArray:
    """Label the terms for ArviZ, which cannot skip NaN."""
    samples = {dim: posterior[dim].values for dim in ("chain", "draw")}
    present = ~np.isnan(terms[0, 0])
    if present.all():
        return label(model, name, terms, tuple(samples)).assign_coords(samples)
    coords = {**samples, f"{name}_present": np.flatnonzero(present)}
    return xr.DataArray(terms[:, :, present], coords, tuple(coords))
