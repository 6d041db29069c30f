"""Every layer, key and edit of a file is read, and every label keeps its identity."""

import json
import sqlite3
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from numpy.testing import assert_array_equal

import bayesmr as bmr
from bayesmr.io.options import ReadOptions
from bayesmr.io.polygons import Polygons
from bayesmr.io.tables import Table, write_csv
from tests.io.test_conventions import netcdf, text, workbook

POINTS = geopandas.GeoDataFrame(
    {"v": [1.0, 2, 3]}, geometry=shapely.points([[5, 50], [6, 51], [7, 52]]), crs=4326
)
IDS = [2**60 + 1, None, 2**60 + 2]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(name, column="v", **options):
    return bmr.read_table(name, [column], **options)[column].tolist()


def classes(path, column):
    found = Table(Path(path), [column], ReadOptions()).values([column], [column])[column]
    return [None if pd.isna(cell) else cell for cell in found]


def collection(features, **more):
    point = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [5, 50]}}
    document = {"type": "FeatureCollection", "features": [point | f for f in features], **more}
    Path("p.geojson").write_text(json.dumps(document))
    return "p.geojson"


@pytest.mark.parametrize("kind", ["csv", "parquet", "gpkg", "shp", "geojson", "xlsx", "nc"])
def test_long_identifiers_stay_apart(kind, tmp_path):
    path, table = Path(f"p.{kind}"), POINTS.assign(id=pd.array(IDS, "Int64"))
    if kind == "csv":
        table.to_csv(path)
    elif kind == "parquet":
        table.to_parquet(path)
    elif kind == "gpkg":
        table.to_file(path)
    elif kind == "shp":  # a field of numbers, 19 digits wide
        POINTS.assign(id=[str(i or "") for i in IDS]).to_file(path, RESIZE="YES")
        content = path.with_suffix(".dbf").read_bytes()
        path.with_suffix(".dbf").write_bytes(
            content.replace(b"id" + 9 * b"\0" + b"C", b"id" + 9 * b"\0" + b"N")
        )
    elif kind == "geojson":
        collection([{"properties": {"id": i}} for i in IDS])
    elif kind == "xlsx":
        edits = [(f"<v>{short}</v>", f"<v>{i}</v>") for short, i in ((71, IDS[0]), (72, IDS[2]))]
        path = workbook(tmp_path, [["v", "id"], [1, 71], [2, None], [3, 72]], *edits)
    else:
        netcdf(path, {"id": ("n", np.int64([i or -1 for i in IDS]), {"missing_value": -1})})
    assert classes(path, "id") == [i and str(i) for i in IDS]
    write_csv(Table(path, ["id"], ReadOptions()).cells, Path("copy.csv"))
    assert classes("copy.csv", "id")[:: 2 if kind != "nc" else 1] == [str(i) for i in IDS[::2]]


def test_codes_keep_their_zeros_and_lost_digits_are_told(tmp_path):
    path = text(tmp_path, "v,id\n1,007\n2,7\n3,07\n")
    assert classes(path, "id") == ["007", "7", "07"]
    (table := Table(path, ["id"], ReadOptions())).values(["id"], either=["id"])
    assert "007 looks like a code" in table.notes[0]
    pd.DataFrame({"id": [2.0**60, 1.0]}).to_parquet("p.parquet")
    with pytest.warns(UserWarning, match="some classes may have merged"):
        classes("p.parquet", "id")


@pytest.mark.parametrize("labels", [["2009-10", "2010-11"], [str(i) for i in IDS[::2]]])
def test_times_that_are_names_stay_text(labels, tmp_path):
    path = text(tmp_path, "v,t\n" + "".join(f"1,{label}\n" for label in labels))
    assert bmr.read_table(path, ["v"], time="t")["t"].tolist() == labels


@pytest.mark.parametrize(
    "form",
    ["Mon {}/{}/2021", "Monday, {}.{}.2021 08:15", "8:15 AM {}-{}-21", "08:15:00 {} {} 2021"],
)
def test_the_day_may_come_first_after_other_words(form, tmp_path):
    def read(*pairs, **options):
        path = text(tmp_path, "v;t\n" + "".join(f"1;{form.format(*pair)}\n" for pair in pairs))
        return str(bmr.read_table(path, ["v"], time="t", **options)["t"].iloc[0].date())

    assert read(("01", "03"), day_first=True) == "2021-03-01"
    assert read(("01", "03"), day_first=False) == "2021-01-03"
    assert read(("01", "03"), ("15", "03")) == "2021-03-01"
    with pytest.raises(ValueError, match="may have the day or the month first"):
        read(("01", "03"))


@pytest.mark.parametrize(
    ("cell", "dated"),
    [("2021-03-01", True), ("1 March 2021", True), ("01/03/21", True), ("1.3.2021", True)]
    + [(cell, False) for cell in ("20210301", "2011-2012", "1.234,5", "1.2.10", "A-1-B", "May")],
)
def test_a_column_of_dates_is_known(cell, dated, tmp_path):
    table = Table(text(tmp_path, f"v;t\n1;{cell}\n2;{cell}\n"), ["t"], ReadOptions())
    assert table.holds_dates("t") == dated


