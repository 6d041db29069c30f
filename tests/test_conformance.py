"""Every covariance model against dense algebra, through the public API."""

import pickle
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmr as bmr
from bayesmr.linalg import available_engines
from bayesmr.pymc.graphs import interpret
from tests import dense


@pytest.fixture(params=["auto", "builtin", "cholmod"])
def engine(request):
    """ "auto" may choose a dense form."""
    if request.param == "cholmod" and "cholmod" not in available_engines():
        pytest.skip("scikit-sparse is not installed")
    return request.param


def kriging(case, y, **options):
    z = np.sin(case.X.sum(axis=1))
    options |= {"fixed": case.params | case.constants, **case.options}
    fit = bmr.fit(case.structure, case.X, y, covariates=z, weights=case.weights, **options)
    designs = [
        np.column_stack([np.ones(len(A)), case.structure.linear_terms(A)[0], np.sin(A.sum(axis=1))])
        for A in (case.X, case.X_new)
    ]
    return fit, *designs


def dense_prediction(case, y, Z, Z_new):
    """The mean and covariance of all replicates at the new points."""
    y = np.atleast_2d(y)
    eye = np.eye(len(y))
    cross = np.kron(eye, case.kernel(case.X_new, case.X, case.params))[:, ~np.isnan(y.ravel())]
    prior = np.kron(eye, case.kernel(case.X_new, case.X_new, case.params))
    stacked = dense.stack(case.covariance(), Z, y)
    return dense.krige(*stacked, cross, prior, np.tile(Z_new, (len(y), 1)))


def distribution(case, **options):
    arguments = {
        **case.params,
        **case.constants,
        **case.options,
        "weights": case.weights,
        **options,
    }
    kind = case.distribution
    return (getattr(bmr, kind) if isinstance(kind, str) else kind).dist(
        case.structure, case.X, **arguments
    )


def test_covariance(case):
    fit, *_ = kriging(case, case.y())
    expected = case.kernel(case.X_new, case.X, case.params)
    assert_allclose(fit.covariance(case.X_new, case.X), expected, atol=1e-10)


@pytest.mark.parametrize("replicates", [False, True])
def test_kriging(case, replicates, engine):
    y = case.y(replicates)
    fit, Z, Z_new = kriging(case, y, engine=engine)
    C, stacked, r = dense.stack(case.covariance(), Z, y)
    beta, spread = dense.gls(C, stacked, r)
    assert_allclose(fit.beta, beta)
    assert_allclose(fit.summary()["sd"][-len(beta) :], np.sqrt(np.diag(spread)))
    assert_allclose(fit.loglik, stats.multivariate_normal.logpdf(r, stacked @ beta, C))

    mean, covariance = dense_prediction(case, y, Z, Z_new)
    prediction = fit.predict(case.X_new, Z_new[:, -1], weights=np.full(len(Z_new), 4.0))
    assert prediction["mean"].shape == (*y.shape[:-1], len(Z_new))
    assert_allclose(prediction["mean"].values.ravel(), mean)
    assert_allclose(prediction["sd"].values.ravel() ** 2, np.diag(covariance))
    assert_allclose(
        prediction["sd_obs"] ** 2 - prediction["sd"] ** 2, case.params["noise"] ** 2 / 4
    )


def test_regional_means(case):
    y, A = case.y(replicates=True), np.array([[0.5, 0, 0.2, 0.3, 0, 0], [1, -2, 0, 0, 0, 0.5]])
    fit, Z, Z_new = kriging(case, y)
    mean, covariance = dense_prediction(case, y, Z, Z_new)
    result, stacked = fit.predict(case.X_new, A @ Z_new[:, -1], support=A), np.kron(np.eye(4), A)
    assert_allclose(result["mean"].values.ravel(), stacked @ mean)
    assert_allclose(result["sd"].values.ravel() ** 2, np.diag(stacked @ covariance @ stacked.T))


def test_leave_one_out_and_degrees_of_freedom(case, engine):
    y = case.y(replicates=True)
    fit, Z, _ = kriging(case, y, engine=engine)
    C, stacked, r = dense.stack(case.covariance(), Z, y)
    mean, variance = dense.leave_one_out(C, stacked, r)
    loo, present = fit.leave_one_out(), ~np.isnan(y)
    assert_allclose(loo["mean"].values[present], mean)
    assert_allclose(loo["log_density"].values[present], stats.norm.logpdf(r, mean, variance**0.5))
    assert np.isnan(loo["sd"].values[~present]).all()

    noise = np.broadcast_to(case.params["noise"] ** 2 / case.weights, y.shape)[present]
    field = C - np.diag(noise)
    smoother = dense.krige(C, stacked, np.eye(len(r)), field, field, stacked)[0]
    assert_allclose(fit.edf, np.trace(smoother))


