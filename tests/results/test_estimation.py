import pickle
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmr as bmr
from tests import cases, dense

NAMES = ["sigma", "kappa", "nu", "noise"]


def dense_covariance(X, values):
    params = dict(zip(NAMES, values, strict=True))
    field = dense.lattice_covariance(X, 5, 2, 2, True, X, X, params)
    return field + params["noise"] ** 2 * np.eye(len(X))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_maximum_and_standard_errors_match_a_dense_likelihood(survey, method):
    lattice, X, _, z = survey
    Z = np.column_stack([np.ones(len(X)), X, z])
    root = np.linalg.cholesky(dense_covariance(X, [2.0, 1.0, 0.5, 0.5]))
    y = 3 + z + (root @ np.random.default_rng(1).normal(size=(len(X), 12))).T

    def objective(values):
        C = dense_covariance(X, values)
        beta, spread = dense.gls(C, Z, y.mean(axis=0))
        profile = stats.multivariate_normal.logpdf(y, Z @ beta, C).sum()
        return profile + (method == "reml") * np.linalg.slogdet(spread)[1] / 2

    fit = bmr.fit(lattice, X, y, covariates=z, method=method)
    top = np.array([fit.params[name] for name in NAMES])
    hessian = (
        np.array(
            [
                dense.gradient(objective, top + h, 1e-3) - dense.gradient(objective, top - h, 1e-3)
                for h in 1e-3 * np.eye(4)
            ]
        )
        / 2e-3
    )
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert_allclose(dense.gradient(objective, top) * errors, 0, atol=2e-3)
    assert_allclose(fit.summary().loc[NAMES, "sd"], errors, rtol=0.02)
    terms = stats.multivariate_normal.logpdf(y, Z @ fit.beta, dense_covariance(X, top))
    assert_allclose(fit.loglik, terms.sum())


