"""A model whose coefficients are integrated out, beside the same one with ``pm.MvNormal``."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmr as bmr
from tests.pymc_models.fields import (
    DOSE,
    QUIET,
    X,
    Y,
    assert_drawn_from,
    no_compiler,  # noqa: F401
    predicted,
    trace_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")

X, DOSE, Y = X[:8], DOSE[:8], Y[:8]
LATTICE, FIXED = bmr.Lattice(X, 3, 1, buffer=1), {"sigma": 1.5, "kappa": 0.8}
COVARIANCE = LATTICE.covariance(X, **FIXED) + 0.25 * np.eye(8)
DESIGN, BETA = np.c_[np.ones(8), X[:, 0]], np.array([3.0, -2.0])
WHOLE = COVARIANCE + 16 * DESIGN @ DESIGN.T


def model_of(ours, observed=Y):
    with pm.Model() as model:
        mu = pm.Normal("b", 1, 0.5) * pm.Data("dose", DOSE)
        if ours:
            options = {"noise": 0.5, "design": DESIGN, "beta_sd": 4.0, **FIXED}
            bmr.LatticeNormal("y", LATTICE, X, mu=mu, observed=observed, **options)
        else:
            beta = pm.Normal("y_beta", 0, 4, shape=2)
            pm.MvNormal("y", mu + DESIGN @ beta, COVARIANCE, observed=observed)
    return model


def assert_posterior(posterior, y):
    """Given b, the coefficients have a known normal distribution."""
    weights = 16 * np.linalg.solve(WHOLE, DESIGN).T
    b, index = np.unique(posterior["b"], return_index=True)  # a repeated draw tells nothing new
    draws = posterior["y_beta"].values.reshape(-1, 2)[index]
    means = (y - b[:, None] * DOSE) @ weights.T
    assert_drawn_from(draws - means, 0, 16 * (np.eye(2) - weights @ DESIGN))


def changed_data(model):
    pm.set_data({"dose": DOSE + 2}, model)
    return model


CHANGES = {
    "nothing": (lambda model: model, 1.5 * DOSE + DESIGN @ BETA),
    "set_data": (changed_data, 1.5 * (DOSE + 2) + DESIGN @ BETA),
    "do on data": (lambda m: pm.do(m, {"dose": DOSE + 2}), 1.5 * (DOSE + 2) + DESIGN @ BETA),
    "do on a parameter": (lambda m: pm.do(m, {"b": -3.0}), -3 * DOSE + DESIGN @ BETA),
    "do on beta": (lambda m: pm.do(m, {"y_beta": -BETA}), 1.5 * DOSE - DESIGN @ BETA),
    "observe": (lambda m: pm.observe(m, {"y": -Y}), 1.5 * DOSE + DESIGN @ BETA),
}


@pytest.mark.parametrize("ours", [True, False], ids=["ours", "MvNormal"])
@pytest.mark.parametrize("change", CHANGES)
def test_posterior_predictive_draws(change, ours):
    changed, mean = CHANGES[change]
    idata = trace_of(model := model_of(ours), 600, b=1.5, y_beta=BETA)
    assert_drawn_from(predicted(idata, ["y"], changed(model))[0], mean, COVARIANCE)


@pytest.mark.parametrize("ours", [True, False], ids=["ours", "MvNormal"])
def test_prior_predictive_draws_go_with_their_coefficients(ours):
    idata = pm.sample_prior_predictive(600, model=model_of(ours), random_seed=0)
    b, beta = (idata["prior"][name].values[0] for name in ("b", "y_beta"))
    rest = idata["prior_predictive"]["y"].values[0] - b[:, None] * DOSE - beta @ DESIGN.T
    assert_drawn_from(beta, 0, 16 * np.eye(2))
    assert_drawn_from(rest, 0, COVARIANCE)


def test_setting_the_coefficients_sets_them_in_the_density():
    ours, theirs = (pm.do(model_of(kind), {"y_beta": BETA}) for kind in (True, False))
    point = {"b": np.array(0.7)}
    assert_allclose(ours.compile_logp()(point), theirs.compile_logp()(point))


def nuts(model, sampler="pymc", **options):
    options |= {"tune": 100, "chains": 1, "nuts_sampler": sampler, **QUIET}
    return pm.sample(300, model=model, compute_convergence_checks=False, **options)


@pytest.mark.parametrize("sample", [nuts, lambda m: bmr.sample(300, chains=1, model=m, **QUIET)])
def test_every_sampler_records_them_given_the_data_that_the_model_holds(sample):
    assert_posterior(sample(pm.observe(model_of(True), {"y": -Y}))["posterior"], -Y)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["numpyro", "nutpie", "nutpie with jax"])
def test_other_backends(route):
    sampler = route.split()[0]
    for name in route.split(" with "):
        pytest.importorskip(name)
    model = model_of(True)
    if route == "nutpie with jax":
        nutpie = pytest.importorskip("nutpie")
        compiled = nutpie.compile_pymc_model(model, backend="jax", gradient_backend="jax")
        idata = nutpie.sample(compiled, draws=300, tune=100, chains=1, seed=0, progress_bar=False)
    else:
        idata = nuts(model, sampler)
    assert_posterior(idata["posterior"], Y)
    precision = 4 + DOSE @ np.linalg.solve(WHOLE, DOSE)
    mean = (4 + DOSE @ np.linalg.solve(WHOLE, Y)) / precision
    assert abs(idata["posterior"]["b"].mean() - mean) < 0.4 / np.sqrt(precision)


def test_the_hessian_is_that_of_mvnormal():
    def hessian(ours):
        with pm.Model() as model:
            mu, noise = pm.Normal("b") * DOSE, pm.LogNormal("noise")
            if ours:
                bmr.LatticeNormal("y", LATTICE, X, mu=mu, noise=noise, observed=Y, **FIXED)
            else:
                pm.MvNormal("y", mu, COVARIANCE + (noise**2 - 0.25) * np.eye(8), observed=Y)
            return pm.find_hessian({"b": np.array(0.8), "noise_log__": np.array(0.2)}, model=model)

    assert_allclose(hessian(True), hessian(False), rtol=1e-6)


def test_the_joint_log_likelihood_and_the_warnings_about_the_wrong_one():
    idata = trace_of(model := model_of(True), 2, b=np.array([0.5, 1.5]), y_beta=BETA)
    terms = bmr.compute_log_likelihood(idata, joint=True, model=model)["log_likelihood"]["y"]
    expected = stats.multivariate_normal(cov=WHOLE).logpdf(Y - np.outer([0.5, 1.5], DOSE))
    assert_allclose(terms[0, :, 0], expected)
    with pytest.warns(UserWarning, match="Use bmr.compute_log_likelihood"):
        pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False)
    pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True, **QUIET)
    with pytest.warns(UserWarning, match="az.loo_pit of them is wrong"):
        bmr.compute_log_likelihood(idata, model=model)


def test_counts_with_gaps_suit_arviz_and_still_predict():
    counts = np.array([1, np.nan, 0, 3, 2, np.nan, 5, 1])
    with pm.Model():
        values, mu = pm.Data("counts", np.nan_to_num(counts)), pm.Normal("a")
        values.set_value(counts)
        bmr.LatticeGLM("y", LATTICE, X, family="poisson", mu=mu, observed=values, **FIXED)
        idata = bmr.sample(60, chains=2, **QUIET)
        before = bmr.predict(idata, X[:2], posterior_draws=2)
        bmr.compute_log_likelihood(idata, predictive=True, random_seed=0)
        assert_allclose(bmr.predict(idata, X[:2], posterior_draws=2)["mean"], before["mean"])
    assert {idata[g]["y"].dtype.name for g in ("observed_data", "posterior_predictive")} == {
        "int64"
    }
    pit = az.loo_pit(idata, y="y") if az.__version__[0] == "0" else az.loo_pit(idata)["y"]
    assert pit.size == 6


def test_gaps_cannot_be_a_covariate_unless_they_are_left_out():
    gappy = np.where(np.arange(8) == 2, np.nan, Y)
    with pm.Model() as model:
        x = bmr.LatticeNormal("x", LATTICE, X, noise=0.5, observed=gappy, **FIXED)
        pm.Normal("fine", pm.Normal("b") * x[3:], observed=Y[3:])
        assert np.isfinite(list(model.point_logps().values())).all()
        pm.Normal("y", x, observed=Y)
    with pytest.raises(ValueError, match="'y' depends on 'x', whose missing values"):
        model.logp()
