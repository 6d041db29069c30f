import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayesmr as bmr
from bayesmr.common.compat import convergence
from bayesmr.common.parallel import Workers
from bayesmr.model.additive import AdditiveModel
from bayesmr.pymc.target import Target
from bayesmr.solvers.stack import stack_size
from tests import dense

QUIET = {"random_seed": 0, "progressbar": False}
X = np.random.default_rng(0).random((40, 1))
LATTICE = bmr.Lattice(X, 6, 2)
DESIGN = np.column_stack([np.ones(40), X])
Y = 2 + np.sin(9 * X[:, 0]) + 0.4 * np.random.default_rng(1).normal(size=40)


def field(kappa):
    params = {"sigma": 1, "kappa": kappa, "nu": 0.5}
    return dense.lattice_covariance(X, 6, 2, 5, True, X, X, params)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        sigma, noise = pm.Exponential("sigma", 1), pm.Exponential("noise", 2)
        kappa = pm.LogNormal("kappa", 0, 0.7)
        pm.Deterministic("ratio", noise / sigma)
        bmr.LatticeNormal(
            "y", LATTICE, X, sigma=sigma, kappa=kappa, nu=0.5, noise=noise,
            design=DESIGN, beta_sd=3.0, observed=Y,
        )  # fmt: skip
    return model


@pytest.fixture(scope="module")
def quadrature():
    """Posterior weights on a grid of log sigma, log kappa and log noise, and E[beta] there."""
    axes = np.linspace(-3, 2, 45), np.linspace(-3, 3, 31), np.linspace(-1.8, 0.1, 35)
    logs = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    sigma, _, noise = np.moveaxis(np.exp(logs), -1, 0)
    logp = np.log(sigma) - sigma + np.log(noise) - 2 * noise - logs[..., 1] ** 2 / (2 * 0.49)
    beta = np.empty((*logp.shape, 2))
    for j, log_kappa in enumerate(axes[1]):
        C = sigma[:, j, :, None, None] ** 2 * field(np.exp(log_kappa)) + 9 * DESIGN @ DESIGN.T
        C += noise[:, j, :, None, None] ** 2 * np.eye(40)
        solved = np.linalg.solve(C, Y)
        logp[:, j] -= (np.linalg.slogdet(C)[1] + solved @ Y) / 2
        beta[:, j] = 9 * solved @ DESIGN
    return special.softmax(logp).ravel(), logs.reshape(-1, 3), beta.reshape(-1, 2)


def assert_mean(draws, expected):
    assert abs(draws.mean() - expected) < 4 * draws.std() / np.sqrt(convergence(draws)[1])


@pytest.mark.filterwarnings("ignore:.*R-hat is above:bayesmr.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["auto", "nuts", "pm.sample"])
@pytest.mark.slow
def test_posterior_agrees_with_quadrature(model, quadrature, sampler):
    weights, logs, beta = quadrature
    if sampler == "pm.sample":
        posterior = pm.sample(500, tune=200, chains=2, model=model, **QUIET)["posterior"]
    else:
        posterior = bmr.sample(700, tune=100, chains=2, sampler=sampler, model=model, **QUIET)[
            "posterior"
        ]
        assert posterior.attrs["sampler"] == {"auto": "independence"}.get(sampler, sampler)
        for j in range(2):
            assert_mean(posterior["y_beta"].values[..., j], weights @ beta[:, j])
    assert_allclose(posterior["ratio"], posterior["noise"] / posterior["sigma"])
    for j, name in enumerate(["sigma", "kappa", "noise"]):
        draws, mean = np.log(posterior[name].values), weights @ logs[:, j]
        assert_mean(draws, mean)
        assert_mean((draws - mean) ** 2, weights @ (logs[:, j] - mean) ** 2)


@pytest.mark.slow
def test_the_seed_alone_decides_and_each_draw_is_factorised_once(model, monkeypatch):
    calls, evaluate = [], AdditiveModel.evaluate
    monkeypatch.setattr(AdditiveModel, "evaluate", lambda *a: calls.append(1) or evaluate(*a))
    one = bmr.sample(300, model=model, cores=1, **QUIET)["posterior"]
    assert len(calls) < 1200 + 450 + 150 + 39  # draws, tuning, modes, the scan
    two = bmr.sample(300, model=model, cores=2, **QUIET)["posterior"]
    other = bmr.sample(300, model=model, random_seed=1, progressbar=False)["posterior"]
    assert_array_equal(one["y_beta"], two["y_beta"])
    assert not np.array_equal(one["sigma"], other["sigma"])


@pytest.mark.slow
def test_arviz_works_on_the_result(model):
    with model:
        good = bmr.compute_log_likelihood(bmr.sample(300, **QUIET), progressbar=False)
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", 2), pm.HalfNormal("noise"), observed=Y)
        flat = bmr.compute_log_likelihood(bmr.sample(300, **QUIET))
    assert {"sigma", "y_beta[0]"} <= set(az.summary(good).index)
    assert az.loo(good).n_data_points == 40
    assert list(az.compare({"flat": flat, "field": good}).index) == ["field", "flat"]
    assert az.plot_trace(good) is not None


@pytest.mark.slow
def test_exact_on_a_skewed_constrained_target():
    with pm.Model():
        pm.Gamma("g", 1.5, 2.0)
        pm.Dirichlet("d", [1.0, 2.0, 4.0])
        posterior = bmr.sample(2000, **QUIET)["posterior"]
    assert posterior.attrs["sampler"] == "independence"
    assert (
        stats.kstest(posterior["g"].values.ravel()[::4], stats.gamma(1.5, scale=0.5).cdf).pvalue
        > 0.001
    )
    assert (
        stats.kstest(posterior["d"].values[..., 0].ravel()[::4], stats.beta(1, 6).cdf).pvalue
        > 0.001
    )


def test_variables_of_very_different_scales():
    with pm.Model():
        pm.Normal("x", pm.Normal("big", 0, 1e4) * 1e-9, 1e-5, observed=[3e-5, 5e-5])
        pm.Normal("z", pm.Normal("small", 0, 1) * 1e4, 1, observed=[3.0])
        posterior = bmr.sample(**QUIET)["posterior"]
    assert posterior.attrs["sampler"] == "independence"
    assert_mean(posterior["big"].values, 8e4 / 3)
    assert_mean(posterior["small"].values, 3e-4)


def test_a_higher_mode_beyond_the_starts_is_found():
    with pm.Model():
        pm.NormalMixture("x", w=[0.01, 0.99], mu=[0, 3.3], sigma=[0.4, 0.1], initval=0.0)
        posterior = bmr.sample(**QUIET)["posterior"]
    assert (posterior["x"] > 2).mean() > 0.97


def test_two_modes_get_their_weights():
    with pm.Model():
        pm.NormalMixture("x", w=[0.3, 0.7], mu=[-0.6, 0.6], sigma=[0.1, 0.05], initval=0.1)
        posterior = bmr.sample(random_seed=2, progressbar=False)["posterior"]
    assert_mean(1.0 * (posterior["x"].values > 0), 0.7)


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.slow
def test_a_funnel_defeats_the_proposal_and_the_sampler_notices():
    with pm.Model():
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 2.5) / 2), shape=6)
        posterior = bmr.sample(100, tune=100, chains=2, cores=1, **QUIET)["posterior"]
        assert posterior.attrs["sampler"] == "nuts"
        assert "proposal" in posterior.attrs["sampler_note"]
        with pytest.warns(bmr.ConvergenceWarning, match="independence sampler failed"):
            bmr.sample(sampler="independence", **QUIET)


