import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

NEW, Z = [[0.2, 0.3], [0.9, 0.95], [0.5, 0.5]], [0.0, 1.0, -1.0]


def test_a_plug_in_fit_is_normal_and_log_normal(ml_fit):
    whole, moments = ml_fit.predictive(NEW, Z), ml_fit.predict(NEW, Z)
    mean, sd = moments["mean"].values, moments["sd_obs"].values
    assert_allclose(whole.exceedance(4.5, noise=True), stats.norm.sf(4.5, mean, sd))
    assert_allclose(whole.quantile([0.1, 0.7])[1], stats.norm.ppf(0.7, mean, moments["sd"]))
    exact, found = stats.lognorm(sd, scale=np.exp(mean)), whole.exponentiated(level=0.8, noise=True)
    assert_allclose(
        found.to_dataarray(), [exact.mean(), exact.std(), exact.median(), *exact.interval(0.8)]
    )


@pytest.mark.slow
def test_a_posterior_agrees_with_its_simulations(bayes_fit):
    whole = bayes_fit.predictive(NEW, Z)
    draws = bayes_fit.simulate(NEW, 1500, covariates=Z, random_seed=0)
    upper = whole.quantile(0.9)
    assert_allclose(np.diag(whole.exceedance(upper.values)), 0.1)
    assert_allclose((draws > upper).mean("draw"), 0.1, atol=0.03)
    assert_allclose(whole.exponentiated()["mean"], np.exp(draws).mean("draw"), rtol=0.05)
    assert_allclose(whole.exponentiated()["sd"], np.exp(draws).std("draw"), rtol=0.15)


def test_maps_and_bad_input(ml_fit):
    found = ml_fit.predictive(covariates=0.0, axes=[[0.2, 0.4], [0.3, 0.5, 0.7]]).exceedance([4, 5])
    assert found.dims == ("threshold", "x", "y")
    assert_allclose(found[0, 0, 0], ml_fit.predictive(NEW, Z).exceedance(4)[0])
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        ml_fit.predictive(NEW, Z).quantile(95)
    with pytest.raises(ValueError, match="or else axes"):
        ml_fit.predictive()
