"""Independence Metropolis with a proposal fitted to the posterior.

Proposals do not depend on the chain's state, so all are evaluated in parallel and accepted or
rejected afterwards. The proposal is frozen before the first kept draw, so the chains are exact.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesmr.bayes.compat import convergence, smooth_weights
from bayesmr.bayes.modes import Mode
from bayesmr.bayes.proposal import Corrected, Mixture
from bayesmr.bayes.target import Target
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array

_ROUNDS = 3
_FREEDOM = 10.0
_COMPONENTS = 4
# A wide, heavy-tailed part keeps the weights bounded where the fit is too narrow.
_GUARD_SHARE, _GUARD_SCALE, _GUARD_FREEDOM = 0.15, 2.0, 3.0
_LEAST_EFFICIENCY, _LEAST_ESS_SHARE, _MOST_PARETO_K = 0.1, 0.05, 0.7


class Chains(NamedTuple):
    """Arrays start with (chains, draws). ``problem`` says why they should not be trusted."""

    points: Array
    stats: dict[str, Array]
    problem: str | None


class Tuned(NamedTuple):
    """The final proposal, and the weighted points it was fitted to."""

    proposal: Corrected
    points: Array
    logp: Array
    weights: Array
    problem: str | None


def tune(
    target: Target, modes: list[Mode], count: int, rng: np.random.Generator, workers: Workers
) -> Tuned:
    """Adaptive multiple importance sampling: each round reweights the points of all the rounds."""
    masses = softmax([mode.log_mass for mode in modes])
    core = Mixture(
        (masses + 1 / len(modes)) / 2,
        np.array([mode.point for mode in modes]),
        np.array([mode.covariance for mode in modes]),
        np.full(len(modes), _FREEDOM),
    )
    used: list[Mixture] = []
    points, logp = np.empty((0, target.size)), np.empty(0)
    for round_ in range(1, _ROUNDS + 1):
        used.append(_guarded(core, 0.5 if round_ == 1 else 0.2))
        new = used[-1].draw(rng, count // _ROUNDS)
        points = np.vstack([points, new])
        logp = np.append(logp, _evaluate(target, new, workers, f"Tuning {round_}/{_ROUNDS}"))
        log_weights = logp - Mixture.blend(used, np.ones(round_) / round_).logpdf(points)
        weights = _truncated(log_weights)
        core = (_split(core, rng) if round_ == 2 else core).refit(points, weights)
    efficiency = _efficiency(log_weights)
    problem = None
    if efficiency < _LEAST_EFFICIENCY:
        problem = f"the fitted proposal is only {efficiency:.0%} efficient"
    proposal = Corrected(_guarded(core, _GUARD_SHARE), points, logp)
    return Tuned(proposal, points, logp, weights, problem)


def run(
    target: Target, tuned: Tuned, shape: tuple[int, int], rng: np.random.Generator, workers: Workers
) -> Chains:
    """Each chain starts from a tuning point, resampled by its weight."""
    chains, draws = shape
    starts = rng.choice(tuned.weights.size, chains, p=tuned.weights)
    proposals = tuned.proposal.draw(rng, chains * draws)
    points = np.vstack([proposals, tuned.points[starts]])
    logp = np.append(_evaluate(target, proposals, workers, "Sampling"), tuned.logp[starts])
    log_weights = logp - tuned.proposal.logpdf(points)

    candidates = np.arange(chains * draws).reshape(shape)
    state, kept = chains * draws + np.arange(chains), np.empty(shape, int)
    for step, threshold in enumerate(-rng.exponential(size=(draws, chains))):
        accept = log_weights[candidates[:, step]] - log_weights[state] > threshold
        kept[:, step] = state = np.where(accept, candidates[:, step], state)
    stats = {"lp": logp[kept], "accepted": kept == candidates}
    return Chains(points[kept], stats, _diagnose(points[kept], log_weights[: chains * draws]))


def _diagnose(points: Array, log_weights: Array) -> str | None:
    """A proposal that is too narrow shows as heavy-tailed weights, or as chains that stick."""
    total, finite = log_weights.size, log_weights[np.isfinite(log_weights)]
    if total < 100:  # too short to judge; the convergence check warns of that
        return None
    if (efficiency := _efficiency(log_weights)) < _LEAST_EFFICIENCY:
        return f"the fitted proposal is only {efficiency:.0%} efficient"
    # k describes the shape of the tail, not its size: it is high for nearly equal weights too.
    if efficiency < 0.5 and (k := float(smooth_weights(finite)[1])) > _MOST_PARETO_K:
        return f"the posterior has heavier tails than the proposal (Pareto k = {k:.2f})"
    ess = min(convergence(points[..., j])[1] for j in range(points.shape[-1]))
    if not ess >= _LEAST_ESS_SHARE * total:
        return f"the chains stick ({ess:.0f} effective draws in {total})"
    return None


def _evaluate(target: Target, points: Array, workers: Workers, label: str) -> Array:
    return np.fromiter(workers.map(target.logp, list(points), label), float)


def _efficiency(log_weights: Array) -> float:
    """The effective share of an importance sample."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2) / log_weights.size)


def _truncated(log_weights: Array) -> Array:
    """Normalised weights, capped at √n times their mean so that no one point decides the fit."""
    weights = softmax(np.maximum(log_weights, np.finfo(float).min / 2))
    capped = np.minimum(weights, weights.size**-0.5)
    return capped / capped.sum()


def _guarded(core: Mixture, share: float) -> Mixture:
    freedom = np.full(core.shares.size, _GUARD_FREEDOM)
    guard = replace(core, scales=_GUARD_SCALE * core.scales, freedom=freedom)
    return Mixture.blend([core, guard], np.array([1 - share, share]))


def _split(core: Mixture, rng: np.random.Generator) -> Mixture:
    """Replace each component by several nearby ones, which can then follow skew and curvature."""
    copies = max(_COMPONENTS // core.shares.size, 1)
    roots = np.linalg.cholesky(core.scales)
    steps = (roots @ rng.normal(size=(copies, *core.centres.shape, 1)))[..., 0]
    steps -= steps.mean(axis=0)
    parts = [
        replace(core, centres=core.centres + 0.4 * s, scales=0.85 * core.scales) for s in steps
    ]
    return Mixture.blend(parts, np.ones(copies) / copies)
