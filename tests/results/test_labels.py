"""Masks, names and reference systems must mean what they say."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.geometry.projection import Projection

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((40, 2)), columns=["Easting", "Northing"])
Y, FIXED = (
    np.sin(5 * X["Easting"]) + 0.1 * RNG.normal(size=40),
    {"sigma": 1, "kappa": 1, "nu": 1, "noise": 0.1},
)


def kriged(y=Y, X=X, projection=None, **options):
    return bmr.fit(bmr.Lattice(X, 3, 1, projection=projection), X, y, fixed=FIXED, **options)


def test_masks_in_a_list_are_kept():
    rows = [np.ma.masked_equal(np.where(RNG.random(40) < 0.2, -9999, Y), -9999) for _ in range(2)]
    assert kriged(rows).loglik == kriged(np.ma.stack(rows).filled(np.nan)).loglik
    assert kriged(list(rows[0])).loglik == kriged(rows[0]).loglik
    with pytest.raises(ValueError, match="finite"):
        kriged(np.array([Y, Y]), covariates={"a": rows})


def test_columns_are_matched_by_name_whatever_their_case():
    fit = kriged()
    xr.testing.assert_equal(fit.predict(X.rename(columns=str.upper).iloc[:, ::-1]), fit.predict(X))
    for names in ["y", "x"], ["Northing", "other"]:
        with pytest.raises(ValueError, match="Name them alike"):
            fit.predict(X.set_axis(names, axis=1))


def test_a_raster_is_read_by_its_labels():
    fit, axis = kriged(covariates=pd.DataFrame({"h": X["Northing"] ** 2})), np.linspace(0.1, 0.9, 4)
    expected = fit.predict_grid([axis, axis], {"h": np.tile(axis**2, (4, 1))})
    raster = xr.DataArray(np.tile(axis[::-1, None] ** 2, 4), {"y": axis[::-1], "x": axis})
    for given in raster, raster.T, raster.to_pandas():
        xr.testing.assert_allclose(fit.predict_grid([axis, axis], {"h": given}), expected)
    with pytest.raises(ValueError, match="Rename them alike"):
        fit.predict_grid([axis, axis], {"h": raster.rename(x="a", y="b")})
    with pytest.warns(UserWarning, match="not evenly spaced"):
        fit.surface([axis**2, axis])


def test_a_threshold_on_a_log_fit():
    table = X.assign(zinc=300 * np.exp(Y))
    fit = bmr.Model("log(zinc) ~ field(Easting, Northing, stationary=True)", table).fit(
        "ml", fixed=FIXED
    )
    with pytest.warns(UserWarning, match="give its logarithm, 6.21461"):
        fit.predictive(X).exceedance(500)
    expected = fit.predictive(axes=5).exceedance(np.log(500), noise=True)
    assert_allclose(fit.surface(5, exceed=500)["exceedance_obs"], expected.T)


def test_a_seam_through_the_data_is_refused():
    with pytest.raises(ValueError, match=r"edge of the map .* passes between"):
        Projection([[179.9, -17], [-179.9, -17], [178, -16]], "EPSG:3857")
    near = Projection([[179.9, -17], [-179.9, -17]], "EPSG:3832")
    assert np.ptp(near.forward([[179.9, -17], [180.1, -17]])[:, 0]) == pytest.approx(22.3, abs=0.1)


@pytest.mark.parametrize("west", [-180, 20, -280])
def test_data_round_a_pole_in_any_longitudes(west, tmp_path):
    sites = X.set_axis(["lon", "lat"], axis=1) * [360, 20] + [west, -88]
    fit = kriged(X=sites, projection="auto")
    xr.testing.assert_allclose(
        fit.predict(sites), fit.predict(sites.assign(lon=sites["lon"] % 360))
    )
    assert (np.ptp(fit.surface(9)["lon"].values), fit.surface(9)["lat"].min()) == (360, -90)
    fit.structure.projection.bounds[:, 0] = -353.0, 1.0  # as format 1 could hold
    assert bmr.load(fit.save(tmp_path / "fit.nc")).surface(9)["mean"].notnull().any()


@pytest.mark.parametrize(("crs", "names"), [(32632, "x, y"), (4258, "x, y"), (32632, "lat, lon")])
def test_a_geodataframe_brings_its_points_and_their_system(crs, names):
    points = geopandas.points_from_xy(*(X * 1e4 + [5e5, 5e6]).values.T, crs=32632)
    table = geopandas.GeoDataFrame({"v": Y}, geometry=points).to_crs(crs)
    model = bmr.Model(f"v ~ field({names}, stationary=True)", table, transform=None)
    fits = [model.fit("ml", fixed=FIXED), kriged(X=table.geometry)]
    for fit, system in zip(fits, [4326 if "lat" in names else crs, crs], strict=True):
        assert_allclose(fit.predict(table.to_crs(3857))["mean"], fit.predict(table)["mean"], 1e-5)
        assert pyproj.CRS(fit.surface(4)["crs"].attrs["crs_wkt"]).to_epsg() == system
    assert np.corrcoef(fits[0].predict(table)["mean"], Y)[0, 1] > 0.9
    with pytest.raises(ValueError, match="must be points"):
        bmr.Lattice(table.to_crs(32632).buffer(1))


def test_a_binomial_says_whether_it_speaks_of_a_proportion():
    table = X.assign(k=RNG.binomial(20, 0.3, 40), n=20)
    formula = "k ~ field(Easting, Northing, stationary=True)"
    fit = bmr.Model(formula, table, family="binomial", trials="n").fit("ml")
    with pytest.warns(UserWarning, match="the threshold is a number of successes"):
        fit.predictive(table).exceedance(0.2)
    cells = pd.MultiIndex.from_product([[0.2, 0.4], [0.5, 0.1]], names=X.columns).to_frame(False)
    surface = fit.surface(cells)
    assert surface["mean"].attrs["long_name"] == "predicted k / n"
    assert_allclose(surface["mean"].T[:, ::-1].values.ravel(), fit.predict(cells)["mean"])
