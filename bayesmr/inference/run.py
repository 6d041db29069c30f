"""From a model and its settings to an estimate, by any method."""

from contextlib import nullcontext
from dataclasses import replace
from typing import cast

import numpy as np

from bayesmr.common.errors import ResolutionWarning, keeping_the_draws, warn
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import serial_blas
from bayesmr.inference import gcv, laplace, maximum_likelihood, posterior
from bayesmr.inference.assembly import assemble
from bayesmr.inference.estimate import Estimate
from bayesmr.inference.noise_levels import learn_levels
from bayesmr.inference.resolution import advice, check_resolution
from bayesmr.inputs.source import Source
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.settings import Settings
from bayesmr.model.structure import SpatialTerm

# The exact posterior's cost, in likelihoods: by the independence sampler, and by NUTS.
_FEW_PARAMETERS, _FEW_EVALUATIONS, _MANY_EVALUATIONS = 15, 3_000, 200_000
_NEWTON = 15  # how many times as much a family that is not normal costs, in a small model
_LEAST_OPERATIONS, _MOST_OPERATIONS = 1e7, 4e11
_FEW_BYTES = 5e6  # in so small an evaluation, waking BLAS's threads takes longer than the work


def run(
    data: Source, settings: Settings, rng: np.random.Generator
) -> tuple[Settings, AdditiveModel, Estimate | None]:
    """EM needs no likelihood, which can cost more than EM itself, so that is left for later."""
    if settings.noise == "by_location":
        data = data.with_levels(learn_levels(data, settings, rng))
    model = assemble(data, settings, rng)
    settings = replace(
        settings, method=chosen_method(settings.method, [model.on(settings.workers.executor)])
    )
    found = None if settings.method == "em" else estimate(model, settings, rng)
    return settings, model, found


def chosen_method(method: str, models: list[AdditiveModel]) -> str:
    """One for all of some models."""
    return method if method != "auto" else "bayes" if all(map(_affordable, models)) else "laplace"


def _affordable(model: AdditiveModel) -> bool:
    """By a count of operations, so that the choice is the same on every machine."""
    few = sum(len(p.free_limits) for p in model.free) <= _FEW_PARAMETERS
    each = _LEAST_OPERATIONS + model.solver.operations + 1e3 * len(model.rows)
    each *= 1 if model.family is None else _NEWTON
    slow = each * (_FEW_EVALUATIONS if few else _MANY_EVALUATIONS) > _MOST_OPERATIONS
    rough = any(term.rough for term in model.terms.values())
    return rough or not slow


def again(settings: Settings, model: AdditiveModel) -> Settings:
    """For quiet refits, one to a thread, with whatever was tuned kept as it is."""
    options = model.learning.repeat or settings.options
    return replace(settings, options=options, workers=Workers(1, False), announce=False)


def estimate(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Estimate:
    if settings.method != "bayes":  # a sampler spreads its proposals instead
        model = model.on(settings.workers.executor)
    if model.solver.spread_out:
        settings = replace(settings, workers=replace(settings.workers, executor=None, in_turn=True))
    with serial_blas() if model.working_bytes < _FEW_BYTES else nullcontext():
        return _estimate(model, settings, rng)


def _estimate(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Estimate:
    method, progressbar = settings.method, settings.workers.progressbar
    if method == "bayes" and model.free:
        workers = settings.workers.holding(model.working_bytes, in_turn=False)
        settings = replace(settings, workers=workers)
        found = posterior.estimate(model, settings, rng)
    elif method == "laplace" and model.free:
        found = laplace.estimate(model, settings, rng)
    elif method == "gcv" and model.free:
        found = gcv.estimate(model, progressbar)
    else:
        found = maximum_likelihood.estimate(model, method == "reml", progressbar)
    # With all fixed, a misfit says more about the values than about the geometry.
    tested = model.field is not None and model.family is None and model.data.times is None
    if not (tested and settings.announce and (model.free or model.learning.happened)):
        return found
    field, resolution = cast(SpatialTerm, model.field), None
    with nullcontext() if found.trace is None else keeping_the_draws("the test of the resolution"):
        resolution = check_resolution(model, field, model.complete(found.free), found.errors)
    if resolution is not None and resolution.too_coarse:
        message = f"The resolution is too coarse for these data. {advice(model, field, resolution)}"
        warn(message, ResolutionWarning)
    return replace(found, resolution=resolution)
