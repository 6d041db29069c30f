"""Learning each location's noise level, and their spread, by empirical Bayes.

The log of a level has a normal prior. The slope and the information of the likelihood in it follow
from the leave-one-out errors, so this works for every structure.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from bayesmr.common.parallel import progress
from bayesmr.common.types import Params
from bayesmr.inference.ascent import ascend
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from bayesmr.inputs.source import Source
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.levels import NoiseLevels
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure

_ROUNDS, _MOST_STEPS, _SETTLED = 2, 25, 0.01
_FIRST_SPREAD, _LEAST_SPREAD = 0.3, 0.01
_DAMPING = 0.7  # two stations at nearly one place would each take the whole step


def learn_levels(data: Source, settings: Settings, rng: np.random.Generator) -> NoiseLevels:
    if len(data.replicates) < 2 or data.rows.support is not None:
        raise ValueError(
            "noise='by_location' needs repeated fields at points: give y as (replicates, n)."
        )
    data, structure = data.with_levels(None), cast(Structure, data.structure)
    settings = replace(settings, priors={}, announce=False)
    sites = np.unique(data.points, axis=0)
    levels = NoiseLevels(sites, np.zeros(len(sites)), np.zeros(len(sites)), _FIRST_SPREAD)
    free: Params = {}
    with progress("Noise levels", None, settings.workers.progressbar) as advance:
        for _ in range(_ROUNDS):
            terms = {"": structure.for_noise_levels(data, settings, rng)}
            model = data.with_levels(_modal(levels)).model_of(terms, settings)
            model = model.starting_at(free)
            coordinates = Coordinates(model)
            point = coordinates.start
            if model.free:
                point = ascend(Objective(model, coordinates, True, advance)).maximum.point
            levels = _refined(model, model.complete(free := coordinates.values(point)), levels)
            data = data.with_levels(levels)
    return levels


def _modal(levels: NoiseLevels) -> NoiseLevels:
    return levels._replace(sd=np.zeros(levels.sd.size))


def _refined(model: AdditiveModel, params: Params, levels: NoiseLevels) -> NoiseLevels:
    """Newton steps for the levels, and MacKay's update of their spread.

    Real errors have long tails, so each tells less than a normal one would. The likelihood is
    therefore divided by its dispersion: the variance of its slopes over their information.
    """
    site, y = np.unique(model.data.points, axis=0, return_inverse=True)[1].ravel(), model.y
    for _ in range(_MOST_STEPS):
        here = model.changed(rows=model.data.with_levels(_modal(levels)).rows)
        error, variance = here.evaluate(params, y).leave_one_out()
        share, square = here.observation.variance(params, here.rows) / variance, error**2 / variance
        parts = share * (square - 1), 2 * share**2, 2 * share**2 * square
        dispersion = max(np.nansum(parts[0] ** 2) / np.nansum(parts[1]), 1.0)
        slope, expected, observed = (
            np.bincount(site, np.nansum(part, axis=0)) / dispersion for part in parts
        )
        prior = 1 / levels.spread**2
        step = (slope - prior * levels.mean) / (np.maximum(expected, observed) + prior)
        mean, sd = levels.mean + _DAMPING * step.clip(-1, 1), (expected + prior) ** -0.5
        if "noise" not in model.fixed:  # it takes the levels' common part
            common = mean[expected > 0].mean()
            mean, params = (
                mean - common * (expected > 0),
                {**params, "noise": params["noise"] * np.exp(common)},
            )
        spread = max(np.sqrt(mean @ mean / np.sum(1 - prior * sd**2)), _LEAST_SPREAD)
        settled = max(np.abs(step).max(), abs(spread - levels.spread)) < _SETTLED
        levels = NoiseLevels(
            levels.sites, mean, (expected + spread**-2) ** -0.5, float(spread), float(dispersion)
        )
        if settled:
            break
    return levels
