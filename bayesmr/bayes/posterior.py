"""What follows from a posterior: predictions, simulations and leave-one-out terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Constant

from bayesmr.bayes.compat import InferenceData, get_group, set_group
from bayesmr.bayes.draws import Draws, label
from bayesmr.bayes.variable import as_mean, gaussian_variables
from bayesmr.common.checks import as_columns, as_count
from bayesmr.common.memory import require_memory
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Seed
from bayesmr.gaussian.likelihood import LeaveOneOut
from bayesmr.gaussian.prediction import Predictor, Scenario, evenly_spaced
from bayesmr.gaussian.structure import FieldFamily


def predict(
    idata: InferenceData,
    X_new: Any,
    *,
    mu: Any = None,
    design: Any = None,
    weights: Any = None,
    posterior_draws: int = 100,
    var_name: str | None = None,
    model: pm.Model | None = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Predict at new points from a sampled model, with the parameters' uncertainty.

    Parameters
    ----------
    idata : InferenceData
        The result of `sample` or of ``pm.sample``.
    X_new : array_like, shape (n_new, d)
        Points outside the model's domain get NaN, and a warning.
    mu : tensor_like, optional
        The mean at `X_new`; it may be an expression in the model's variables. Needed unless the
        model's mean is the same everywhere.
    design : array_like, shape (n_new, p)
        The regressors at `X_new`. Needed if the variable has a design.
    weights : array_like, shape (n_new,)
        The weights of new observations, for ``sd_obs``. The default is 1.
    posterior_draws : int
        How many evenly spaced draws to average over. Each costs one factorisation.
    var_name : str, optional
        The observed variable, if the model has more than one with a field.
    model : pm.Model, optional
        The default is the enclosing model.
    cores : int, optional
        Threads to use. The default is all of them, up to four.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` of the mean plus the field, and ``sd_obs``, which adds the noise. The
        dimensions are ``point``, or ``replicate`` and ``point``.
    """
    predictor, scenarios = _aim(idata, X_new, mu, design, posterior_draws, var_name, model)
    return predictor.predict(scenarios, weights, Workers(cores, progressbar))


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
) -> xr.DataArray:
    """Joint posterior draws of the mean plus the field at new points, without noise.

    The result has the dimension ``draw`` before those of `predict`, and shares its arguments.
    """
    draws = as_count("draws", draws)
    predictor, scenarios = _aim(idata, X_new, mu, design, draws, var_name, model)
    rng = np.random.default_rng(random_seed)
    return predictor.simulate(scenarios, draws, rng, Workers(cores, progressbar))


def _aim(
    idata: InferenceData, X_new: Any, mu: Any, design: Any, count: int, name: str | None, model: Any
) -> tuple[Predictor, list[Scenario]]:
    model = pm.modelcontext(model)
    rv = _field_variable(model, name)
    likelihood = rv.owner.op.kernel.likelihood
    points = likelihood.family.structure._locations("X_new", X_new)
    width = likelihood.design.width
    matrix = (
        np.empty((len(points), 0)) if design is None else as_columns("design", design, len(points))
    )
    if matrix.shape[1] != width:
        raise ValueError(
            f"{rv.name!r} was given a design with {width} columns, so design must have {width} at "
            f"X_new too, got {matrix.shape[1]}."
        )
    new_mean = _common_mean(rv) if mu is None else as_mean("mu", mu, len(points))
    draws = Draws(model, rv, idata, new_mean)
    chosen = evenly_spaced(len(draws), as_count("posterior_draws", count))
    return Predictor(likelihood, points, matrix), [draws[i] for i in chosen]


def _field_variable(model: pm.Model, name: str | None) -> Any:
    found = {
        rv.name: rv
        for rv in gaussian_variables(model)
        if isinstance(rv.owner.op.kernel.likelihood.family, FieldFamily)
    }
    if not found:
        raise ValueError("The model has no observed variable with a field, such as LatticeNormal.")
    if name not in found and (name is not None or len(found) > 1):
        raise ValueError(f"var_name must be one of {list(found)}, got {name!r}.")
    return found[name or next(iter(found))]


def _common_mean(rv: Any) -> Any:
    """The variable's mean, which carries over to new points only if it is the same everywhere."""
    mean = rv.owner.inputs[2]
    given = mean.owner.inputs[0]  # as it was before `as_mean` spread it over the locations
    constant = isinstance(given, Constant) and (given.data == given.data[..., :1]).all()
    if given.type.shape[-1] != 1 and not constant:
        raise ValueError(
            f"The mean of {rv.name!r} varies from point to point, so give mu, the mean at X_new."
        )
    return mean[..., :1]


def compute_log_likelihood(
    idata: InferenceData,
    *,
    var_names: Sequence[str] | None = None,
    model: pm.Model | None = None,
    cores: int | None = None,
    progressbar: bool = True,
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
    model, cores, progressbar
        As for `predict`.
    """
    model, posterior = pm.modelcontext(model), get_group(idata, "posterior")
    observed = [rv.name for rv in model.observed_RVs]
    names = (
        observed if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    )
    if not names or not set(names) <= set(observed):
        raise ValueError(f"var_names must be among the observed {observed}, got {list(names)}.")
    terms = {}
    for rv in gaussian_variables(model):
        if rv.name in names:
            errors = leave_one_out(model, rv, idata, Workers(cores, progressbar))
            terms[rv.name] = pointwise(model, rv.name, errors.log_density, posterior)
    if others := [name for name in names if name not in terms]:
        theirs = pm.compute_log_likelihood(
            idata, var_names=others, extend_inferencedata=False, model=model, progressbar=False
        )
        terms |= {name: theirs[name] for name in others}
    set_group(idata, "log_likelihood", xr.Dataset(terms))
    return idata


def leave_one_out(model: pm.Model, rv: Any, idata: InferenceData, workers: Workers) -> LeaveOneOut:
    """At every draw: arrays of shape (chains, draws, *the data's shape)."""
    draws = Draws(model, rv, idata)
    likelihood, size = draws.kernel.likelihood, len(draws) * draws.data.size
    require_memory(32.0 * size, f"Holding {size:,} leave-one-out terms", "Thin the posterior.")
    both = np.empty((2, len(draws), draws.data.size))

    def compute(scenario: Scenario) -> LeaveOneOut:
        return likelihood.evaluate(scenario.params, scenario.residuals).leave_one_out()

    for index, result in enumerate(draws.map(compute, workers, "Leave-one-out")):
        both[:, index] = np.reshape(result, (2, -1))
    return LeaveOneOut(*both.reshape(2, *draws.shape, *draws.data.shape))


def pointwise(model: pm.Model, name: str, terms: Array, posterior: xr.Dataset) -> xr.DataArray:
    """Label the terms for ArviZ, which cannot skip NaN."""
    samples = {dim: posterior[dim].values for dim in ("chain", "draw")}
    present = ~np.isnan(terms[0, 0])
    if present.all():
        return label(model, name, terms, tuple(samples)).assign_coords(samples)
    coords = {**samples, f"{name}_present": np.flatnonzero(present)}
    return xr.DataArray(terms[:, :, present], coords, tuple(coords))
