"""An approximate posterior, from the mode and a few dozen further evaluations.

Two dozen draws of the normal approximation at the mode are carried onto the true posterior.
Predictions average over these nodes. The many draws for ArviZ, the coefficients and the
leave-one-out terms are interpolated from them, at no further factorisation.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesmr import __version__
from bayesmr.common.compat import Trace
from bayesmr.common.errors import ConvergenceWarning, warn
from bayesmr.common.parallel import progress
from bayesmr.common.types import Array
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inference import transport
from bayesmr.inference.ascent import ascend, node_count
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.estimate import CHAIN_CHECKS, Estimate, posterior_table, reported_samples
from bayesmr.inference.groups import as_dataset, left_out_dataset, observed_dataset, prior_dataset
from bayesmr.inference.objective import Objective
from bayesmr.inference.ridge import Ridge
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.checks import Checks
from bayesmr.model.evaluation import Evaluation
from bayesmr.model.settings import Settings

# With 24 nodes, the error of a prediction's average is small beside its standard deviation.
_NODES, _LOO_DRAWS, _LOO_VALUES = 24, 400, 2e7
# A direction that the data leave open gets a standard deviation of about 4.5, not an infinite one.
_LEAST_CURVATURE = 0.05
# A normal posterior has 0 for both. A misfit of 1 means slopes that are as wrong as they are large.
_MOST_MISFIT, _MOST_SHIFT = 0.5, 1.0


def estimate(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Estimate:
    coordinates, workers = Coordinates(model, settings.priors), settings.workers
    with progress("Finding the mode", None, workers.progressbar) as advance:
        top, information, problems = ascend(
            objective := Objective(model, coordinates, True, advance)
        )
    model = model.changed(warm=objective.warm)
    del objective  # it holds a factor
    root = covariance_root(information)
    ridge = Ridge(model, coordinates, top.point, root)

    def density(x: Array) -> tuple[float, Array, Any]:
        objective, point = Objective(model, coordinates, True), ridge.point(x)
        value, gradient = objective(point)
        return (
            value - top.value,
            ridge.pullback(x, gradient),
            lambda: _by_products(objective.at(point)),
        )

    design = transport.balanced(node_count(model, _NODES), top.point.size)
    nodes: list[Any] = list(
        workers.holding(model.working_bytes).map(
            partial(transport.carry, density),
            list(design),
            "Approximating",
        )
    )
    if any(node is None for node in nodes):
        raise ValueError(
            "The posterior is zero close to its mode, so method='laplace' cannot approximate it. "
            "Use method='bayes'."
        )
    points, ahead, residuals, counts, extras = zip(*nodes, strict=True)
    facts = {
        "misfit": float(np.median(np.sum(np.square(residuals), axis=1)) / top.point.size),
        "shift": float(
            np.max(np.abs(root @ np.mean(ahead, axis=0)) / np.linalg.norm(root, axis=1))
        ),
        "evaluations": sum(counts),
    }
    problems += _doubts(facts["misfit"], facts["shift"])
    if problems and settings.announce:
        warn(
            f"The approximate posterior may not be reliable: {'; '.join(problems)}.",
            ConvergenceWarning,
        )
    scores = rng.normal(size=(settings.chains * settings.draws, top.point.size))
    samples = _samples(
        coordinates, top.point, root, design, list(ridge.point(np.array(ahead))), scores, rng
    )
    posterior = _Posterior(
        model, samples, _weights(design, scores, rng), *map(np.array, zip(*extras, strict=True))
    )
    means = {name: np.asarray(values.mean(axis=0)) for name, values in samples.items()}
    free = coordinates.coherent(means, spread := ridge.point(np.array(points)))
    found = posterior.estimate(free, settings, rng, {"sampler": "laplace", **facts})
    return replace(found, problems=problems, nodes=coordinates.samples(spread))


def covariance_root(information: Array) -> Array:
    """The symmetric one."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE)) @ vectors.T


