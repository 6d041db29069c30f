"""The same points and raster give the same map, however their files describe them."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import bayesmr as bmr
from tests.commands.test_commands import run

UTM, CORNER, SIDE = "EPSG:32632", np.array([4.5e5, 5.3e6]), 4000.0
PLAIN = "+proj=utm +zone=32 +datum=WGS84"
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
SYSTEMS = [
    UTM,
    f"{PLAIN} +units=km",
    f"{PLAIN} +units=us-ft",
    "+proj=tmerc +lon_0=9 +axis=wsu +datum=WGS84",  # westings and southings
    "EPSG:31467",  # the northing first, on another datum
    "EPSG:4326",
    "EPSG:4230",  # degrees on another datum
    "EPSG:4807",  # grads from Paris
    "+proj=eqearth +lon_0=9 +datum=WGS84",  # which a GeoTIFF's keys cannot hold
]
POINT_FILES = ["csv", "shp", "gpkg", "parquet", "nc"]
RASTER_FILES = ["tif", "tif from the south", "world file", "nc", "nc turned", "nc in km", "rotated"]


def moved(points, source, target):
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*points.T))


def height(points):
    """Level in each square kilometre, so that any finer raster holds it exactly."""
    column, row = np.floor((points - CORNER) / 1000).T
    return (3 * column + 5 * row) % 7 * 0.9


def clear_of_steps(points):
    return (np.abs((points - CORNER) % 1000 - 500) < 440).all(axis=1)


RNG = np.random.default_rng(0)
POINTS = CORNER + SIDE * RNG.random((110, 2))
POINTS = POINTS[clear_of_steps(POINTS)]
VALUES = np.sin((POINTS - CORNER) / 800).sum(axis=1) + height(POINTS) / 2
VALUES += 0.02 * RNG.normal(size=len(POINTS))


@pytest.fixture(scope="module")
def reference():
    table = pd.DataFrame(POINTS, columns=["x", "y"]).assign(v=VALUES, h=height(POINTS))
    model = bmr.Model("I(v) ~ h + field(x, y, stationary=True)", table)
    return model.fit("ml", progressbar=False, random_seed=0)


def cf_axes(crs):
    if crs.is_geographic:
        return [{"units": "degrees_east"}, {"units": "degrees_north"}]
    units = f"{crs.axis_info[0].unit_conversion_factor!r} m"
    return [{"standard_name": f"projection_{a}_coordinate", "units": units} for a in "xy"]


def write_points(kind, system, rng):
    """Returns the words of the command that name them, and their columns."""
    crs, order = pyproj.CRS(system), rng.permutation(len(POINTS))
    points, values = moved(POINTS, UTM, crs)[order], VALUES[order]
    names = ["longitude", "latitude"] if crs.is_geographic else ["x", "y"]
    if kind == "csv" and system != "EPSG:4807":  # a plain table must be in the usual degrees
        table = pd.DataFrame(points, columns=names).assign(v=values)
        table.iloc[:, ::-1].to_csv("p.csv", index=False)
        return f"p.csv --crs '{system}'", names
    if kind == "nc":
        parts = zip(names, points.T, cf_axes(crs), strict=True)
        variables = {name: ("station", column, told) for name, column, told in parts}
        variables["v"] = "station", values, {"grid_mapping": "crs"}
        xr.Dataset(variables | {"crs": ((), 0, crs.to_cf())}).to_netcdf("p.nc")
        return "p.nc", names
    name = "p.gpkg" if kind == "csv" or (kind == "shp" and "wsu" in system) else f"p.{kind}"
    name = "p.parquet" if "eqearth" in system else name  # pyogrio cannot write it
    table = geopandas.GeoDataFrame({"v": values}, geometry=shapely.points(points), crs=crs)
    table.to_parquet(name) if name == "p.parquet" else table.to_file(name)
    return name, names


def write_raster(kind, system):
    crs = pyproj.CRS.from_cf(ROTATED) if kind == "rotated" else pyproj.CRS(system)
    corners = moved(CORNER + SIDE * (1.6 * np.indices((2, 2)).reshape(2, -1).T - 0.3), UTM, crs)
    x, y = np.linspace(corners.min(axis=0), corners.max(axis=0), 200).T
    cells = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    heights = height(moved(cells, crs, UTM)).reshape(y.size, x.size)
    if kind.startswith(("nc", "rotated")):
        axes = cf_axes(crs)
        if kind == "rotated":
            axes = [{"standard_name": f"grid_{name}"} for name in ("longitude", "latitude")]
        elif kind == "nc in km" and crs.is_projected:
            x, y = np.array([x, y]) * crs.axis_info[0].unit_conversion_factor / 1000
            axes = [told | {"units": "kilometers"} for told in axes]
        found = xr.Dataset(
            {"h": (("b", "a"), heights, {"grid_mapping": "crs"})},
            {"a": ("a", x, axes[0]), "b": ("b", y, axes[1])},
        ).assign(crs=((), 0, ROTATED if kind == "rotated" else crs.to_cf()))
        if kind == "nc turned":
            found = found.transpose().isel(b=slice(None, None, -1))
        found.to_netcdf("h.nc")
        return "h.nc"
    if kind != "tif from the south":
        y, heights = y[::-1], heights[::-1]
    dx, dy = x[1] - x[0], y[1] - y[0]
    transform = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
    options = {"PROFILE": "BASELINE", "TFW": "YES"} if kind == "world file" else {}
    with rasterio.open(
        "h.tif", "w", "GTiff", x.size, y.size, 1, crs.to_wkt(), transform, "float32", **options
    ) as file:
        file.write(heights, 1)
    return "h.tif"


@pytest.mark.parametrize("seed", range(2 * len(SYSTEMS)))
def test_the_map_is_the_same_as_rasterio_reads_it(seed, reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bmr.Fit, "report", lambda *_, **__: None)
    rng, system = np.random.default_rng(seed), SYSTEMS[seed % len(SYSTEMS)]
    points, names = write_points(POINT_FILES[seed % len(POINT_FILES)], system, rng)
    raster = write_raster(RASTER_FILES[seed % len(RASTER_FILES)], str(rng.choice(SYSTEMS)))
    formula = f"I(v) ~ h + field({', '.join(names)}, stationary=True)"
    run(
        f"fit {points} --formula '{formula}' --raster h={raster} --method ml --grid-size 14 --out o"
    )
    for name in "o/surface.tif", "NETCDF:o/surface.nc:mean":
        with rasterio.open(name) as image:
            centres = np.column_stack(image.xy(*np.indices(image.shape).reshape(2, -1)))
            cells, mapped = moved(centres, image.crs.to_wkt(), UTM), image.read(1).ravel()
        kept = clear_of_steps(cells) & (np.abs(cells - CORNER - SIDE / 2) < 1700).all(axis=1)
        assert kept.sum() > 40, name
        expected = reference.predict(cells[kept], {"h": height(cells[kept])})["mean"]
        # A shift of 50 m would make 0.06. Each projection distorts distances in its own way.
        assert_allclose(mapped[kept], expected, atol=0.03)
