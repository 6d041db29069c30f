"""Metropolis is exact only if a proposal's density is that of its draws."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from bayesmr.samplers.proposal import Proposal
from bayesmr.samplers.skew import Skew, Skewed

CENTRE, SCALE = np.array([3.0, -1.0]), np.array([0.5, 2.0])


def test_skewed_draws_have_their_density():
    rng, target = np.random.default_rng(0), stats.multivariate_normal(CENTRE, SCALE**2 / 2)
    mixture = Proposal(np.ones(1), CENTRE[None], np.diag(SCALE**2)[None], np.full(1, 5.0))
    plain = Skewed(mixture, Skew(CENTRE, SCALE, np.array([0.7, -0.5])))
    known = plain.draw(rng, 200)
    for proposal, error in (plain, 0.02), (plain.corrected(known, target.logpdf(known)), 0.15):
        draws = proposal.draw(rng, 20_000)
        weights = np.exp(target.logpdf(draws) - proposal.logpdf(draws))
        assert abs(weights.mean() - 1) < error  # a corrected density's constant is an estimate
        z = (draws - CENTRE) / SCALE
        moments = np.average(np.hstack([z, z**2]), 0, weights)
        assert_allclose(moments, [0, 0, 0.5, 0.5], atol=0.02)


def test_the_bends_are_learned_from_weighted_points():
    rng, truth = np.random.default_rng(0), Skew(CENTRE, SCALE, np.array([0.6, 0.0]))
    wide = rng.normal(0, 1.5, (5000, 2))
    weights = np.exp(-np.sum(wide**2, axis=1) * (1 - 1.5**-2) / 2)
    found = Skew(CENTRE, SCALE, np.zeros(2)).refit(truth.inverse(CENTRE + SCALE * wide), weights)
    assert_allclose(found.bend, truth.bend, atol=0.11)
