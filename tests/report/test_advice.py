"""Each verdict and warning names the real cause, and following its advice helps."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.inputs.cautions import cautions
from bayesmr.report.verdict import verdicts
from tests import dense
from tests.simulated import field, simulated

pytestmark = pytest.mark.filterwarnings("ignore::bayesmr.ResolutionWarning")
ML = {"method": "ml", "progressbar": False}


def verdict(fit, topic):
    return next(v for v in verdicts(fit) if v.topic == topic)


def lattice(rows, *size, axes=("x", "y"), projection=None, **options):
    X = rows[list(axes)]
    return bmr.fit(bmr.Lattice(X, *size, projection=projection), X, rows["v"], **ML | options)


def rmse(fit, new, axes=("x", "y")):
    return float(
        np.sqrt(np.mean((fit.predict(new[list(axes)])["mean"] - new["field"].values) ** 2))
    )


@pytest.mark.slow
def test_a_region_that_is_off_is_named_and_the_default_model_mends_it():
    rows = simulated(500, ranges=0.1, noise=0.4).assign(v=lambda t: t["v"] * np.exp(-1.3 * t["x"]))
    found = verdict(lattice(rows), "calibrated")
    assert re.search(r"Where x is (above|below) 0\.\d+.*intervals cover.*bmr\.Model", found.detail)
    assert not found.good
    assert verdict(bmr.Model("v ~ field(x, y)", rows).fit(**ML), "calibrated").good
    varying = lattice(rows, nonstationary="sigma")
    assert verdict(varying, "calibrated").good
    assert varying.params["kappa"] < 10


def test_the_calibration_verdict_holds_its_level(survey):
    structure, X, *_ = survey
    params, rng = {"sigma": 2.0, "kappa": 1.0, "nu": 0.5}, np.random.default_rng(0)
    draws = rng.multivariate_normal(
        np.zeros(len(X)), structure.covariance(X, **params) + np.eye(len(X)), 100
    )
    fits = (bmr.fit(structure, X, y, fixed=params | {"noise": 1.0}, **ML) for y in draws)
    assert sum(not verdict(fit, "calibrated").good for fit in fits) <= 4


@pytest.mark.slow
def test_weights_and_the_transform_mend_what_they_are_advised_for():
    rows = simulated(600, noise=0.0)
    sd = np.where(rows.index % 4, 0.1, 1.5)
    rows["v"] += sd * np.random.default_rng(1).normal(size=len(rows))
    found = verdict(bmr.Model("v ~ field(x, y)", rows).fit(**ML), "calibrated")
    assert (found.good, "lower weights" in found.detail) == (False, True)
    assert verdict(bmr.Model("v ~ field(x, y)", rows, weights=sd**-2).fit(**ML), "calibrated").good
    rows = simulated(500, noise=1.0).assign(v=lambda t: np.exp(1.5 * t["v"]))
    with warnings.catch_warnings(action="ignore"):
        found = verdict(bmr.Model("v ~ field(x, y)", rows, transform=None).fit(**ML), "calibrated")
    assert (found.good, "default transform" in found.detail, "logs" in found.detail) == (
        False,
        True,
        False,
    )
    assert verdict(bmr.Model("v ~ field(x, y)", rows).fit(**ML), "calibrated").good


@pytest.mark.slow
def test_a_town_is_found_too_coarse_and_the_default_lattice_resolves_it():
    rng = np.random.default_rng(0)
    points = np.where(
        rng.random((700, 1)) < 0.4, 0.5 + 0.012 * rng.normal(size=(700, 2)), rng.random((700, 2))
    )
    rows = pd.DataFrame(points, columns=["x", "y"]).assign(field=field(points, 0.01, rng))
    rows["v"] = rows["field"] + 0.2 * rng.normal(size=700)
    town = rows[500:].query("abs(x - 0.5) < 0.03 and abs(y - 0.5) < 0.03")
    coarse, default = lattice(rows[:500], 6, 3), lattice(rows[:500])
    found = verdict(coarse, "resolved")
    assert (found.good, "--nodes 6 --levels 4" in found.detail) == (False, True)
    assert (
        rmse(default, town) < 0.7 * rmse(lattice(rows[:500], 6, 4), town) < 0.7 * rmse(coarse, town)
    )
    assert verdict(default, "resolved").good


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
def test_copies_the_date_line_and_units_are_not_blamed_on_the_lattice():
    rows = simulated(200, noise=0.3)
    assert (
        "200 rows repeat the place and the value"
        in verdict(lattice(pd.concat([rows, rows])), "resolved").detail
    )
    assert verdict(lattice(rows), "resolved").good
    degrees = rows.assign(lon=(358 + 4 * rows["x"]) % 360 - 180, lat=4 * rows["y"])
    with pytest.warns(UserWarning, match="lon and lat are taken as planar.*projection='auto'"):
        assert (
            "date line" in verdict(lattice(degrees, 8, 2, axes=("lon", "lat")), "resolved").detail
        )
    assert verdict(lattice(degrees, 8, 2, axes=("lon", "lat"), projection="auto"), "resolved").good
    assert (
        "units differ" in verdict(lattice(rows.assign(x=1000 * rows["x"]), 8, 2), "resolved").detail
    )
    assert verdict(lattice(rows, 8, 2), "resolved").good


def test_the_spheres_advice_names_a_flag_that_helps():
    rows = simulated(400, ranges=0.08).assign(
        lon=lambda t: 200 * t["x"], lat=lambda t: 120 * t["y"] - 60
    )
    X = rows[["lon", "lat"]]
    coarse, finer = (bmr.fit(bmr.SphereLattice(X, levels=k), X, rows["v"], **ML) for k in (1, 2))
    assert verdict(coarse, "resolved").detail.endswith("or --levels 2.")
    assert (
        finer.leave_one_out()["log_density"].sum()
        > coarse.leave_one_out()["log_density"].sum() + 20
    )


def test_a_line_of_points_too_few_points_and_a_stray_one():
    rng = np.random.default_rng(5)
    points = np.vstack(
        [rng.random((150, 1)) + 1e-3 * rng.normal(size=(150, 2)), rng.random((100, 2))]
    )
    rows = pd.DataFrame(points, columns=["x", "y"]).assign(field=field(points, 0.2, rng))
    rows["v"] = rows["field"] + 0.1 * rng.normal(size=250)
    with pytest.warns(UserWarning, match="along a line.*trend='constant', or bmr.Model"):
        wild = rmse(lattice(rows[:150]), rows[150:])
    mended = (
        lattice(rows[:150], trend="constant"),
        bmr.Model("v ~ field(x, y)", rows[:150]).fit(**ML),
    )
    assert max(rmse(fit, rows[150:]) for fit in mended) < 0.8 * wild
    with pytest.warns(UserWarning, match="12 values are too few for method='ml'"):
        lattice(simulated(12), fixed={"kappa": 1.0, "nu": 0.5})
    rows = simulated(40)
    rows.loc[3, ["x", "y"]] = 8.25, 0.5
    with pytest.warns(UserWarning, match=r"1 location lies far from all the others \(8.25, 0.5\)"):
        assert "typing error" in "".join(
            cautions((fit := bmr.Model("v ~ field(x, y)", rows).fit(**ML)).data, fit.settings)
        )


def test_the_least_noise_that_is_named_interpolates():
    rows = simulated(100)
    with pytest.raises(ValueError, match="noise must be at least") as caught:
        lattice(rows, fixed={"noise": 0})
    least = float(re.search(r"at least (\S+)", str(caught.value))[1])
    with warnings.catch_warnings(action="ignore"):
        fit = lattice(rows, fixed={"noise": least, "kappa": 1.0})
    found = fit.predict(rows[["x", "y"]])
    assert_allclose([found["mean"] - rows["v"], found["sd"]], 0, atol=1e-3)
    params = {name: fit.params[name] for name in ("sigma", "kappa", "nu")}
    Z, C = (
        np.column_stack([np.ones(100), rows[["x", "y"]]]),
        fit.structure.covariance(rows[["x", "y"]], **params),
    )
    assert_allclose(
        fit.leave_one_out()["sd"] ** 2, dense.leave_one_out(C, Z, rows["v"].values)[1], rtol=1e-3
    )
    assert fit.edf == pytest.approx(100)


def test_a_replicate_s_wrong_value_is_named_by_its_place():
    rng = np.random.default_rng(0)
    X, y = np.arange(60.0).reshape(30, 2) % [7, 11], rng.normal(size=(40, 30))
    y *= np.where(np.arange(40) % 4, 0.2, 2)[:, None]
    y[5, 3] = 25
    with warnings.catch_warnings(action="ignore"):
        fit = bmr.fit(bmr.Lattice(X, 4, 1), X, y, noise="by_location", **ML)
    found = verdict(fit, "calibrated")
    assert not found.good
    assert "replicate 5 at [6, 7] (25)" in found.detail
    assert "replicates that vary more" in found.detail
