"""Observations that are linear functionals of the field."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import bayesmr as bmr
from bayesmr.pymc.graphs import interpret
from tests import cases, dense

rng = np.random.default_rng(0)
A = rng.normal(0.3, 0.3, (12, 30)) * (rng.random((12, 30)) < 0.2) + np.eye(12, 30)
Y, WEIGHTS = rng.normal(2, 1, (2, 12)), rng.uniform(0.5, 2, 12)
Y[0, 3] = np.nan
pytestmark = pytest.mark.parametrize(
    "case", [cases.get("lattice 2d"), cases.get("ring")], ids=["plane", "ring"]
)


def covariance(case, **changes):
    params = case.params | changes
    return A @ case.kernel(case.X, case.X, params) @ A.T + np.diag(params["noise"] ** 2 / WEIGHTS)


def test_log_density_and_gradient(case, engine):
    symbols = {name: pt.tensor(shape=np.shape(value)) for name, value in case.params.items()}
    rv = bmr.LatticeNormal.dist(
        case.structure,
        case.X,
        mu=1.5,
        support=sparse.csr_array(A),
        weights=WEIGHTS,
        engine=engine,
        **symbols,
    )
    logp, inputs = pm.logp(rv, Y).sum(), list(symbols.values())
    value, *slopes = interpret(inputs, [logp, *pt.grad(logp, inputs)])(*case.params.values())
    assert_allclose(value, dense.log_density(covariance(case), Y, 1.5))
    for (name, at), slope in zip(case.params.items(), slopes, strict=True):
        numeric = dense.gradient(
            lambda v, name=name: dense.log_density(covariance(case, **{name: v}), Y, 1.5), at
        )
        assert_allclose(slope, numeric, rtol=1e-5, atol=1e-7)


def test_draws(case):
    rv = bmr.LatticeNormal.dist(
        case.structure, case.X, mu=1.5, support=A, weights=WEIGHTS, size=4000, **case.params
    )
    rv.owner.inputs[0].set_value(np.random.default_rng(0))
    dense.assert_draws_match(interpret([], rv)(), 1.5, covariance(case))


def test_points_and_areas_from_areas(case):
    fit = bmr.fit(
        case.structure,
        case.X,
        Y[0],
        support=A,
        weights=WEIGHTS,
        trend="constant",
        fixed=case.params,
    )
    stacked, new = dense.stack(covariance(case), A.sum(axis=1, keepdims=True), Y[0]), case.X_new
    cross = (case.kernel(new, case.X, case.params) @ A.T)[:, ~np.isnan(Y[0])]
    mean, spread = dense.krige(*stacked, cross, case.kernel(new, new, case.params), np.ones((6, 1)))
    points, area = fit.predict(new), fit.predict(new, support=np.full(6, 1 / 6))
    assert_allclose([points["mean"], points["sd"] ** 2], [mean, np.diag(spread)])
    assert_allclose([area["mean"][0], area["sd"][0] ** 2], [mean.mean(), spread.mean()])
    assert_allclose(fit.leave_one_out()["mean"].dropna("point"), dense.leave_one_out(*stacked)[0])


def test_bad_input(case):
    with pytest.raises(ValueError, match="one column for each of 30 points"):
        bmr.fit(case.structure, case.X, Y, support=A.T)
    with pytest.raises(ValueError, match="Row 0 of support is empty"):
        bmr.fit(case.structure, case.X, Y, support=0 * A)
    with pytest.raises(ValueError, match="need a Lattice, not a Taper"):
        bmr.fit(bmr.Taper(case.X), case.X, Y, support=A)