def test_a_posterior_fit(survey, bayes_fit):
    _, X, y, z = survey
    Z, table = np.column_stack([np.ones(len(X)), X, z]), bayes_fit.summary()
    C = dense_covariance(X, [bayes_fit.params[name] for name in NAMES])
    assert_allclose(bayes_fit.loglik, dense.log_density(C, y, Z @ bayes_fit.beta))
    assert (table["r_hat"] < 1.01).all()
    assert (table["ess_bulk"] > 400).all()
    assert_allclose(
        table.loc[NAMES, "estimate"],
        az.summary(bayes_fit.idata, round_to="none").loc[NAMES, "mean"],
    )
    # The parameters' uncertainty widens that of the coefficients, but not by much.
    ratio = table["sd"].values[-4:] / np.sqrt(np.diag(dense.gls(C, Z, y)[1]))
    assert np.all((ratio > 0.9) & (ratio < 1.5))
    loo = az.loo(bayes_fit.idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert bayes_fit.leave_one_out()["log_density"].sum() == pytest.approx(elpd, abs=0.1)


@pytest.mark.parametrize("method", ["ml", "reml", "bayes"])
@pytest.mark.parametrize("change", ["coordinates", "values"])
@pytest.mark.slow
def test_units_change_no_conclusion(survey, method, change):
    _, X, y, z = survey
    stretch, shift, scale = (1e6, 4e9, 1.0) if change == "coordinates" else (1.0, 0.0, 1e-7)
    fits = [
        bmr.fit(
            bmr.Lattice(A, 5, 2, buffer=2),
            A,
            b,
            covariates=z,
            method=method,
            draws=500,
            random_seed=0,
            progressbar=False,
        )
        for A, b in [(X, y), (stretch * X + shift, scale * (y + 1000))]
    ]
    units = np.array([scale, 1, 1, scale])
    assert_allclose(
        *(
            np.array([f.params[n] for n in NAMES]) / u
            for f, u in zip(fits, [1, units], strict=True)
        ),
        rtol=1e-3,
    )
    assert fits[1].loglik + len(y) * np.log(scale) == pytest.approx(fits[0].loglik, abs=0.05)
    first = fits[0].predict(X[:5] * 0.9, z[:5], posterior_draws=10)
    second = fits[1].predict(stretch * X[:5] * 0.9 + shift, z[:5], posterior_draws=10)
    assert_allclose(second["mean"] / scale - 1000, first["mean"], atol=1e-3)
    assert_allclose(second["sd"] / scale, first["sd"], rtol=1e-3)


@pytest.mark.slow
def test_intervals_cover_and_the_resolution_test_holds_its_level():
    rng = np.random.default_rng(3)
    X = np.sort(rng.random(320))
    lattice, truth = bmr.Lattice(X, 40, 1), {"sigma": 1.5, "kappa": 0.8, "noise": 0.5}
    field = lattice.covariance(X, sigma=1.5, kappa=0.8)
    values, vectors = np.linalg.eigh(field)
    held, hits = np.arange(320) % 16 == 8, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(150):
            f = 2 + vectors @ (np.sqrt(values.clip(0))[:, None] * rng.normal(size=(320, 3)))
            y = np.where(held, np.nan, f.T + 0.5 * rng.normal(size=(3, 320)))
            fit = bmr.fit(lattice, X, y, trend="constant", method="reml", progressbar=False)
            table, new = fit.summary(), fit.predict(X[held])
            covers = (table["lower"] < [*truth.values(), 1, 2]) & (
                table["upper"] > [*truth.values(), 1, 2]
            )
            hits.append(
                [*covers.drop("alpha[0]"), (abs(new["mean"] - f[held].T) < 1.96 * new["sd"]).mean()]
            )
    *parameters, prediction = np.mean(hits, axis=0)
    assert min(parameters) > 0.89
    assert max(parameters) < 0.995
    assert prediction == pytest.approx(0.95, abs=0.012)
    assert not caught


def test_a_coarse_lattice_warns_and_the_default_does_not():
    rng = np.random.default_rng(0)
    X = rng.random((500, 2))
    correlation = bmr.matern(np.linalg.norm(X[:, None] - X, axis=-1), ls=0.1, nu=1.0)
    y = np.linalg.cholesky(correlation + 0.01 * np.eye(500)) @ rng.normal(size=500)
    with pytest.warns(bmr.ResolutionWarning, match=r"too coarse.*nodes=4, levels=3") as caught:
        bmr.fit(bmr.Lattice(X, 4, 2), X, y, method="ml")
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error", bmr.ResolutionWarning)
        fit = bmr.fit(bmr.Lattice(X), X, y, method="ml")
    exact = stats.multivariate_normal(cov=correlation + 0.01 * np.eye(500))
    assert fit.loglik > exact.logpdf(y) - 10


def test_per_level_parameters_nest_the_default(survey, ml_fit):
    _, X, y, z = survey
    lattice = bmr.Lattice(X, 5, 2, buffer=2, per_level=("alpha", "kappa"))
    fit = bmr.fit(lattice, X, y, covariates=z, method="ml")
    assert (fit.params["kappa"].shape, "nu" in fit.params) == ((2,), False)
    assert fit.loglik >= ml_fit.loglik - 1e-4


def test_a_boundary_estimate_says_so():
    rng = np.random.default_rng(0)
    X = np.linspace(0, 1, 100)
    y = (-1.0) ** np.arange(100) + 0.1 * rng.normal(size=100)  # no smooth field can help
    fit = bmr.fit(bmr.Lattice(X, 5, 1), X, y, method="ml")
    table = fit.summary()
    assert np.isnan(table.loc["sigma", "sd"])
    assert "boundary" in table.loc["sigma", "note"]
    assert table.loc["noise", "sd"] == pytest.approx(fit.params["noise"] / np.sqrt(200), rel=0.01)


def test_a_fits_params_can_be_fixed(survey, ml_fit):
    lattice, X, y, z = survey
    again = bmr.fit(lattice, X, y, covariates=z, fixed=ml_fit.params)
    assert again.loglik == pytest.approx(ml_fit.loglik)
    assert again.idata is None


def test_priors_replace_the_defaults_and_can_be_reused(survey):
    lattice, X, y, z = survey
    tight = pm.LogNormal.dist(np.log(0.7), 0.001)
    priors = {"kappa": tight, "noise": tight, "alpha": pm.Dirichlet.dist([2.0, 2.0])}
    fit = bmr.fit(
        lattice, X, y, covariates=z, priors=priors, draws=250, random_seed=0, progressbar=False
    )
    assert_allclose([fit.params["kappa"], fit.params["noise"]], 0.7, rtol=0.002)
    assert fit.idata["posterior"]["alpha"].dims == ("chain", "draw", "level")
    assert tight.name is None


@pytest.mark.slow
def test_replicates_with_gaps_and_no_trend_by_the_bayesian_method(survey):
    lattice, X, y, _ = survey
    Y = np.vstack([y - y.mean(), y.mean() - y])
    Y[0, :9] = np.nan
    fixed = {"kappa": 1.0, "nu": 0.5}
    fit = bmr.fit(
        lattice, X, Y, trend="none", fixed=fixed, draws=250, random_seed=0, progressbar=False
    )
    assert fit.beta.shape == (0,)
    assert az.loo(fit.idata).n_data_points == 291
    assert fit.leave_one_out()["pit"].isnull().sum() == 9
    assert fit.predict(X[:3], posterior_draws=4)["sd"].dims == ("replicate", "point")


def test_a_posterior_fit_pickles_and_stays_out_of_an_enclosing_model(bayes_fit):
    assert "sigma" in bayes_fit.model.named_vars
    again = pickle.loads(pickle.dumps(bayes_fit))
    with pm.Model() as outer:
        assert [rv.name for rv in again.model.free_RVs] == NAMES
    assert not outer.named_vars
    first, second = (f.predict([[0.5, 0.5]], [0], posterior_draws=2) for f in (bayes_fit, again))
    assert first.equals(second)


@pytest.mark.parametrize("name", ["anisotropic", "lattice 1d"])
def test_the_average_information_matches_dense_algebra(name):
    case, step = cases.get(name), 1e-6
    y = case.y(replicates=True)
    fit = bmr.fit(
        case.structure, case.X, y, weights=case.weights, trend="constant", fixed=case.params
    )
    nearby = [
        {**fit.estimated, n: fit.estimated[n] * (1 + step)} for n in ("sigma", "kappa", "noise")
    ]
    present = ~np.isnan(y).ravel()

    def whole(params):
        return np.kron(np.eye(len(y)), case.covariance(**params))[present][:, present]

    inverse = np.linalg.inv(whole(fit.estimated))
    inverse -= np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    u = np.array([(whole(p) - whole(fit.estimated)) @ inverse @ y.ravel()[present] for p in nearby])
    found = fit.additive.at({}).information(nearby)
    np.testing.assert_allclose(found / step**2, u @ inverse @ u.T / 2 / step**2, rtol=1e-3)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_large_problems_climb_reaches_the_same_top(method, monkeypatch):
    rng = np.random.default_rng(0)
    lattice = bmr.Lattice(X := rng.random((3000, 2)), 9, 2, buffer=2)
    truth = lattice.constants({"sigma": 2.0, "kappa": 1.5, "nu": 0.5})
    y = 5 + lattice.draw(X, truth, rng, 1)[:, 0] + rng.normal(0, 0.3, 3000)
    usual = bmr.fit(lattice, X, y, method=method, fixed={"nu": 0.5})
    monkeypatch.setattr("bayesmr.inference.ascent._LARGE_COUNT", 1000)
    large = bmr.fit(lattice, X, y, method=method, fixed={"nu": 0.5})
    found, expected = (fit.summary().query("sd > 0") for fit in (large, usual))
    assert (
        abs(found["estimate"] - expected["estimate"]) < 0.65 * expected["sd"]
    ).all()  # √(2 × 0.2)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.2)
