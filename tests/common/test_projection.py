import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy.spatial.distance import pdist

import bayesmr as bmr

RNG = np.random.default_rng(0)
HOME = RNG.uniform([-6, 55], [6, 62], (60, 2)).round(4)
Y = np.sin(HOME[:, 0]) + RNG.normal(0, 0.2, 60)


def moved(shift, west):
    return np.column_stack([(HOME[:, 0] + shift - west) % 360 + west, HOME[:, 1]]).round(4)


@pytest.mark.parametrize("crs", ["auto", "EPSG:32631", "+proj=laea +lat_0=58 +units=us-ft"])
def test_distances_are_kilometres(crs):
    projection, (i, j) = bmr.Projection(HOME, crs), np.triu_indices(60, 1)
    metres = pyproj.Geod(ellps="WGS84").inv(*HOME[i].T, *HOME[j].T)[2]
    np.testing.assert_allclose(pdist(plane := projection.forward(HOME)), metres / 1000, rtol=5e-3)
    np.testing.assert_allclose(projection.inverse(plane), HOME, atol=1e-7)


@pytest.mark.parametrize(("shift", "west"), [(180, -180), (180, 0), (0, 0)])
def test_a_seam_changes_nothing(shift, west):
    def fit(X):
        fixed = {"sigma": 1.0, "kappa": 1.0, "nu": 0.5, "noise": 0.2}
        return bmr.fit(bmr.Lattice(X, 4, 2, projection="auto"), X, Y, fixed=fixed)

    here, there = fit(HOME), fit(X := moved(shift, west))
    np.testing.assert_allclose(there.predict(X)["mean"], here.predict(HOME)["mean"], atol=1e-4)
    np.testing.assert_array_equal(there.predict(X)["longitude"], X[:, 0])
    surface = there.surface(12)
    assert np.ptp(surface["longitude"].values) == pytest.approx(np.ptp(HOME[:, 0]))
    np.testing.assert_allclose(surface["mean"], here.surface(12)["mean"], atol=1e-4)


def test_names_settle_the_order_and_the_surface_follows_cf():
    table = pd.DataFrame(HOME[:, ::-1], columns=["Lat", "Long (deg)"])
    fit = bmr.fit(bmr.Taper(table, 15, projection="auto"), table, Y, method="ml")
    assert 30 < fit.structure.bandwidth < 300
    np.testing.assert_array_equal(fit.predict(table)["mean"], fit.predict(HOME)["mean"])
    surface = fit.surface(9)
    assert surface["mean"].dims == ("Lat", "x_coordinate")
    assert surface["x_coordinate"].attrs["units"] == "degrees_east"
    assert (
        surface[surface["sd"].attrs["grid_mapping"]].attrs["grid_mapping_name"]
        == "latitude_longitude"
    )
    assert surface.attrs["Conventions"].startswith("CF-")
    corner = surface.isel(Lat=0, x_coordinate=0)
    at = [[float(corner["x_coordinate"]), float(corner["Lat"])]]
    assert float(corner["mean"]) == pytest.approx(fit.predict(at)["mean"].item())


@pytest.mark.parametrize(
    ("X", "crs", "message"),
    [
        (HOME * 2, "auto", "latitude must be within ±90"),
        (HOME, "EPSG:4326", "must be a projected one"),
        (HOME, "flat", "not a reference system"),
        ([[0, 0], [170, 5], [-100, 30]], "auto", "SphereLattice"),
    ],
)
def test_bad_input(X, crs, message):
    with pytest.raises(ValueError, match=message):
        bmr.Projection(X, crs)
