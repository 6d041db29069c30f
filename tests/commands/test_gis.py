"""From a GIS's files to a GIS's files."""

import json
import os
import sqlite3
import subprocess
import sys
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayesmr as bmr
from bayesmr.io import limits
from bayesmr.io.polygons import Polygons
from tests.commands.test_commands import run

RNG, CORNER = np.random.default_rng(0), np.array([5e5, 5e6])
XY = CORNER + 1e4 * RNG.random((60, 2))
FIXED = "--method ml --nodes 4 --levels 1 --fix sigma=1 --fix kappa=1 --fix noise=0.2"


def height(x, y):
    return np.floor((x - 5e5) / 500) + np.floor((y - 5e6) / 500) ** 2 / 10


POINTS = geopandas.GeoDataFrame(
    {"v": 9 + 0.2 * height(*XY.T) + np.sin(XY[:, 0] / 2e3) + 0.2 * RNG.normal(size=60)},
    geometry=shapely.points(XY),
    crs=32632,
)
SQUARES = [shapely.box(*CORNER + 1e3, *CORNER + 4e3), shapely.box(*CORNER + 5e3, *CORNER + 9e3)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bmr.Fit, "report", lambda *_, **__: None)
    POINTS.to_file("p.shp")
    geopandas.GeoDataFrame({"name": ["=a", "b"]}, geometry=SQUARES, crs=32632).to_crs(4326).to_file(
        "s.gpkg"
    )
    for name, crs in ("h.tif", "EPSG:32632"), ("bare.tif", None):
        transform = rasterio.Affine(500, 0, 5e5, 0, -500, 5.01e6)
        with rasterio.open(name, "w", "GTiff", 20, 20, 1, crs, transform, "int16", -1) as file:
            centres = 250 + 500 * np.arange(20)
            file.write(np.rint(10 * height(5e5 + centres, 5.01e6 - centres[:, None])), 1)
            file.scales = [0.1]


@pytest.mark.parametrize("name", ["p.shp", "p.zip", "p.gpkg", "p.geojson", "p.parquet"])
def test_points_come_with_their_system(name):
    if name == "p.zip":
        with zipfile.ZipFile(name, "w") as archive:
            for end in "shp", "shx", "dbf", "prj":
                archive.write(f"p.{end}", f"folder/p.{end}")
    else:
        POINTS.to_parquet(name) if name == "p.parquet" else POINTS.to_file(name)
    found = bmr.read_table(name, ["x", "y", "v"])
    assert_allclose(found, np.c_[XY, POINTS["v"]])
    assert POINTS.crs.equals(found.attrs["crs"])


def test_rasters_are_sampled_in_any_system():
    degrees = POINTS.to_crs(4326)
    for X in degrees, degrees.get_coordinates().set_axis(["lon", "lat"], axis=1).iloc[:, ::-1]:
        assert_allclose(bmr.sample_raster("h.tif", X), height(*XY.T))
    with pytest.warns(UserWarning, match="bare.tif names no reference system"):
        assert_allclose(bmr.sample_raster("bare.tif", [XY[0], [0, 0]]), [height(*XY[0]), np.nan])
    axes = {"lon": [0.0, 120, 240], "lat": [10.0, 0]}
    xr.Dataset({n: (list(axes), np.arange(6.0).reshape(3, 2)) for n in "ab"}, axes).to_netcdf(
        "r.nc"
    )
    assert_allclose(bmr.sample_raster("r.nc", [[-110, 1], [-10, 9]], crs=4326, name="a"), [5, 0])
    with pytest.raises(ValueError, match="Name one of them"):
        bmr.sample_raster("r.nc", [[0, 0]], crs=4326)