def test_a_short_run_warns(model):
    with pytest.warns(bmr.ConvergenceWarning, match="bulk ESS is below 400"):
        posterior = bmr.sample(20, model=model, **QUIET)["posterior"]
    assert posterior.attrs["sampler_note"] == "too few draws to judge it"


def test_bad_input(model):
    with pytest.raises(ValueError, match="draws must be an integer"):
        bmr.sample(0, model=model)
    with pytest.raises(ValueError, match="sampler must be one of"):
        bmr.sample(sampler="gibbs", model=model)
    with pm.Model(), pytest.raises(ValueError, match="no free variables"):
        bmr.sample()
    with pm.Model():
        pm.Poisson("k", 3)
        with pytest.raises(ValueError, match="discrete variables"):
            bmr.sample(sampler="independence")
    with pm.Model():
        pm.Exponential("y", pm.HalfNormal("rate"), observed=-1.0)
        with pytest.raises(pm.exceptions.SamplingError, match="starting point"):
            bmr.sample()


@pytest.mark.parametrize("normalize", [True, False])
def test_small_fields_evaluated_at_many_points_at_once_equal_dense_algebra(normalize):
    rng = np.random.default_rng(3)
    places, values = rng.random((2, 30, 2)), rng.normal(2, 1.5, (2, 30))
    with pm.Model() as model:
        sigma, slope = pm.Flat("sigma"), pm.Flat("slope")  # so that sigma can be negative
        kappa = pm.Flat("kappa", shape=2)
        for name, points, y in zip("ab", places, values, strict=True):
            bmr.LatticeNormal(
                name, bmr.Lattice(points, 4, 2, buffer=2, normalize=normalize), points, sigma=sigma,
                kappa=kappa, nu=0.7, noise=0.6, mu=slope * points[:, 0], design=np.ones((30, 1)),
                beta_sd=3.0, observed=y,
            )  # fmt: skip

    def exact(sigma, slope, *kappa):
        total, params = 0, {"sigma": sigma, "kappa": np.array(kappa), "nu": 0.7}
        for points, y in zip(places, values, strict=True):
            C = dense.lattice_covariance(points, 4, 2, 2, normalize, points, points, params)
            total += stats.multivariate_normal(
                slope * points[:, 0], C + 0.36 * np.eye(30) + 9
            ).logpdf(y)
        return total

    target, proposals = Target(model), rng.uniform(0.3, 2, (5, 4))
    assert all(stack_size(likelihood.model) > 5 for likelihood in target.likelihoods)
    proposals[4, 0] = -1
    found = target.logps(proposals, Workers(progressbar=False), "")
    assert_allclose(found, [*(exact(*point) for point in proposals[:4]), -np.inf], rtol=1e-9)
