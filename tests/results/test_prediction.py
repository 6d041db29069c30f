import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayesmr as bmr

NEW = np.random.default_rng(5).uniform(0.05, 0.95, (50, 2))
Z = np.linspace(-1, 1, 50)


def test_outside_the_lattice_is_nan_with_a_warning(ml_fit):
    points = [[0.5, 0.5], [7.0, 0.5]]
    with pytest.warns(bmr.OutsideDomainWarning, match="1 of the 2 points.*row 1"):
        result = ml_fit.predict(points, [0, 0])
    assert_array_equal(result.to_dataarray().isnull(), [[False, True]] * 3)
    for conditional in True, False:
        with pytest.warns(bmr.OutsideDomainWarning):
            draws = ml_fit.simulate(points, 3, covariates=[0, 0], conditional=conditional)
        assert_array_equal(draws.isnull(), [[False, True]] * 3)
    with pytest.raises(ValueError, match="outside the lattice"):
        ml_fit.predict(points[1:], [0])


def test_chunks_change_nothing(ml_fit, monkeypatch):
    def results():
        draws = [
            ml_fit.simulate(NEW, 2, covariates=Z, conditional=c, random_seed=0)
            for c in (True, False)
        ]
        return np.vstack([ml_fit.predict(NEW, Z).to_dataarray(), *draws])

    whole = results()
    monkeypatch.setattr("bayesmr.lattice.autoregression._THREADED_POINTS", 7)
    for module in "model.basis", "solvers.sum":
        monkeypatch.setattr(f"bayesmr.{module}.CHUNK", 7)
    assert_allclose(results(), whole)
    monkeypatch.setattr("bayesmr.solvers.sum._MOST_KEPT", 7)
    monkeypatch.setattr("bayesmr.solvers.sum._BATCH", 14)
    assert_allclose(results(), whole)


def test_a_grid_equals_its_points(ml_fit):
    x, y = np.linspace(0.1, 0.9, 4), np.linspace(0.2, 0.8, 3)
    surface = xr.DataArray(np.outer(y, x**2), {"y": y, "x": x})
    grid = ml_fit.predict_grid([x, y], {"covariate 0": surface})
    assert grid["sd"].dims == ("x", "y")
    point = ml_fit.predict([[x[3], y[1]]], [y[1] * x[3] ** 2])
    assert_allclose(grid.isel(x=3, y=1).to_dataarray(), point.to_dataarray()[:, 0])
    xr.testing.assert_allclose(grid, ml_fit.predict_grid([x, y], surface.values.T))
    assert max(ml_fit.predict_grid(12, 0.0)["mean"].shape) == 12


def test_bad_grids(ml_fit):
    x = np.linspace(0.1, 0.9, 4)
    with pytest.raises(ValueError, match="2 vectors of coordinates"):
        ml_fit.predict_grid([x], 0.0)
    with pytest.raises(ValueError, match=r"grid's shape \(4, 4\)"):
        ml_fit.predict_grid([x, x], {"z": np.zeros(4)})
    with pytest.raises(ValueError, match="x coordinates differ"):
        ml_fit.predict_grid([x, x], xr.DataArray(np.zeros((4, 4)), {"x": x + 0.1, "y": x}))
    with pytest.raises(MemoryError, match="A grid of"):
        ml_fit.predict_grid(10**7, 0.0)


def test_posterior_predictions_average_plain_kriging(survey, bayes_fit):
    lattice, X, y, z = survey
    posterior = bayes_fit.idata["posterior"]
    parts = []
    for chain in range(4):  # four evenly spaced draws are the middles of the chains
        fixed = {n: float(posterior[n][chain, 250]) for n in ("sigma", "kappa", "nu", "noise")}
        parts.append(bmr.fit(lattice, X, y, covariates=z, fixed=fixed).predict(NEW, Z))
    parts, result = xr.concat(parts, "part"), bayes_fit.predict(NEW, Z, posterior_draws=4)
    assert_allclose(result["mean"], parts["mean"].mean("part"))
    for name in "sd", "sd_obs":
        assert_allclose(
            result[name] ** 2, (parts[name] ** 2).mean("part") + parts["mean"].var("part")
        )


def test_posterior_simulation_matches_prediction(bayes_fit):
    draws = bayes_fit.simulate(NEW, 400, covariates=Z, random_seed=0)
    result = bayes_fit.predict(NEW, Z)
    assert np.all(abs(draws.mean("draw") - result["mean"]) < 4.5 * result["sd"] / 20)
    assert_allclose(draws.std("draw"), result["sd"], rtol=0.16)


@pytest.mark.parametrize("name", ["ml_fit", "bayes_fit"])
def test_correlation_band(name, survey, request):
    fit, lattice = request.getfixturevalue(name), survey[0]
    distances = np.array([0, 0.1, 0.3])
    band = fit.correlation(distances, origin=[0.4, 0.5], direction=[0, 2])
    line = np.column_stack([np.full(3, 0.4), 0.5 + distances])
    assert_allclose(band["correlation"], fit.covariance(line)[0] / fit.params["sigma"] ** 2)
    truth = lattice.covariance(line, kappa=1.0, nu=0.5)[0]
    assert np.all((band["lower"] < truth)[1:] & (truth < band["upper"])[1:])
    narrow = fit.correlation(distances, origin=[0.4, 0.5], direction=[0, 2], level=0.5)
    assert np.all((narrow["upper"] < band["upper"])[1:])
    with pytest.raises(ValueError, match="outside the lattice"):
        fit.correlation([10.0])