def _by_products(evaluation: Evaluation) -> tuple[Array, Array]:
    return evaluation.posterior.beta, np.array(evaluation.checks())


def _doubts(misfit: float, shift: float) -> list[str]:
    advice = "so check it with method='bayes', which may take a hundred times as long"
    if misfit > _MOST_MISFIT:
        return [f"the posterior is far from normal (misfit {misfit:.2f}), {advice}"]
    if shift > _MOST_SHIFT:
        return [f"a parameter's mean lies {shift:.1f} standard deviations from its mode, {advice}"]
    return []


def _samples(
    coordinates: Coordinates,
    mode: Array,
    root: Array,
    design: Array,
    moved: list[Array],
    scores: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Each parameter's margin is fitted, and they keep the normal approximation's dependence."""
    centre = coordinates.values(mode)
    slopes, origin = coordinates.shear(centre) @ root, coordinates.unsheared(centre)
    sd = np.linalg.norm(slopes, axis=1)
    nodes = np.array([coordinates.unsheared(coordinates.values(point)) for point in moved])
    draws = transport.margins(
        design @ slopes.T / sd, (nodes - origin) / sd, scores @ slopes.T / sd, rng
    )
    return coordinates.plain_samples(origin + sd * draws)


def _weights(design: Array, scores: Array, rng: np.random.Generator) -> Array:
    """Independent standard normals for each node and draw, as close to the draws as they can be."""
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    left, right = left[:, sizes > 1e-9], right[sizes > 1e-9]
    others = rng.normal(size=(len(scores), len(design)))
    return others + (scores @ right.T - others @ left) @ left.T


class _Posterior(NamedTuple):
    model: AdditiveModel
    samples: dict[str, Array]
    weights: Array
    betas: Array  # at each node
    checks: Array

    def _at_draws(self, values: Array, weights: Array) -> Array:
        """Normal, with the mean and the covariance of the nodes' values."""
        mean = values.mean(axis=0)
        return mean + np.tensordot(weights, values - mean, 1) / np.sqrt(len(values))

    def estimate(
        self,
        free: dict[str, Array],
        settings: Settings,
        rng: np.random.Generator,
        attrs: dict[str, Any],
    ) -> Estimate:
        model, samples, shape = self.model, self.samples, (settings.chains, settings.draws)
        evaluation, betas = model.at(free), self._at_draws(self.betas, self.weights)
        betas += rng.normal(size=betas.shape) @ evaluation.beta_root.T
        groups = {
            "posterior": as_dataset(model, samples, shape, betas).assign_attrs(
                attrs, bayesmr_version=__version__
            ),
            "observed_data": observed_dataset(model),
        }
        if settings.announce:
            groups["prior"] = prior_dataset(model, settings)
            groups["log_likelihood"] = self._log_likelihood(shape)
        draws = np.hstack([reported_samples(model, samples), betas])
        return Estimate(
            free=free,
            samples=samples,
            beta=betas.mean(axis=0),
            loglik=evaluation.loglik_at(betas.mean(axis=0)),
            errors=evaluation.leave_one_out(),
            table=posterior_table(model, free, draws, dict.fromkeys(CHAIN_CHECKS, np.nan)),
            trace=Trace(groups),
            checks=self._left_out(),
        )

    def _log_likelihood(self, shape: tuple[int, int]) -> xr.Dataset:
        (chains, draws), at_nodes = shape, self.checks[:, -1]
        count = min(_LOO_DRAWS, int(_LOO_VALUES / at_nodes[0].size))
        kept = evenly_spaced(draws, max(count // chains, 1))
        terms = self._at_draws(at_nodes, self.weights.reshape(*shape, -1)[:, kept])
        return left_out_dataset(self.model, terms, kept)

    def _left_out(self) -> dict[str, Array]:
        """Without a value, each node counts by the inverse of that value's density there."""
        nodes = Checks(*self.checks.swapaxes(0, 1))
        return nodes.mixed(special.softmax(-nodes.log_density, axis=0))
