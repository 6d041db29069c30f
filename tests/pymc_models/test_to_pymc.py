"""`Model.to_pymc`, and the priors that it shares with `Model.fit`."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from tests.pymc_models.fields import DOSE, QUIET, X, Y, no_compiler, predicted  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")

TABLE = {"x": X[:, 0], "y": X[:, 1], "dose": DOSE, "z": Y, "g": list("abc") * 10}
MODEL = bmr.Model("z ~ dose + (1 | g) + field(x, y, stationary=True)", TABLE, transform=None)
FIXED = {"sigma": 2.0, "kappa": 0.8, "nu": 0.7, "group_g_sigma": 0.5}


def test_its_mean_and_field_add_up_to_the_fits_prediction():
    fit = MODEL.fit("ml", fixed=FIXED | {"noise": 0.5}, progressbar=False)
    model = MODEL.to_pymc(fixed=FIXED, priors={"noise": pm.Normal.dist(0.5, 1e-4)})
    idata = bmr.sample(400, chains=1, model=model, **QUIET)
    assert set(idata["posterior"]) == {"noise", "y_beta"}
    total = sum(predicted(idata, ["y_mu", "y_field"], model))
    expected = fit.predict(TABLE)
    assert_allclose((total.mean(axis=0) - expected["mean"]) / expected["sd"], 0, atol=0.2)
    assert_allclose(total.std(axis=0), expected["sd"], rtol=0.15)
    assert np.isfinite(pm.do(model, {"noise": 0.5}).compile_logp()({}))


def test_two_of_them_go_inside_another_model():
    with pm.Model() as outer:
        for name in "north", "south":
            with pm.Model(name):
                MODEL.to_pymc(fixed=FIXED)
    assert [rv.name for rv in outer.observed_RVs] == ["north::y", "south::y"]
    assert {"north::y_field", "south::y_beta"} <= set(outer.named_vars)
    alone = MODEL.to_pymc(fixed=FIXED)
    logps = [model.compile_logp()(model.initial_point()) for model in (outer, alone)]
    assert_allclose(logps[0], 2 * logps[1])


def test_its_prior_predictive_follows_the_coefficients_prior_and_says_when_there_is_none():
    with pytest.warns(UserWarning, match="flat prior"):
        pm.sample_prior_predictive(2, model=MODEL.to_pymc(), random_seed=0)
    priors = {"beta": pm.Normal.dist(100, 1), "dose": pm.Normal.dist(-3, 0.1)}
    idata = pm.sample_prior_predictive(300, model=MODEL.to_pymc(priors=priors), random_seed=0)
    beta = idata["prior"]["y_beta"].values[0]
    assert_allclose((beta.mean(axis=0) - [100, -3]) / [1, 0.1], 0, atol=0.25)
    assert abs(idata["prior_predictive"]["y"].mean() - np.mean(100 - 3 * DOSE)) < 1


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_fit_takes_priors_on_a_coefficient_and_on_the_range(family, tmp_path):
    table = TABLE | {"z": np.abs(Y).round()}
    model = bmr.Model("z ~ dose + field(x, y, stationary=True)", table, family=family)
    priors = {"dose": pm.Normal.dist(0.4, 1e-3), "range": pm.LogNormal.dist(np.log(1.3), 0.01)}
    fit = model.fit("laplace", priors=priors, **QUIET)
    assert_allclose(fit.summary()["estimate"][["beta[dose]", "range"]], [0.4, 1.3], rtol=0.01)
    fit.save(tmp_path / "fit")
    assert_allclose(bmr.load(tmp_path / "fit").predict(table)["mean"], fit.predict(table)["mean"])


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"dose": pm.HalfNormal.dist()}, "must be a pm.Normal.dist"),
        ({"beta[other]": pm.Normal.dist()}, "names no coefficient"),
        ({"range": pm.LogNormal.dist(), "kappa": pm.LogNormal.dist()}, "not both"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(ValueError, match=message):
        MODEL.to_pymc(priors=priors)