def test_from_a_shapefile_to_a_geotiff_and_back():
    said = run(
        f"fit p.shp --value v --raster h=bare.tif --mask s.gpkg --exceed 11 {FIXED} --grid-size "
        "17 --out o"
    )
    assert "bare.tif names no reference system, so it is taken to be in the data's" in said
    fit = bmr.load("o/fit.nc")
    assert fit.beta[-1] == pytest.approx(0.2, abs=0.1)
    with (
        rasterio.open("o/surface.tif") as image,
        rasterio.open("NETCDF:o/surface.nc:mean") as other,
    ):
        assert image.descriptions == (
            "mean",
            "sd",
            "sd_obs",
            "exceedance",
            "exceedance_obs",
            "distance",
        )
        assert image.crs.to_epsg() == other.crs.to_epsg() == 32632
        assert_allclose(image.transform, other.transform)
        bands, at = image.read(), [image.xy(4, 11)]
    expected = (
        fit.predict(at, bmr.sample_raster("h.tif", at, crs=32632)).to_dataarray().values[:, 0]
    )
    assert_allclose(
        bands[:5, 4, 11], [*expected, *stats.norm.sf(11, expected[0], expected[1:])], 1e-5
    )
    assert np.isnan(bands[0, 2, 2])
    POINTS.to_crs(4326).to_parquet("at.parquet")
    run("predict o --at at.parquet --raster h=h.tif --out new.parquet")
    new = geopandas.read_parquet("new.parquet")
    assert_allclose(new["mean"], fit.predict(XY, height(*XY.T))["mean"])
    assert new.geometry.geom_equals(POINTS.to_crs(4326).geometry).all()


@pytest.mark.parametrize("flags", ["", "--log", "--coords lon,lat"])
def test_polygons_get_the_mean_and_total_of_many_joint_draws(flags):
    degrees = POINTS.to_crs(4326).geometry
    POINTS.assign(lon=degrees.x, lat=degrees.y).to_file("p.shp")
    fixed = FIXED.replace("sigma=1", "sigma=0.2") if flags == "--log" else FIXED
    run(f"fit p.shp --value v --polygons s.gpkg {fixed} {flags} --grid-size 4 --out o")
    found, fit = pd.read_csv("o/polygons.csv"), bmr.load("o/fit.nc")
    cells = CORNER + 5.1e3 + 200 * np.indices((20, 20)).reshape(2, -1).T
    draws = fit.simulate(geopandas.GeoSeries(shapely.points(cells), crs=32632), 2000, random_seed=1)
    means = (np.exp(draws + 0.02) if flags == "--log" else draws).mean("point").values
    area = 16 if "lon" in flags else 16e6
    expected = [means.mean(), *np.quantile(means, [0.025, 0.975])]
    assert_allclose(
        found.loc[1, ["mean", "mean_lower", "mean_upper"]].astype(float),
        expected,
        atol=0.25 * means.std(),
    )
    assert_allclose(
        found.loc[1, ["area", "covered", "total"]].astype(float),
        [area, 1, area * expected[0]],
        5e-3,
    )
    assert found["name"].tolist() == ["'=a", "b"]


def test_crs_declares_planar_coordinates_and_still_projects_degrees():
    for crs, geographic in (32632, False), (4326, True):
        POINTS.to_crs(crs).get_coordinates().assign(v=POINTS["v"]).to_csv("p.csv", index=False)
        run(f"fit p.csv --value v --crs EPSG:32632 {FIXED} --grid-size 4 --out o --overwrite")
        assert (bmr.load("o/fit.nc").structure.projection is not None) == geographic
        with rasterio.open("o/surface.tif") as image:
            assert image.crs.to_epsg() == crs