def test_a_features_key_is_a_column():
    POINTS.assign(site=[30, 10, 20]).to_file("p.gpkg", FID="site")
    assert_array_equal(bmr.read_table("p.gpkg", ["site", "v"]), [[10, 2], [20, 3], [30, 1]])
    assert classes(collection([{"id": "a"}, {}]), "id") == ["a", None]
    path = collection([{"id": 4, "properties": {"id": 9}}])
    assert (values(path, "id"), values(path, "feature_id")) == ([9], [4])


def test_an_early_geojson_names_its_system_by_a_code():
    path = collection([{"id": 1}], crs={"type": "EPSG", "properties": {"code": 28992}})
    assert bmr.read_table(path, ["x"]).attrs["crs"] == "EPSG:28992"


@pytest.mark.filterwarnings("ignore:The layer")
def test_any_layer_of_a_geopackage_is_read():
    POINTS.to_file("p.gpkg", layer='using "wells" (old)')
    pyogrio.write_dataframe(pd.DataFrame({"v": [8.0]}), "p.gpkg", layer="visits")
    with closing(sqlite3.connect("p.gpkg")) as base:
        base.execute("CREATE VIRTUAL TABLE words USING fts5(name)")
    assert (values("p.gpkg"), values("p.gpkg", sheet="visits")) == ([1, 2, 3], [8])


@pytest.mark.parametrize("name", ["t", '"t USING rtree("', "t /* USING rtree( */"])
def test_a_virtual_table_that_may_be_another_file_is_refused(name):
    POINTS.to_file("p.gpkg")
    with closing(sqlite3.connect("p.gpkg")) as base, base:
        base.execute("PRAGMA writable_schema = 1")
        own = name.strip('"').partition(" /")[0]
        sql = f"CREATE VIRTUAL TABLE {name} USING VirtualOGR('p.shp')"
        base.execute("INSERT INTO sqlite_master VALUES ('table', ?, ?, 0, ?)", [own, own, sql])
    with pytest.raises(ValueError, match="points to other files"):
        values("p.gpkg")


def test_saved_edits_are_read_and_unsaved_ones_are_not():
    POINTS.to_file("p.gpkg", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect("p.gpkg")) as editor:
        editor.execute("PRAGMA journal_mode = WAL")
        with editor:
            editor.execute("DELETE FROM p WHERE v = 2")
        editor.execute("DELETE FROM p")
        assert values("p.gpkg") == [1, 3]


def test_layers_of_one_name_are_chosen_by_their_folders():
    with zipfile.ZipFile("p.zip", "w") as archive:
        for folder, crs in ("old", 4326), ("new", None):
            with warnings.catch_warnings(action="ignore"):
                table = POINTS.assign(v=len(archive.namelist()))
                table.set_crs(crs, allow_override=True).to_file(f"{folder}.shp")
            for part in Path().glob(f"{folder}.*"):
                archive.write(part, f"{folder}/sites{part.suffix}")
    with pytest.raises(ValueError, match=r"\['old/sites', 'new/sites'\]"):
        values("p.zip")
    assert values("p.zip", sheet="old/sites") == [0, 0, 0]
    assert "crs" not in bmr.read_table("p.zip", ["v"], sheet="new/sites").attrs


def test_a_shapefiles_parts_may_differ_in_case():
    POINTS.to_file("sites.shp")
    Path("sites.dbf").rename("SITES.DBF")
    Path("sites.prj").rename("Sites.prj")
    assert values("sites.shp", "longitude") == [5, 6, 7]


def test_rows_with_no_shape_keep_their_place_among_polygons():
    box = shapely.box(0, 0, 2, 2)
    mixed = shapely.GeometryCollection([box, shapely.box(1, 0, 3, 2), shapely.Point(9, 9)])
    geopandas.GeoSeries([None, mixed, shapely.Polygon(), box], crs=32632).to_file("s.gpkg")
    frame = bmr.Lattice(
        geopandas.GeoSeries(shapely.points([[0, 0], [3, 2]]), crs=25832), 2, 1
    ).frame
    polygons = Polygons(Path("s.gpkg"), frame)
    areas = [polygons.cells(i, 50)[1].sum() for i in range(4)]
    assert areas == pytest.approx([0, 6, 0, 4], abs=0.01)
    assert polygons.contain(np.array([[2.5, 1], [9, 9]])).tolist() == [True, False]
    assert "no shape in 2 of its rows" in polygons.notes[0]


def test_a_valid_range_of_floats(tmp_path):
    def read(stored, **told):
        return values(netcdf(tmp_path / "a.nc", {"v": ("n", stored, told)}))

    packed = read(np.int16([100, 9000]), scale_factor=0.01, valid_range=[5000.0, 30000.0])
    assert_array_equal(packed, [np.nan, 90])
    unsigned = read(np.int8([-127, -1]), scale_factor=2.0, _Unsigned="true", valid_max=500.0)
    assert_array_equal(unsigned, [258, np.nan])
    with pytest.warns(UserWarning, match="may be of its packed or of its unpacked values"):
        read(np.int16([100, 20000]), scale_factor=1e-4, valid_range=[0.0, 10000.0])
