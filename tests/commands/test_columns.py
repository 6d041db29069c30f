"""What reaches the model from a file's columns, in a fit and in a prediction."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.cli.survey import Survey
from bayesmr.inputs.formula import Formula
from tests.commands.test_commands import run
from tests.commands.test_gis import FIXED, POINTS, SQUARES, XY

RNG = np.random.default_rng(0)
GROUP = np.arange(60) % 3
TABLE = pd.DataFrame(XY, columns=["x", "y"]).assign(v=5 * GROUP + 0.1 * RNG.normal(size=60))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def surveyed(path, formula):
    unset = dict.fromkeys(
        ["coords", "factors", "covariates", "value", "raster", "time", "crs", "lonlat", "log"]
    )
    return Survey(SimpleNamespace(file=path, **unset), Formula(formula)).table


@pytest.mark.parametrize("term", ["C(id)", "(1 | id)"])
@pytest.mark.parametrize("ids", [2**62 + GROUP, np.array(["7", "07", "007"])[GROUP]])
@pytest.mark.slow
def test_classes_match_between_formats(term, ids):
    TABLE.assign(id=ids).to_parquet("p.parquet")
    TABLE.assign(id=ids)[1:3].to_csv("new.csv")
    run(f"fit p.parquet --formula 'v ~ {term}' --method ml --out o")
    run("predict o --at new.csv --out found.csv")
    found = pd.read_csv("found.csv", dtype={"id": str})
    assert_allclose(found["mean"], [5, 10], atol=0.1)
    assert found["id"].tolist() == list(map(str, ids[1:3]))


def test_dates_and_seasons_reach_the_model_as_they_are(tmp_path):
    days = pd.Timestamp("2021-03-13") + pd.to_timedelta(GROUP, "D")
    seasons = np.array(["2009-10", "2010-11", "2011-12"])[GROUP]
    TABLE.assign(day=days.strftime("%d/%m/%Y"), season=seasons).to_csv("p.csv")
    found = surveyed(tmp_path / "p.csv", "v ~ day + field(x, y, time=season, dynamics='iid')")
    assert found["day"].dtype.kind == "M"
    assert found["day"].tolist() == days.tolist()
    assert found["season"].tolist() == seasons.tolist()
    assert surveyed(tmp_path / "p.csv", "v ~ C(day)")["day"].iloc[0] == "13/03/2021"


def test_a_replicates_name_is_no_date_when_it_comes_alone():
    names = ["2010-07", "spring"]
    pd.concat(TABLE.assign(t=name, v=TABLE["v"] + i) for i, name in enumerate(names)).to_csv(
        "p.csv"
    )
    TABLE[:2].assign(t=names[0]).to_csv("new.csv")
    run(f"fit p.csv --value v --time t {FIXED} --grid-size 4 --out o")
    run("predict o --at new.csv --out found.csv")
    expected = bmr.load("o/fit.nc").predict(XY[:2])["mean"][0]
    assert_allclose(pd.read_csv("found.csv")["mean"], expected)


def test_columns_that_repeat_the_geometry_have_its_system():
    POINTS.assign(east=XY[:, 0].round(), north=XY[:, 1].round(), x=1.0 * GROUP).to_file("p.gpkg")
    run(f"fit p.gpkg --value v --coords north,east {FIXED} --grid-size 4 --out o")
    with rasterio.open("o/surface.tif") as image:
        assert image.crs.to_epsg() == 32632
        assert image.bounds.left < 1e6 < image.bounds.top
    said = run("diagnose p.gpkg --value v --coords x,y")
    assert "x and y are not the file's own points, which are geometry_x and y" in said


@pytest.mark.slow
def test_cells_and_polygons_with_no_value_are_left_empty():
    TABLE.to_csv("p.csv")
    POINTS[:3].set_geometry([SQUARES[0], None, SQUARES[1]], crs=32632).to_file("s.shp")
    cover = 1 + np.indices((20, 20)).sum(axis=0) % 2
    cover[:, 8:12] = 0
    transform = rasterio.Affine(500, 0, 5e5, 0, -500, 5.01e6)
    with rasterio.open("c.tif", "w", "GTiff", 20, 20, 1, 32632, transform, "int64", 0) as file:
        file.write(np.where(cover, 2**60 + cover, 0), 1)
    run(
        "fit p.csv --formula 'v ~ C(c) + field(x, y, stationary=True)' --raster c.tif --crs "
        "EPSG:32632 --polygons s.shp --exceed 5 --method ml --grid-size 12 --out o"
    )
    assert bmr.load("o/fit.nc").data.table["c"].nunique() == 2
    with rasterio.open("o/surface.tif") as image:
        assert np.isnan(image.read(1)[:, image.width // 2]).all()
        assert np.isfinite(image.read(1)[:, -1]).all()
    assert pd.read_csv("o/polygons.csv")["mean"].isna().tolist() == [False, True, False]