@pytest.mark.parametrize("engine", ["auto", "builtin"])
def test_conditional_and_unconditional_draws(case, engine):
    y = case.y(replicates=True)
    fit, Z, Z_new = kriging(case, y, engine=engine)
    draws = fit.simulate(case.X_new, 4000, covariates=Z_new[:, -1], random_seed=0)
    assert draws.dims == ("draw", "replicate", "point")
    dense.assert_draws_match(draws.values.reshape(4000, -1), *dense_prediction(case, y, Z, Z_new))

    draws = fit.simulate(
        case.X_new, 4000, covariates=Z_new[:, -1], conditional=False, random_seed=0
    )
    prior = case.kernel(case.X_new, case.X_new, case.params)
    dense.assert_draws_match(draws.values, Z_new @ fit.beta, prior)


@pytest.mark.parametrize(
    ("beta_sd", "engine"),
    [(None, "auto"), (None, "cholmod"), ([2.0, 0.5], "builtin"), (np.inf, "auto")],
    indirect=["engine"],
)
def test_log_density_and_gradient(case, beta_sd, engine):
    y, design = case.y(replicates=True), None
    values = {**case.params, "mu": 2 + np.cos(case.X[:, 0])}
    options, first = {"engine": engine}, case.X[:, 0] / case.X[:, 0].std()
    if beta_sd is not None:
        design = options["design"] = np.column_stack([np.ones(len(case.X)), first])
        (values if np.ndim(beta_sd) else options)["beta_sd"] = beta_sd
    symbols = {name: pt.tensor(name, shape=np.shape(value)) for name, value in values.items()}
    logp = pm.logp(distribution(case, **symbols, **options), y).sum()
    inputs = list(symbols.values())
    value, *slopes = interpret(inputs, [logp, *pt.grad(logp, inputs)])(*values.values())

    covariance = case.covariance()

    def expected(name=None, changed=None):
        at = {"beta_sd": beta_sd, **values, name: changed}
        C = case.covariance(**{name: changed}) if name in case.params else covariance
        return dense.log_density(C, y, at["mu"], design, at["beta_sd"])

    assert_allclose(value, expected())
    for (name, point), slope in zip(values.items(), slopes, strict=True):
        numeric = dense.gradient(lambda changed, name=name: expected(name, changed), point)
        assert_allclose(slope, numeric, rtol=1e-5, atol=1e-6, err_msg=name)


def test_replicates_have_their_own_terms_and_cotangents(case):
    y, cotangent = case.y(replicates=True), np.array([2.0, -1.0, 0.5, 3.0])
    noise = pt.dscalar()
    terms = pm.logp(distribution(case, mu=1.0, noise=noise), y)
    values, slope = interpret([noise], [terms, pt.grad(terms @ cotangent, noise)])(0.7)

    def expected(noise):
        C = case.covariance(noise=noise)
        return np.array([*(dense.log_density(C, row, 1.0) for row in y[:3]), 0.0])

    assert_allclose(values, expected(0.7), atol=1e-8)
    assert_allclose(slope, dense.gradient(lambda at: expected(at) @ cotangent, 0.7), rtol=1e-6)


def test_new_replicates_are_scored(case):
    fit, Z, _ = kriging(case, case.y())
    y = case.y(replicates=True)[:3]
    assert_allclose(
        fit.log_density(y), [dense.log_density(case.covariance(), row, Z @ fit.beta) for row in y]
    )


def test_random_draws(case):
    mean = 2 + case.X[:, 0]
    rv = distribution(case, mu=mean, size=4000, rng=pytensor.shared(np.random.default_rng(0)))
    dense.assert_draws_match(interpret([], rv)(), mean, case.covariance())


def test_structure_is_immutable_and_picklable(case):
    with pytest.raises(AttributeError, match="immutable"):
        case.structure.levels = 9
    fit, *_ = kriging(case, case.y())
    again, *_ = kriging(
        replace(case, structure=pickle.loads(pickle.dumps(case.structure))), case.y()
    )
    assert_allclose(again.covariance(case.X_new), fit.covariance(case.X_new))
