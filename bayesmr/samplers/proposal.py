"""The sampler's proposal: a mixture of Student t distributions, corrected by interpolation."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array

# Wider bounds follow the posterior further, but reject more draws and trust the interpolant more.
_LEAST_LOG_FACTOR, _MOST_LOG_FACTOR = -1.5, 2.5
_DEPTH = 10.0  # points further below the top than this, plus one per variable, are not interpolated
_KNOTS_PER_VARIABLE, _MOST_KNOTS = 125, 1500


@dataclass(frozen=True, eq=False)
class Proposal:
    """Component j has a share, a centre, a scale matrix and degrees of freedom."""

    shares: Array
    centres: Array
    scales: Array
    freedom: Array

    @staticmethod
    def blend(parts: "list[Proposal]", shares: Array) -> "Proposal":
        return Proposal(
            np.concatenate(
                [share * part.shares for part, share in zip(parts, shares, strict=True)]
            ),
            np.concatenate([part.centres for part in parts]),
            np.concatenate([part.scales for part in parts]),
            np.concatenate([part.freedom for part in parts]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        which = rng.choice(self.shares.size, count, p=self.shares / self.shares.sum())
        normals = rng.normal(size=(count, self.centres.shape[1], 1))
        steps = (np.linalg.cholesky(self.scales)[which] @ normals)[..., 0]
        freedom = self.freedom[which]
        return self.centres[which] + steps * np.sqrt(freedom / rng.chisquare(freedom))[:, None]

    def logpdf(self, points: Array) -> Array:
        top = (joint := self._joint(points)[0]).max(axis=0)
        return top + np.log(np.exp(joint - top).sum(axis=0))

    def _joint(self, points: Array) -> tuple[Array, Array]:
        """Log share times density, and squared distance, by component and point."""
        dim, freedom = points.shape[1], self.freedom[:, None]
        roots = np.linalg.cholesky(self.scales)
        whitened = np.linalg.inv(roots) @ (points.T - self.centres[..., None])
        distances = np.einsum("jan,jan->jn", whitened, whitened)
        volume = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        constant = special.gammaln((freedom + dim) / 2) - special.gammaln(freedom / 2)
        constant -= dim / 2 * np.log(np.pi * freedom) + volume
        kernel = -(freedom + dim) / 2 * np.log1p(distances / freedom)
        return np.log(self.shares)[:, None] + constant + kernel, distances

    def refit(self, points: Array, weights: Array, steps: int = 20) -> "Proposal":
        """Weighted EM. Each component is held to its present self by a few points' worth."""
        dim, mixture, points = points.shape[1], self, np.asfortranarray(points)
        counts, anchor = weights / np.sum(weights**2), dim + 2.0
        for _ in range(steps):
            joint, distances = mixture._joint(points)
            owned = counts * special.softmax(joint, axis=0)
            pull = owned * (self.freedom[:, None] + dim) / (self.freedom[:, None] + distances)
            centres = (pull @ points + anchor * self.centres) / (pull.sum(axis=1) + anchor)[:, None]
            gaps = points.T - centres[..., None]
            scatter = (pull[:, None] * gaps) @ gaps.swapaxes(1, 2) + anchor * self.scales
            sizes = owned.sum(axis=1) + anchor
            mixture = Proposal(
                sizes / sizes.sum(), centres, scatter / sizes[:, None, None], self.freedom
            )
        return mixture


class Corrected:
    """A mixture times a bounded factor that brings it close to an interpolant of the posterior.

    The bounds keep the mixture's heavy tails where the interpolant is wrong, and let rejection
    give exact, independent draws. The density's constant, which Metropolis does not need, is an
    estimate.
    """

    def __init__(self, mixture: Proposal, points: Array, logp: Array) -> None:
        self._mixture = mixture
        self._interpolant: interpolate.RBFInterpolator | None = None
        dim = points.shape[1]
        most = min(_KNOTS_PER_VARIABLE * max(dim, 4), _MOST_KNOTS)
        near = np.flatnonzero(logp > logp.max() - _DEPTH - dim)[-most:]
        if near.size < (dim + 1) * (dim + 2):  # twice the terms of a quadratic
            return
        points, logp = points[near], logp[near]
        self._centre = points.mean(axis=0)
        self._whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))).T
        self._interpolant = interpolate.RBFInterpolator(
            (points - self._centre) @ self._whiten, logp, kernel="cubic", degree=2, smoothing=1e-6
        )
        ratios = logp - mixture.logpdf(points)
        self._level = float(np.median(ratios[logp >= np.median(logp)]))

    def _log_factor(self, points: Array) -> Array:
        if self._interpolant is None:
            return np.full(len(points), _MOST_LOG_FACTOR)
        guess = self._interpolant((points - self._centre) @ self._whiten)
        ratios = guess - self._mixture.logpdf(points) - self._level
        return np.clip(ratios, _LEAST_LOG_FACTOR, _MOST_LOG_FACTOR)

    def logpdf(self, points: Array) -> Array:
        return self._mixture.logpdf(points) + self._log_factor(points) - self._log_constant

    @lazy
    def _log_constant(self) -> float:
        points = self._mixture.draw(np.random.default_rng(0), 1024)
        return float(np.log(np.mean(np.exp(self._log_factor(points)))))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        kept = np.empty((0, self._mixture.centres.shape[1]))
        while len(kept) < count:
            points = self._mixture.draw(rng, 2048)
            accept = _MOST_LOG_FACTOR - self._log_factor(points) < rng.exponential(size=2048)
            kept = np.vstack([kept, points[accept]])
        return kept[:count]
