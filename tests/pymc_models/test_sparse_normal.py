import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import bayesmr as bmr
from bayesmr.pymc.graphs import interpret
from tests import dense

N = 12
EYE = sparse.csr_matrix(sparse.eye(N))
RING = sparse.csr_matrix(np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0))
MU = np.linspace(1, 2, N)
Y = np.random.default_rng(0).normal(1, 1, (3, N))
Y[0, [2, 3, 8]] = np.nan


def as_terms(a, b):
    return [(a, EYE), (b, RING)]


def as_variable(a, b):
    both = (EYE + RING).tocsr()
    data = a * (both.tocoo().row == both.indices) + b * (both.tocoo().row != both.indices)
    return ps.basic.CSR(data, both.indices, both.indptr, np.array(both.shape, "int32"))


def covariance(a, b):
    return np.linalg.inv((a * EYE + b * RING).toarray())


@pytest.mark.parametrize("build", [as_terms, as_variable])
@pytest.mark.parametrize("b", [-1.1, 0.0])
def test_log_density_and_gradient(build, b, engine):
    theta, mu, value = pt.tensor(shape=(2,)), pt.tensor(shape=(N,)), pt.tensor(shape=(3, N))
    logp = pm.logp(
        bmr.SparseNormal.dist(mu, tau=build(theta[0], theta[1]), engine=engine), value
    ).sum()
    function = interpret([theta, mu, value], [logp, *pt.grad(logp, [theta, mu, value])])
    result, d_theta, d_mu, d_value = function([3.0, b], MU, Y)
    C = covariance(3, b)
    assert_allclose(result, dense.log_density(C, Y, MU))
    numeric = dense.gradient(lambda at: dense.log_density(covariance(*at), Y, MU), [3, b])
    assert_allclose(d_theta, numeric, rtol=1e-6)
    assert_allclose(d_mu, dense.gradient(lambda at: dense.log_density(C, Y, at), MU), rtol=1e-6)
    assert_allclose(d_value, dense.gradient(lambda at: dense.log_density(C, at, MU), Y), rtol=1e-6)
    assert function([1.0, 0.6], MU, Y)[0] == -np.inf


def test_sparse_arithmetic_that_drops_zeros():
    b = pt.dscalar()
    tau = ps.as_sparse_variable(3 * EYE) + ps.as_sparse_variable(RING) * b
    logp = interpret([b], pm.logp(bmr.SparseNormal.dist(MU, tau=tau), Y).sum())
    for value in 0.0, 0.8:
        assert_allclose(logp(value), dense.log_density(covariance(3, value), Y, MU))


def test_a_pattern_that_grows_is_an_error():
    b = pt.dscalar()
    far = sparse.csr_matrix(([1.0, 1.0], ([0, 5], [5, 0])), shape=(N, N))
    tau = ps.as_sparse_variable(3 * EYE) + ps.as_sparse_variable(far) * pt.maximum(b - 1, 0)
    with pytest.raises(AssertionError, match="keep its pattern"):
        interpret([b], pm.logp(bmr.SparseNormal.dist(tau=tau), Y))(2.0)


def test_integrated_coefficients():
    design = np.column_stack([np.ones(N), np.arange(N)])
    rv = bmr.SparseNormal.dist(MU, tau=3 * EYE - RING, design=design, beta_sd=2.0)
    expected = dense.log_density(covariance(3, -1), Y, MU, design, 2.0)
    assert_allclose(interpret([], pm.logp(rv, Y).sum())(), expected)


def test_random_draws(engine):
    rng = pytensor.shared(np.random.default_rng(0))
    rv = bmr.SparseNormal.dist(MU, tau=0.5 * EYE - 0.2 * RING, size=5000, rng=rng, engine=engine)
    dense.assert_draws_match(interpret([], rv)(), MU, covariance(0.5, -0.2))


@pytest.mark.slow
def test_leave_one_out_terms():
    with pm.Model():
        bmr.SparseNormal("y", MU, tau=as_terms(3.0, pm.Uniform("b", -1, 1)), observed=Y)
        idata = bmr.compute_log_likelihood(bmr.sample(random_seed=0, progressbar=False))
    b = float(idata["posterior"]["b"][1, 7])
    C, Z, r = dense.stack(covariance(3, b), np.empty((N, 0)), Y - MU)
    mean, variance = dense.leave_one_out(C, Z, r)
    assert_allclose(idata["log_likelihood"]["y"][1, 7], stats.norm.logpdf(r, mean, variance**0.5))


@pytest.mark.slow
def test_a_latent_field_has_the_conjugate_posterior():
    tau = 3 * EYE - RING
    with pm.Model(coords={"area": range(N)}):
        u = bmr.SparseNormal("u", MU, tau=tau, dims="area")
        pm.Normal("y", u, 0.5, observed=Y[1])
        idata = pm.sample(700, tune=300, chains=2, cores=1, random_seed=0, progressbar=False)
    spread = np.linalg.inv(tau.toarray() + 4 * np.eye(N))
    draws = idata["posterior"]["u"].values.reshape(-1, N)[::2]
    dense.assert_draws_match(draws, spread @ (tau @ MU + 4 * Y[1]), spread)


@pytest.mark.parametrize(
    ("tau", "error", "message"),
    [
        (np.eye(N), TypeError, "must be a sparse matrix"),
        (pt.eye(N) * pt.dscalar(), TypeError, "must be sparse"),
        (EYE[:5], ValueError, "must be square"),
        (sparse.tril(3 * EYE + RING), ValueError, "both triangles stored"),
        (2 * EYE - RING, ValueError, "indefinite or singular"),
        (EYE * np.nan, ValueError, "must be finite"),
        ([(1.0, EYE), (1.0, EYE[:5, :5])], ValueError, "must have one shape"),
        ([(np.ones(2), EYE)], ValueError, "must be a scalar"),
        ([EYE], TypeError, r"list of \(coefficient, sparse matrix\)"),
    ],
)
def test_bad_input(tau, error, message):
    with pytest.raises(error, match=message):
        bmr.SparseNormal.dist(tau=tau)
