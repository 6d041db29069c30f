"""A small model at many values of its parameters at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.common.parallel import Workers
from bayesmr.inference import sweep
from bayesmr.inference.coordinates import Coordinates
from bayesmr.model.parameters import unstacked
from bayesmr.solvers import stack
from tests import dense
from tests.model.reference import DATA, FORMULA, Dense

WEIGHTS, QUIET = np.random.default_rng(2).uniform(0.5, 2, len(DATA)), Workers(progressbar=False)


def scattered(model, count):
    coordinates = Coordinates(model)
    steps = np.random.default_rng(0).normal(0, 0.3, (count, coordinates.start.size))
    return coordinates.samples(coordinates.start + steps)


def test_against_dense_algebra():
    fit = bmr.Model(FORMULA, DATA, weights=WEIGHTS, transform=None).fit("ml")
    found = stack.Stack(fit.additive, samples := scattered(fit.additive, 3), left_out=True)
    checks = found.checks()
    for i, params in enumerate(unstacked(samples)):
        truth = Dense(fit, params, WEIGHTS)
        assert_allclose(found.terms[i], truth.restricted(), rtol=1e-10)
        assert_allclose(found.beta[i, truth.flat], dense.gls(truth.C, truth.F, truth.r)[0], 1e-7)
        mean, variance = dense.leave_one_out(truth.C, truth.F, truth.r)
        assert_allclose(checks.error[i, truth.seen], truth.r - mean, rtol=1e-7)
        assert_allclose(checks.variance[i, truth.seen], variance, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "fixed"),
    [
        ("v ~ a + field(x, y, t)", {"kappa": 0.7}),
        ("v ~ 0 + field(x, stationary=True)", {"sigma": 2.0, "kappa": 1.0, "nu": 1.0}),
        ("v ~ field(x, y) + field(x, y, time=day, dynamics='ar1')", {}),
    ],
)
def test_it_agrees_with_one_at_a_time_and_rejects_the_same_values(formula, fixed, monkeypatch):
    table = DATA.assign(day=DATA.index % 3, v=DATA["v"].clip(2, 5))
    model = bmr.Model(formula, table).fit("ml", fixed=fixed).additive
    samples, broken = scattered(model, 5), scattered(model, 5)
    broken["noise"][1], broken["power"][3] = np.inf, 1e9

    def results():
        heights, beta, root = sweep.likelihoods(model, samples, QUIET, "")
        rejected = sweep.likelihoods(model, broken, QUIET, "").heights
        return heights, beta, root, rejected, sweep.checks(model, samples, QUIET)

    monkeypatch.setattr(stack, "_LEAST", 1)
    monkeypatch.setattr(stack, "_MOST", 3)
    assert stack.stack_size(model) == 3
    together = results()
    monkeypatch.setattr(stack, "_MOST", 0)
    assert np.isneginf(together[3]).tolist() == [False, True, False, True, False]
    for one, other in zip(together, results(), strict=True):
        assert_allclose(one, other, 1e-7, 1e-10)