@pytest.mark.filterwarnings("ignore::bayesmr.OutsideDomainWarning")
def test_a_grid_may_lack_whole_columns_or_cover_the_globe():
    POINTS.to_crs(4326).get_coordinates().assign(v=POINTS["v"], x=lambda t: t["x"] - 109).to_csv(
        "p.csv"
    )
    for lon, lat in (
        ([-100, -99.98, -99.92], [45.16, 45.2]),
        (np.arange(-180, 181, 20), np.arange(-44.8, 90, 45)),
    ):
        pd.MultiIndex.from_product([lon, lat], names=["x", "y"]).to_frame().to_csv(
            "g.csv", index=False
        )
        run(f"fit p.csv --value v --lonlat --grid g.csv {FIXED} --out o --overwrite")
        surface = xr.load_dataset("o/surface.nc")
        assert_allclose(surface["x"], np.arange(lon[0], lon[-1] + 0.001, lon[1] - lon[0]))
        assert surface["mean"].notnull().sum() == (10 if len(lon) == 3 else 1)


@pytest.mark.parametrize("model", ["--nodes 3 --levels 1", "--dynamics ar1"])
@pytest.mark.slow
def test_each_row_and_each_layer_has_its_own_time(model):
    days = pd.date_range("2024-01-01", periods=4).strftime("%Y-%m-%d").tolist()
    sites = POINTS[:12].get_coordinates()
    table = pd.concat(sites.assign(day=day, a=RNG.normal(size=12)) for day in days[:3])
    table.assign(v=table["a"] + RNG.normal(size=36)).to_csv("p.csv", index=False)
    asked = days[1:3] if "nodes" in model else days[2:]
    axes = [asked, 5e5 + np.array([3e3, 6e3]), 5e6 + np.array([4e3, 7e3])]
    grid = pd.MultiIndex.from_product(axes, names=["day", "x", "y"]).to_frame(index=False)
    grid.assign(a=np.arange(8.0)).to_csv("g.csv", index=False)
    run(
        f"fit p.csv --value v --covariates a --time day {model} --method reml --grid g.csv "
        "--polygons s.gpkg --crs EPSG:32632 --out o",
        code=int("nodes" in model),
    )
    run(
        f"fit p.csv --value v --covariates a --time day {model} --method reml --grid g.csv --out "
        "o --overwrite"
    )
    run("predict o --at g.csv --out new.csv")
    mapped = xr.load_dataset("o/surface.nc")["mean"].transpose("time", "x", "y")
    assert mapped["time"].dt.strftime("%Y-%m-%d").values.tolist() == asked
    assert_allclose(pd.read_csv("new.csv")["mean"], mapped.values.ravel())
    grid.assign(a=0, day=days[3]).to_csv("future.csv")
    said = run("predict o --at future.csv --out f.csv", code=int("nodes" in model))
    assert ("is not one of the fit's times" if "nodes" in model else "Wrote 8 rows") in said


def test_a_vertical_axis_is_not_pooled():
    axes = {"lev": [1000, 500], "lat": np.arange(5.0), "lon": np.arange(5.0)}
    xr.Dataset({"t": (list(axes), RNG.normal(size=(2, 5, 5)))}, axes).to_netcdf("t.nc")
    assert "Choose one with --select lev=" in run(f"fit t.nc --value t {FIXED} --out o", 1)
    run(f"fit t.nc --value t --select lev=500 {FIXED} --grid-size 4 --out o")
    assert bmr.load("o/fit.nc").data.count == 25


def test_a_file_that_points_elsewhere_is_refused(tmp_path):
    (tmp_path / "v.tif").write_text(
        "<VRTDataset><SourceFilename>h.tif</SourceFilename></VRTDataset>"
    )
    link = {"type": "link", "properties": {"href": "p.prj"}}
    (tmp_path / "v.json").write_text(json.dumps({"type": "FeatureCollection", "crs": link}))
    with sqlite3.connect("s.gpkg") as base:
        base.execute("PRAGMA writable_schema = 1")
        text = "CREATE VIRTUAL TABLE t USING VirtualOGR('p.shp')"
        base.execute("INSERT INTO sqlite_master VALUES ('table', 't', 't', 0, ?)", [text])
    for words in "v.tif", "v.json", "p.shp --raster v.tif", "p.shp --mask s.gpkg":
        assert "points to other files" in run(f"fit {words} --value v {FIXED} --out o", 1)


