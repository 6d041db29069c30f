import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayesmr as bmr
from bayesmr.common.compat import from_groups, set_group
from tests import cases, dense

CASE = cases.get("lattice 2d")
X, NEW, Y = CASE.X, CASE.X_new, np.nan_to_num(CASE.y(), nan=2.0)
DRAWS = {"sigma": [1.0, 1.0, 2.0, 3.0], "slope": [0.5, 0.5, -1.0, 0.0]}


def posterior(**draws):
    variables = {name: (("chain", "draw"), np.reshape(v, (2, -1))) for name, v in draws.items()}
    dataset = xr.Dataset(variables)
    return from_groups(
        {"posterior": dataset.assign_coords({d: np.arange(n) for d, n in dataset.sizes.items()})}
    )


def build(mean=lambda slope: slope * X[:, 0], **options):
    with pm.Model(coords={"site": [f"s{i}" for i in range(len(X))]}) as model:
        params = {**CASE.params, "sigma": pm.HalfNormal("sigma"), "weights": CASE.weights}
        mu = mean(pm.Normal("slope"))
        bmr.LatticeNormal(
            "y", CASE.structure, X, mu=mu, **params, observed=Y, dims="site", **options
        )
    return model


def mixture(intercept_sd):
    """The mean and covariance over the four draws."""
    parts = []
    for sigma, slope in zip(*DRAWS.values(), strict=True):
        params, shared = {**CASE.params, "sigma": sigma}, intercept_sd**2
        mean, covariance = dense.krige(
            CASE.covariance(sigma=sigma) + shared, np.empty((len(X), 0)), Y - slope * X[:, 0],
            CASE.kernel(NEW, X, params) + shared, CASE.kernel(NEW, NEW, params) + shared,
            np.empty((len(NEW), 0)),
        )  # fmt: skip
        parts.append((mean + slope * NEW[:, 0], covariance))
    means, covariances = map(np.array, zip(*parts, strict=True))
    return means.mean(axis=0), covariances.mean(axis=0) + np.cov(means.T, ddof=0)


def test_prediction_and_simulation_mix_over_the_draws():
    with build(design=np.ones(len(X)), beta_sd=2.0) as model:
        options = {
            "mu": model["slope"] * NEW[:, 0],
            "design": np.ones(len(NEW)),
            "progressbar": False,
        }
        result = bmr.predict(posterior(**DRAWS), NEW, **options)
        draws = bmr.simulate(posterior(**DRAWS), NEW, draws=3000, random_seed=0, **options)
    mean, covariance = mixture(2.0)
    assert_allclose(result["mean"], mean)
    assert_allclose(result["sd"] ** 2, np.diag(covariance))
    assert_allclose(result["sd_obs"] ** 2, np.diag(covariance) + 0.36)
    dense.assert_draws_match(draws.values, mean, covariance)


def test_a_constant_mean_carries_over():
    with build(lambda slope: 3 + slope) as model:
        implied = bmr.predict(posterior(**DRAWS), NEW)
        assert_allclose(
            implied["mean"], bmr.predict(posterior(**DRAWS), NEW, mu=3 + model["slope"])["mean"]
        )


def test_leave_one_out_terms_are_exact_and_labelled():
    with build() as model:
        pm.Normal("other", model["slope"], observed=[0.0, 1.0])
        terms = bmr.compute_log_likelihood(posterior(**DRAWS))["log_likelihood"]
    assert terms["y"].dims == ("chain", "draw", "site")
    assert terms["y"]["site"][3] == "s3"
    assert_allclose(terms["other"][0, 0], stats.norm.logpdf([0, 1], 0.5))
    for index, (sigma, slope) in enumerate(zip(*DRAWS.values(), strict=True)):
        r = Y - slope * X[:, 0]
        mean, variance = dense.leave_one_out(CASE.covariance(sigma=sigma), np.empty((len(X), 0)), r)
        assert_allclose(
            terms["y"][index // 2, index % 2], stats.norm.logpdf(r, mean, variance**0.5)
        )


def test_bad_input():
    idata = posterior(**DRAWS)
    with build():
        with pytest.raises(ValueError, match="give mu, the mean at X_new"):
            bmr.predict(idata, NEW)
        with pytest.raises(ValueError, match="mu must be a scalar or end in an axis of length 6"):
            bmr.predict(idata, NEW, mu=np.zeros(3))
        with pytest.raises(ValueError, match="no draws of slope"):
            bmr.predict(posterior(sigma=DRAWS["sigma"]), NEW, mu=0)
        with pytest.raises(ValueError, match=r"var_name must be one of \['y'\]"):
            bmr.predict(idata, NEW, var_name="z")
        with pytest.raises(ValueError, match="var_names must be among"):
            bmr.compute_log_likelihood(idata, var_names=["z"])
    with build(design=X, beta_sd=1.0), pytest.raises(ValueError, match="design must have 2"):
        bmr.predict(idata, NEW, mu=0)
    with pm.Model(), pytest.raises(ValueError, match="no observed variable with a field"):
        bmr.predict(idata, NEW)


def test_set_data_reaches_only_the_new_mean():
    with build(lambda slope: slope * pm.Data("east", X[:, 0])) as model:
        idata = posterior(**DRAWS)
        set_group(idata, "constant_data", xr.Dataset({"east": ("site", X[:, 0])}))
        pm.set_data({"east": NEW[:, 0]})
        result = bmr.predict(idata, NEW, mu=model["slope"] * model["east"])
    assert_allclose(result["mean"], mixture(0.0)[0])


def test_equal_models_keep_their_own_axis_names():
    models = []
    for sites in X, pd.DataFrame(X, columns=["east", "north"]):
        with pm.Model() as model:
            params = {**CASE.params, "sigma": pm.HalfNormal("sigma")}
            bmr.LatticeNormal("y", bmr.Lattice(sites, 4, 2), sites, **params, observed=Y)
        models.append(model)
    assert "east" in bmr.predict(posterior(**DRAWS), NEW, model=models[1]).coords
