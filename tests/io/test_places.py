"""A place is where its file says."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import bayesmr as bmr
from bayesmr.geometry.systems import north_first
from bayesmr.io.options import ReadOptions
from bayesmr.io.tables import Table
from tests.commands.test_same_map import ROTATED, moved
from tests.io.test_conventions import netcdf

CELLS = np.arange(9.0).reshape(3, 3)
UTM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_northing": 0.0,
}
EAST, NORTH = np.array([4e5, 5e5, 6e5]), np.array([5e6, 5.1e6, 5.2e6])
LAST = moved(np.array([[6e5, 5.2e6]]), 32632, 4326)


def grid(tmp_path, x, y, told, mapping, link="crs", names="xy"):
    variables = {n: ([n], values, own) for n, values, own in zip(names, (x, y), told, strict=True)}
    variables["v"] = list(names)[::-1], CELLS, {"grid_mapping": link}
    return netcdf(tmp_path / "r.nc", variables | {"crs": ((), 0, mapping)})


def in_units(units):
    return [{"standard_name": f"projection_{a}_coordinate", "units": units} for a in "xy"]


@pytest.mark.parametrize(
    ("units", "metres"),
    [
        ("Meters", 1),
        ("km", 1e3),
        ("100 km", 1e5),
        ("feet", 0.3048),
        ("US_survey_foot", 1200 / 3937),
    ],
)
@pytest.mark.parametrize("defined", [False, True])
def test_axes_and_the_false_origin_are_in_the_files_unit(units, metres, defined, tmp_path):
    mapping = pyproj.CRS(32632).to_cf() if defined else UTM | {"false_easting": 5e5 / metres}
    path = grid(tmp_path, EAST / metres, NORTH / metres, in_units(units), mapping)
    assert bmr.sample_raster(path, LAST, crs=4326) == 8
    table = bmr.read_table(path, ["x", "y", "v"])
    assert_allclose(moved(table.values[-1:, :2], table.attrs["crs"], 4326), LAST, atol=1e-7)


@pytest.mark.parametrize(
    ("told", "mapping", "link"),
    [
        ([{}, {}], pyproj.CRS(32632).to_cf(), "crs"),
        (in_units("m"), pyproj.CRS(32632).to_cf(), "other: lat lon crs: x y"),
        (in_units("m"), {"epsg_code": "EPSG:32632"}, "crs"),
    ],
)
def test_a_stated_system_is_used_however_it_is_linked(told, mapping, link, tmp_path):
    assert bmr.sample_raster(grid(tmp_path, EAST, NORTH, told, mapping, link), LAST, crs=4326) == 8


@pytest.mark.parametrize(
    ("units", "mapping", "cause"),
    [
        ("cubits", UTM, "'cubits', which is no known unit"),
        ("rad", UTM, "'rad', which is no known unit"),
        ("m", {"grid_mapping_name": "dymaxion"}, "dymaxion"),
    ],
)
def test_a_system_that_cannot_be_read_is_not_guessed(units, mapping, cause, tmp_path):
    path = grid(tmp_path, EAST, NORTH, in_units(units), mapping)
    with pytest.raises(ValueError, match=cause):
        bmr.sample_raster(path, LAST, crs=4326)
    with pytest.warns(UserWarning, match=cause):
        assert "crs" not in bmr.read_table(path, ["x", "y", "v"]).attrs


def test_a_geostationary_grid_is_in_angles(tmp_path):
    crs = pyproj.CRS("+proj=geos +h=35785831 +lon_0=0 +sweep=y +datum=WGS84")
    x, y = np.array([0.01, 0.02, 0.03]), np.array([0.12, 0.11, 0.1])
    corner = moved(35785831 * np.array([[0.03, 0.12]]), crs, 4326)
    path = grid(tmp_path, x, y, in_units("radians"), crs.to_cf())
    assert bmr.sample_raster(path, corner, crs=4326) == 2


@pytest.mark.parametrize("names", [("rlon", "rlat"), ("lon", "lat")])
@pytest.mark.parametrize(
    "told", [[{}, {}], [{"units": "degrees_east"}, {"units": "degrees_north"}]]
)
def test_a_rotated_grid_gives_true_degrees(names, told, tmp_path):
    path = grid(tmp_path, [-1.0, 0, 1], [-1.0, 0, 1], told, ROTATED, names=names)
    assert bmr.sample_raster(path, [[18, 51.75]], crs=4326) == 7
    assert_allclose(bmr.read_table(path, ["lon", "lat", "v"]).values[7], [18, 51.75, 7])
    assert not Table(path, ["v"], ReadOptions()).pooled(["lon", "lat"])


def test_longitudes_in_radians(tmp_path):
    told = [{"standard_name": name, "units": "radian"} for name in ("longitude", "latitude")]
    path = grid(tmp_path, np.radians([5, 6, 7]), np.radians([50, 51, 52]), told, {}, "", ("a", "b"))
    assert bmr.sample_raster(path, [[7, 50]], crs=4326) == 2
    assert_allclose(bmr.read_table(path, ["lon", "lat", "v"]).values[2], [7, 50, 2])


@pytest.mark.parametrize(
    ("point", "crs", "northing"),
    [
        ([720e3, 330e3], 27700, False),  # at sea, and on land if exchanged
        ([331e3, 180e3], 28992, True),  # in Luxembourg
        ([5.3e6, 4.5e5], 32632, True),
        ([2e5, 6.5e5], 21781, True),
        ([6.5e5, 2e5], 21781, False),
    ],
)
def test_x_is_the_northing_only_where_it_must_be(point, crs, northing):
    assert north_first("xy", np.array([point]), crs) == northing
    assert north_first("yx", np.array([point[::-1]]), crs) != northing


def test_an_exchange_or_an_unused_system_is_told(tmp_path):
    path = grid(tmp_path, EAST, NORTH, in_units("m"), pyproj.CRS(32632).to_cf())
    with pytest.warns(UserWarning, match="x is taken as the northing"):
        assert bmr.sample_raster(path, pd.DataFrame({"x": [5.2e6], "y": [6e5]}), crs=32632) == 8
    points = geopandas.GeoSeries(shapely.points(LAST), crs=4326)
    with pytest.warns(UserWarning, match="are in WGS 84, so crs is not used"):
        assert bmr.sample_raster(path, points, crs=32632) == 8
    assert bmr.sample_raster(path, pd.DataFrame(LAST, columns=["lon", "lat"]), crs=32632) == 8


@pytest.mark.parametrize(
    ("system", "names", "crs", "expected"),
    [
        (4230, ["lon", "lat"], None, 4230),
        (4230, ["lon", "lat"], 32632, 4230),
        (4807, ["lon", "lat"], None, 4326),
        (31467, ["east", "north"], None, 31467),
        (31467, ["east", "north"], 32632, 32632),
    ],
)
@pytest.mark.parametrize("repeated", [False, True])
def test_a_geodataframe_keeps_its_system(system, names, crs, expected, repeated):
    rng = np.random.default_rng(0)
    points = geopandas.GeoDataFrame(
        {"v": rng.normal(size=20)},
        geometry=shapely.points([9, 48] + 0.05 * rng.random((20, 2))),
        crs=4326,
    )

    def table(own):
        found = points.to_crs(own)
        written = found.get_coordinates().round(6 if found.crs.is_geographic else 0)
        return (
            found.assign(**dict(zip(names, written.values.T, strict=True))) if repeated else found
        )

    formula = f"v ~ {names[0]} + field({', '.join(names)}, stationary=True)"
    with warnings.catch_warnings(action="ignore"):
        fit = bmr.Model(formula, table(system), crs=crs).fit("ml", progressbar=False)
    assert pyproj.CRS(fit.structure.frame.user_crs).to_epsg() == expected
    where = points.to_crs(expected).get_coordinates().values
    for own in system, 4326 if names[0] == "lon" else 25832:
        found = fit.predict(table(own))
        assert_allclose(found["mean"], fit.predict(where)["mean"], atol=0.01)


def tiff(path, bands, names=None, **profile):
    profile = {"crs": 32632, "transform": rasterio.Affine(1, 0, 10, 0, -1, 20)} | profile
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", "GTiff", 2, 1, len(bands), dtype="int16", **profile) as file,
    ):
        file.write(np.int16(bands)[:, None])
        file.descriptions = names or [None] * len(bands)
    return path


def test_every_band_can_be_read(tmp_path):
    path = tiff(tmp_path / "r.tif", [[1, 2], [3, 4], [5, 6]], ["a", "A", "x"])
    found = bmr.read_table(path, ["a_1", "A_2", "x", "geometry_x", "y"])
    assert_array_equal(found, [[1, 3, 5, 10.5, 19.5], [2, 4, 6, 11.5, 19.5]])
    assert bmr.sample_raster(path, [[11.5, 19.5]], crs=32632, name="A_2") == 4


def test_the_files_beside_a_geotiff_are_read_as_gdal_reads_them(tmp_path):
    path = tiff(tmp_path / "r.tif", [[1, 2], [3, 4]], crs=None, transform=None)
    with pytest.raises(ValueError, match="does not say where it lies"):
        bmr.read_table(path, ["x"])
    path.with_suffix(".tfw").write_text("2\n0.5\n0.25\n-2\n100\n200\n")
    (tmp_path / "r.tif.aux.xml").write_text(
        f'<PAMDataset><SRS>{pyproj.CRS(28992).to_wkt()}</SRS><PAMRasterBand band="2">'
        "<Description>depth</Description><NoDataValue>3</NoDataValue><Scale>0.5</Scale>"
        "</PAMRasterBand></PAMDataset>"
    )
    found = bmr.read_table(path, ["x", "y", "band1", "depth"])
    with rasterio.open(path) as file:
        assert_allclose(found[["x", "y"]].T, file.xy([0, 0], [0, 1]))
        assert_array_equal(found["depth"], (file.read(2, masked=True)[0] * 0.5).filled(np.nan))
    assert pyproj.CRS(found.attrs["crs"]).to_epsg() == 28992


def test_a_mask_beside_a_geotiff_counts_unless_it_points_elsewhere(tmp_path):
    path = tiff(tmp_path / "r.tif", [[1, 2]])
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"), rasterio.open(path, "r+") as file:
        file.write_mask(np.array([[False, True]]))
    assert_array_equal(bmr.read_table(path, ["r"])["r"], [np.nan, 2])
    (tmp_path / "r.tif.msk").write_text("<VRTDataset><SourceFilename>r.tif</SourceFilename>")
    with pytest.raises(ValueError, match=r"r\.tif\.msk is not a complete GeoTIFF"):
        bmr.read_table(path, ["r"])
