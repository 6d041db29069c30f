"""Independence Metropolis with a proposal fitted to the posterior.

Proposals do not depend on the chain's state, so all are evaluated in parallel and accepted or
rejected afterwards. The proposal is frozen before the first kept draw, so the chains are exact.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from bayesmr.common.compat import bulk_ess, smooth_weights
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.samplers.proposal import Proposal
from bayesmr.samplers.skew import Skew, Skewed

MOST_VARIABLES = 15
_ROUNDS, _LEAST_ROUND = 6, 15
_FORETOLD = 0.3  # the spread of the log weights, at which about five proposals in six are accepted
_TUNING, _THRIFTY_TUNING = 150, 75  # points for each variable
_ATTEMPTS, _JUDGED = 3, 100
_WEAK_SHARE = 0.25  # cheap chains that are less effective than this get a better proposal
# Tails a little heavier than a normal's, in a few components that can follow skew and bends.
_FREEDOM = 10.0
_COMPONENTS = 4
# A wide, heavy-tailed part keeps the weights bounded where the fit is too narrow.
_GUARD_SHARE, _GUARD_SCALE, _GUARD_FREEDOM = 0.25, 2.0, 3.0
# Below these, NUTS is the quicker. Beyond a Pareto k of 0.7, importance weights are unreliable.
_LEAST_EFFICIENCY, _LEAST_ESS_SHARE, _MOST_PARETO_K = 0.1, 0.05, 0.7


class Mode(NamedTuple):
    point: Array
    covariance: Array
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.covariance)[1] / 2


class Density(Protocol):
    @property
    def size(self) -> int: ...

    def logps(self, points: Array, workers: Workers, label: str) -> Array: ...


class Chains(NamedTuple):
    """Arrays start with (chains, draws). ``problem`` says why they should not be trusted."""

    points: Array
    stats: dict[str, Array]
    problem: str | None
    share: float  # the least effective sample size, over the number of draws

    @property
    def note(self) -> str:
        judged = np.prod(self.points.shape[:2]) >= _JUDGED
        return self.problem or ("its diagnostics passed" if judged else "too few draws to judge it")


class Sampler:
    """Adaptive multiple importance sampling: each round reweights the points of all the rounds.

    A run of the chains counts as a round too, so that a failed one improves the next proposal.
    """

    def __init__(
        self, target: Density, modes: list[Mode], rng: np.random.Generator, workers: Workers
    ) -> None:
        self._target, self._rng, self._workers = target, rng, workers
        self._core = Proposal(
            (softmax([mode.log_mass for mode in modes]) + 1 / len(modes)) / 2,
            np.array([mode.point for mode in modes]),
            np.array([mode.covariance for mode in modes]),
            np.full(len(modes), _FREEDOM),
        )
        self._skew = Skew(modes[0].point, np.sqrt(modes[0].covariance.diagonal()), np.zeros(()))
        self._rounds: list[tuple[Skewed, int]] = []
        self.points, self.logp = np.empty((0, target.size)), np.empty(0)

    def _proposal(self, guard: float) -> Skewed:
        return Skewed(_guarded(self._core, guard), self._skew)

    def _round(self, proposal: Skewed, count: int, label: str) -> None:
        new = proposal.draw(self._rng, count)
        self._rounds.append((proposal, count))
        self.points = np.vstack([self.points, new])
        self.logp = np.append(self.logp, self._target.logps(new, self._workers, label))

    def _learn(self) -> None:
        mixed = logsumexp([q.logpdf(self.points) + np.log(n) for q, n in self._rounds], axis=0)
        self._log_weights = self.logp - mixed
        core = _split(self._core, self._rng) if len(self._rounds) == 2 else self._core
        self._skew = self._skew.refit(self.points, weights := _truncated(self._log_weights))
        self._core = core.refit(self._skew.forward(self.points)[0], weights)

    def tune(self, count: int, thrifty: bool = False) -> str | None:
        """Returns what is wrong with the proposal, if anything.

        If it is ``thrifty``, it stops once the points so far foretell a whole round of new ones.
        """
        if self._rounds:
            self._learn()
        for round_ in range(1, _ROUNDS + 1):
            guarded, known = self._proposal(_GUARD_SHARE if self._rounds else 0.5), self.logp.size
            self._round(guarded, max(count // _ROUNDS, _LEAST_ROUND), f"Tuning {round_}/{_ROUNDS}")
            self._learn()
            if thrifty and known and self._foretold(guarded, known):
                break
        return _inefficiency(self._log_weights)

    def _foretold(self, proposal: Skewed, known: int) -> bool:
        """Whether the proposal that the older points give would have suited the newer ones."""
        new, logp = self.points[known:], self.logp[known:]
        corrected = proposal.corrected(self.points[:known], self.logp[:known]).logpdf(new)
        weights = softmax(np.maximum(logp, np.finfo(float).min / 2) - proposal.logpdf(new))
        ratios = np.where(weights > 0, logp - corrected, 0.0)
        return bool(
            weights @ (ratios - weights @ ratios) ** 2 < _FORETOLD**2
            and 1 / (weights @ weights) > new.shape[0] / 3
        )

    def run(self, chains: int, draws: int) -> Chains:
        """Each chain starts from an earlier point, resampled by its weight."""
        rng, known, total = self._rng, self.logp.size, chains * draws
        proposal = self._proposal(_GUARD_SHARE).corrected(self.points, self.logp)
        state = rng.choice(known, chains, p=_truncated(self._log_weights))
        kept = np.empty((chains, draws), int)
        self._round(proposal, total, "Sampling")
        log_weights = self.logp - proposal.logpdf(self.points)
        candidates = known + np.arange(total).reshape(chains, draws)
        for step, threshold in enumerate(-rng.exponential(size=(draws, chains))):
            accept = log_weights[candidates[:, step]] - log_weights[state] > threshold
            kept[:, step] = state = np.where(accept, candidates[:, step], state)
        stats, points = {"lp": self.logp[kept], "accepted": kept == candidates}, self.points[kept]
        share = min(map(bulk_ess, np.moveaxis(points, -1, 0))) / total if total >= _JUDGED else 1.0
        return Chains(points, stats, _diagnose(share, log_weights[known:]), share)


def attempt(
    target: Density, modes: list[Mode], tune: int | None, shape: tuple[int, int], costly: bool,
    rng: np.random.Generator, workers: Workers, forced: bool = False,
    with_mode_from: Callable[[Array], list[Mode]] | None = None,
) -> tuple[Chains | None, str | None]:  # fmt: skip
    """The last chains, and what is wrong with them. A new attempt costs far less than NUTS."""
    each = _THRIFTY_TUNING if costly else _TUNING
    count = each * target.size if tune is None else tune * shape[0]
    sampler, chains = Sampler(target, modes, rng, workers), None
    problem = sampler.tune(count, costly and tune is None)
    if with_mode_from and sampler.logp.max() > max(mode.height for mode in modes) + 1:
        sampler = Sampler(
            target, with_mode_from(sampler.points[[sampler.logp.argmax()]]), rng, workers
        )
        problem = sampler.tune(count)
    usable: Chains | None = None
    for left in reversed(range(_ATTEMPTS)):
        if problem is None or (forced and not left):
            problem = (chains := sampler.run(*shape)).problem
            if not (problem or (usable and usable.share > chains.share)):
                usable = chains
        if not left or (usable and (costly or usable.share >= _WEAK_SHARE)):
            break
        problem = sampler.tune(count)
    return (usable, None) if usable else (chains, problem)


def _inefficiency(log_weights: Array) -> str | None:
    if (efficiency := _efficiency(log_weights)) < _LEAST_EFFICIENCY:
        return f"the fitted proposal is only {efficiency:.0%} efficient"
    return None


def _diagnose(share: float, log_weights: Array) -> str | None:
    """A proposal that is too narrow shows as heavy-tailed weights, or as chains that stick."""
    total, finite = log_weights.size, log_weights[np.isfinite(log_weights)]
    if total < _JUDGED:  # too short to judge; the convergence check warns of that
        return None
    if problem := _inefficiency(log_weights):
        return problem
    # k describes the shape of the tail, not its size: it is high for nearly equal weights too.
    if _efficiency(log_weights) < 0.5 and (k := float(smooth_weights(finite)[1])) > _MOST_PARETO_K:
        return f"the posterior has heavier tails than the proposal (Pareto k = {k:.2f})"
    if not share >= _LEAST_ESS_SHARE:
        return f"the chains stick ({share * total:.0f} effective draws in {total})"
    return None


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


def _guarded(core: Proposal, share: float) -> Proposal:
    freedom = np.full(core.shares.size, _GUARD_FREEDOM)
    guard = replace(core, scales=_GUARD_SCALE * core.scales, freedom=freedom)
    return Proposal.blend([core, guard], np.array([1 - share, share]))


def _split(core: Proposal, rng: np.random.Generator) -> Proposal:
    """Replace each component by several nearby ones, which can then follow skew and curvature."""
    copies = max(_COMPONENTS // core.shares.size, 1)
    roots = np.linalg.cholesky(core.scales)
    steps = (roots @ rng.normal(size=(copies, *core.centres.shape, 1)))[..., 0]
    steps -= steps.mean(axis=0)
    parts = [
        replace(core, centres=core.centres + 0.4 * s, scales=0.85 * core.scales) for s in steps
    ]
    return Proposal.blend(parts, np.ones(copies) / copies)