def test_limits_and_a_missing_extra(monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 50)
    POINTS.to_file("p.geojson")
    for name in "p.shp", "p.geojson", "h.tif":
        assert "more than the limit of 50 rows" in run(f"fit {name} --value v --out o", 1)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    assert "bayesmr's extra 'gis'" in run("fit p.shp --value v --out o", 1)
    assert "exists. Give --overwrite" in run("demo --out p.prj", 1)


def test_a_console_in_a_legacy_code_page():
    command = [sys.executable, "-m", "bayesmr", "diagnose", "p.csv", "--value", "δ"]
    POINTS.get_coordinates().assign(**{"δ": POINTS["v"]}).to_csv("p.csv")
    said = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert rb"60 values of \u03b4" in said


@pytest.mark.slow
def test_the_easting_comes_first_whatever_it_is_called():
    table = pd.DataFrame({"northing": XY[:, 1], "easting": XY[:, 0], "v": POINTS["v"]})
    table.assign(x=XY[:, 1] - 48e5, y=XY[:, 0] + 15e4).to_csv("p.csv")  # as in Switzerland
    said = run(f"fit p.csv --value v --coords northing,easting --raster bare.tif {FIXED} --out o")
    assert "northing is taken as the northing" in said
    assert_allclose(bmr.load("o/fit.nc").data.covariates[:, 0], height(*XY.T))
    assert_allclose(bmr.sample_raster("h.tif", table.iloc[:, :2], crs=32632), height(*XY.T))
    for coords in "x,y", "y,x":
        run(
            f"fit p.csv --value v --coords {coords} --crs EPSG:21781 {FIXED} --grid-size 4 --out "
            "o --force"
        )
        with rasterio.open("o/surface.tif") as image:
            assert image.bounds.left > 6e5 > image.bounds.top
    with pytest.raises(ValueError, match="needs the easting first"):
        bmr.Model("v ~ field(y, x)", POINTS)


def test_a_planar_fit_keeps_its_own_order_of_a_files_axes():
    axes = {
        "lat": ("lat", np.arange(40.0, 46), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(40.0, 46), {"units": "degrees_east"}),
    }
    xr.Dataset(
        {"v": (list(axes), np.arange(6)[:, None] + 0.1 * RNG.normal(size=(6, 6)))}, axes
    ).to_netcdf("g.nc")
    run(f"fit g.nc --value v --coords lat,lon --planar {FIXED} --grid-size 4 --out o")
    run("predict o --at g.nc --out new.csv")
    assert_allclose(*pd.read_csv("new.csv")[["mean", "v"]].T.values, atol=0.3)


@pytest.mark.parametrize(
    ("crs", "inside", "outside"), [(3460, [179.9, -17], [170, -17]), (3031, [0, -89], [0, -80])]
)
def test_a_projected_polygon_may_cross_the_date_line_or_hold_a_pole(crs, inside, outside):
    square = (
        geopandas.GeoSeries([shapely.Point(inside)], crs=4326)
        .to_crs(crs)
        .buffer(2e5, cap_style="square")
    )
    square.to_file("s.gpkg", layer="far")
    frame = bmr.Lattice(
        np.add(inside, [[0, 0], [0.05, 0.5], [-1, 0.2]]), 2, 1, projection="auto"
    ).frame
    polygons = Polygons(Path("s.gpkg:far"), frame)
    assert polygons.contain(np.array([inside, outside])).tolist() == [True, False]
    assert polygons.cells(0, 100)[1].sum() == pytest.approx(400**2, rel=0.07)


def test_a_netcdf_raster_may_cross_the_prime_meridian():
    xr.DataArray(
        [[1.0, 2, 3, 4]] * 2, {"lat": [0, 1], "lon": [358, 359, 0, 1]}, name="a"
    ).to_netcdf("r.nc")
    assert_allclose(bmr.sample_raster("r.nc", [[-1, 0], [1, 0], [40, 0]], crs=4326), [2, 4, np.nan])
