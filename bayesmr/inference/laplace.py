"""An approximate posterior: normal in the free coordinates, from the mode and a small design.

The same evaluations give the coefficients and the leave-one-out checks as linear functions of the
parameters, so neither costs another factorisation.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmr import __version__
from bayesmr.bayes.compat import RESPONSE, from_groups
from bayesmr.common.errors import ConvergenceWarning, warn
from bayesmr.common.parallel import progress
from bayesmr.common.types import Array, Params
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inference import normal_fit
from bayesmr.inference.ascent import ascend
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.estimate import CHAIN_CHECKS, Estimate, posterior_table, reported_samples
from bayesmr.inference.normal_fit import Approximation
from bayesmr.inference.objective import Height
from bayesmr.model import priors
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.evaluation import Checks
from bayesmr.model.settings import Settings

_NODES, _PRIOR_DRAWS, _LOO_DRAWS, _LOO_VALUES = 24, 4000, 400, 2e7
_LEAST_CURVATURE = 0.05
MOST_MISFIT, MOST_SHIFT = 0.5, 2.0


class _Probe(NamedTuple):
    """What one evaluation tells. With a first axis, what the whole design tells."""

    gradient: Array
    beta: Array
    checks: Array


def estimate(model: AdditiveModel, settings: Settings, rng: np.random.Generator) -> Estimate:
    coordinates, workers = Coordinates(model, settings.priors), settings.workers
    with progress("Finding the mode", None, workers.progressbar) as advance:
        top, information, problems = ascend(Height(model, coordinates, True, advance))
    values, vectors = np.linalg.eigh(information)
    first = Approximation(
        top.point, vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE)) @ vectors.T
    )
    scores = normal_fit.design(top.point.size)

    def probe(point: Array) -> _Probe:
        value, gradient = (height := Height(model, coordinates, True))(point)
        if not np.isfinite(value):
            raise ValueError(
                "The posterior is zero close to its mode, so method='laplace' cannot approximate "
                "it. Use method='bayes'."
            )
        evaluation = height.at(point)
        error, variance, *rest = evaluation.checks()
        return _Probe(gradient, evaluation.beta, np.array([error, np.log(variance), *rest]))

    probes = workers.map(probe, list(first.at(scores)), "Approximating")
    found = _Probe(*map(np.array, zip(*probes, strict=True)))
    normal, misfit = normal_fit.improved(first, scores, found.gradient)
    shift = float(np.max(np.abs(normal.mean - first.mean) / np.linalg.norm(normal.root, axis=1)))
    problems += _doubts(misfit, shift)
    if problems and settings.announce:
        warn(
            f"The approximate posterior may not be reliable: {'; '.join(problems)}.",
            ConvergenceWarning,
        )

    def linear(values: Array) -> tuple[Array, Array]:
        """By regression: the value at the mean, and the slopes in the scores of `normal`."""
        slopes = np.tensordot(scores.T / len(scores), values, 1)
        moved = np.linalg.solve(
            first.root, np.column_stack([normal.mean - first.mean, normal.root])
        )
        both = np.tensordot(moved.T, slopes, 1)
        return values.mean(axis=0) + both[0], both[1:]

    attrs = {"sampler": "laplace", "misfit": misfit, "shift": shift, "evaluations": len(scores)}
    posterior = _Posterior(model, coordinates, normal, linear(found.beta), linear(found.checks))
    return replace(posterior.estimate(settings, rng, attrs), problems=problems)


def _doubts(misfit: float, shift: float) -> list[str]:
    advice = "so use method='bayes'"
    if misfit > MOST_MISFIT:
        return [f"a normal distribution misses {misfit:.0%} of the posterior's shape, {advice}"]
    if shift > MOST_SHIFT:
        return [f"a parameter's mean lies {shift:.1f} standard deviations from its mode, {advice}"]
    return []


class _Posterior(NamedTuple):
    model: AdditiveModel
    coordinates: Coordinates
    normal: Approximation
    beta: tuple[Array, Array]
    checks: tuple[Array, Array]

    def estimate(
        self, settings: Settings, rng: np.random.Generator, attrs: dict[str, Any]
    ) -> Estimate:
        model, coordinates, normal = self[:3]
        shape, dim = (settings.chains, settings.draws), normal.mean.size
        scores = rng.normal(size=(shape[0] * shape[1], dim))
        samples = coordinates.samples(normal.at(scores))
        free = {name: np.asarray(values.mean(axis=0)) for name, values in samples.items()}
        evaluation = model.at(free)
        spread = rng.normal(size=(len(scores), model.design.width)) @ evaluation.beta_root.T
        betas = self.beta[0] + scores @ self.beta[1] + spread
        groups = {
            "posterior": self._dataset(samples, shape, betas).assign_attrs(
                attrs, bayesmr_version=__version__
            ),
            "observed_data": xr.Dataset({RESPONSE: (self._axes, model.y)}),
        }
        if settings.announce:
            groups["prior"] = self._dataset(self._prior_draws(settings), (1, _PRIOR_DRAWS))
            groups["log_likelihood"] = self._log_likelihood(scores.reshape(*shape, dim))
        return Estimate(
            free=free,
            samples=samples,
            beta=betas.mean(axis=0),
            loglik=evaluation.loglik_at(betas.mean(axis=0)),
            errors=evaluation.leave_one_out(),
            table=posterior_table(
                model,
                free,
                np.hstack([reported_samples(model, samples), betas]),
                dict.fromkeys(CHAIN_CHECKS, np.nan),
            ),
            idata=from_groups(groups),
            checks=self._left_out(),
            nodes=coordinates.samples(normal.at(normal_fit.balanced(_NODES, dim))),
        )

    @property
    def _axes(self) -> tuple[str, ...]:
        return ("replicate", "point")[-self.model.y.ndim :]

    def _dataset(
        self, samples: Params, shape: tuple[int, int], betas: Array | None = None
    ) -> xr.Dataset:
        found = {}
        for p in self.model.free:
            own = [p.dim or f"{p.name}_dim_{axis}" for axis in range(p.start.ndim)]
            found[p.name] = ("chain", "draw", *own), samples[p.name].reshape(*shape, *p.start.shape)
        dataset = xr.Dataset(found)
        dataset = dataset.assign_coords(
            {dim: np.arange(size) for dim, size in dataset.sizes.items()}
        )
        if betas is not None and betas.size:
            dataset["beta"] = ("chain", "draw", "term"), betas.reshape(*shape, -1)
            dataset = dataset.assign_coords(term=list(self.model.design.names))
        return dataset

    def _prior_draws(self, settings: Settings) -> dict[str, Array]:
        """The seed is fixed: they only picture the prior."""
        rng = np.random.default_rng(0)
        found = {
            p.name: priors.draw(p.prior, p.start.shape, _PRIOR_DRAWS, rng) for p in self.model.free
        }
        if settings.priors:
            from bayesmr.bayes.priors import given_draws

            found |= {
                n: given_draws(n, prior, _PRIOR_DRAWS) for n, prior in settings.priors.items()
            }
        return found

    def _log_likelihood(self, scores: Array) -> xr.Dataset:
        (chains, draws, _), (centre, slopes) = scores.shape, self.checks
        count = min(_LOO_DRAWS, int(_LOO_VALUES / centre[-1].size))
        kept = evenly_spaced(draws, max(count // chains, 1))
        terms = centre[-1] + np.tensordot(scores[:, kept], slopes[:, -1], 1)
        coords = {"chain": np.arange(chains), "draw": kept}
        if (present := ~np.isnan(centre[-1])).all():
            terms = terms.reshape(chains, kept.size, *self.model.y.shape)
            return xr.Dataset({RESPONSE: ((*coords, *self._axes), terms)}, coords)
        coords[f"{RESPONSE}_present"] = np.flatnonzero(present)
        return xr.Dataset({RESPONSE: (tuple(coords), terms[:, :, present])}, coords)

    def _left_out(self) -> dict[str, Array]:
        """Without a value, the posterior moves against the slope of that value's log-density."""
        centre, slopes = self.checks
        pull = slopes[:, -1]
        error, log_variance, score, _ = centre - np.einsum("dk...,d...->k...", slopes, pull)
        spread = np.sum(slopes**2, axis=0)
        variance = np.exp(log_variance + spread[1] / 2) + spread[0]
        return Checks(
            error, variance, score / np.sqrt(1 + spread[2]), centre[-1] - spread[-1] / 2
        ).named()
