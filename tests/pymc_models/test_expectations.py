"""What a user of PyMC expects to work."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.common.compat import from_groups
from bayesmr.inference import posterior
from bayesmr.pymc.likelihood import PosteriorCoefficients

RNG = np.random.default_rng(0)
X, Z = RNG.random((40, 2)), RNG.normal(size=40)
Y = 7 + np.sin(5 * X[:, 0]) + 0.2 * RNG.normal(size=40)
LATTICE, DESIGN, AT = bmr.Lattice(X, 3, 2, buffer=1), np.c_[np.ones(40), Z], [[0.5, 0.5]]
QUIET = {"random_seed": 0, "progressbar": False}
SMALL = {"draws": 60, "chains": 2, **QUIET}

pytestmark = pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def field(**arguments):
    noise = pm.Exponential("noise", 2)
    return bmr.LatticeNormal(
        "y", LATTICE, X, sigma=0.5, kappa=1.0, nu=1.0, noise=noise, **arguments
    )


def slopes(draws):
    return np.linalg.lstsq(DESIGN, draws.values.reshape(-1, 40).T)[0][1]


def test_predictive_draws_take_the_coefficients_from_the_right_distribution():
    with pm.Model() as model:
        field(design=DESIGN, beta_sd=10.0, observed=Y + 2 * Z)
        idata = bmr.sample(**SMALL)
        after = slopes(pm.sample_posterior_predictive(idata, **QUIET)["posterior_predictive"]["y"])
        before = slopes(pm.sample_prior_predictive(120, random_seed=0)["prior_predictive"]["y"])
        assert_allclose([after.mean(), after.std(), before.std() / 10], [2, 0, 1], atol=0.2)
        assert np.isfinite(bmr.predict(idata, AT, design=[[1, 0]])["mean"]).all()
        assert model.observed_RVs == [model["y"]]  # or the data would count twice


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:Each posterior predictive")
def test_a_fits_model_has_predictive_draws_under_its_flat_prior(mode):
    fit = bmr.fit(LATTICE, X, Y + 2 * Z, covariates=Z, fixed={"kappa": 1.0, "nu": 1.0}, **SMALL)
    options = {"model": fit.model, "compile_kwargs": {"mode": mode}, **QUIET}
    draws = pm.sample_posterior_predictive(fit.idata, **options)["posterior_predictive"]["y"]
    assert slopes(draws).mean() == pytest.approx(2, abs=0.1)


def test_our_left_out_draws_give_arviz_the_exact_pit():
    fixed = {"sigma": 0.5, "kappa": 1.0, "nu": 1.0}
    exact = bmr.fit(LATTICE, X, Y - 7, trend="none", fixed=fixed, **SMALL).leave_one_out()["pit"]
    with pm.Model():
        field(mu=7.0, observed=Y)
        idata = bmr.compute_log_likelihood(bmr.sample(200, **QUIET), predictive=True, **QUIET)
    pit = az.loo_pit(idata, y="y") if az.__version__ < "1" else az.loo_pit(idata)["y"]
    assert_allclose(pit, exact, atol=0.08)


def test_new_data_do_not_reach_the_default_mean():
    with pm.Model():
        field(mu=pm.Data("level", 7.0), observed=Y)
        before = bmr.predict(idata := bmr.sample(**SMALL), AT)
        pm.set_data({"level": 17.0})
        xr.testing.assert_allclose(bmr.predict(idata, AT), before)


def test_an_observed_parent_is_its_data():
    with pm.Model():
        z = pm.Normal("z", 0, 1, observed=Z)
        field(mu=2 * z, design=np.ones(40), beta_sd=10.0, observed=Y + 2 * Z)
        idata = bmr.sample(**SMALL)
    with pm.Model():
        field(mu=2 * Z, design=np.ones(40), beta_sd=10.0, observed=Y + 2 * Z)
        assert_allclose(
            idata["posterior"]["y_beta"], bmr.sample(**SMALL)["posterior"]["y_beta"], 1e-3
        )


def test_a_sampled_field_is_found_in_a_copy_and_says_when_it_lacks_its_mean():
    with pm.Model() as model:
        u = bmr.LatticeField("u", LATTICE, X, sigma=1.0, kappa=1.0, nu=1.0)
        pm.Poisson("c", pm.math.exp(pm.Normal("level") + u))
    normals = RNG.normal(size=(1, 3, LATTICE.n_basis))
    idata = from_groups({"posterior": xr.Dataset({"u_normals": (("chain", "draw", "k"), normals)})})
    observed, expected = (
        pm.observe(model, {"c": np.arange(40) % 3}),
        bmr.predict(idata, AT, model=model),
    )
    for other in observed, model.copy(), pm.do(observed, {"level": 1.0}):
        xr.testing.assert_allclose(bmr.predict(idata, AT, mu=0, model=other), expected)
    with pytest.warns(UserWarning, match="this is the field alone"):
        bmr.predict(idata, AT, model=observed)


@pytest.mark.parametrize(
    ("module", "step"), [(PosteriorCoefficients, "values"), (posterior, "_complete")]
)
def test_a_failure_after_sampling_keeps_the_draws(module, step, monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(module, step, fail)
    with pytest.warns(RuntimeWarning, match="The draws are kept, but .*no room"):
        fit = bmr.fit(LATTICE, X, Y, fixed={"kappa": 1.0, "nu": 1.0}, **SMALL)
    assert fit.idata["posterior"]["noise"].size == 120
    assert np.isfinite(fit.predict(AT)["mean"]).all()
