"""Point patterns: they are counts in cells, whatever form the window comes in."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import bayesmr as bmr
from tests import laws
from tests.commands.test_commands import run
from tests.model.test_families import QUIET, differences

RNG, FIELD = np.random.default_rng(0), "field(x, y, stationary=True)"
FIXED = {"sigma": 0.6, "kappa": 0.8, "nu": 1.0}
WINDOW = shapely.box(0, 0, 40, 30)
CELLS = pd.DataFrame(2.5 + 5 * np.array([*np.ndindex(8, 6)]), columns=["x", "y"])
CELLS["height"] = np.sin(CELLS["y"] / 6)
POINTS = pd.DataFrame(RNG.random((500, 2)) * [40, 30], columns=["x", "y"])
POINTS = POINTS[RNG.random(500) < np.exp(np.sin(POINTS["y"] / 6) - 1 - POINTS["x"] / 40)]
COUNTS = np.histogram2d(POINTS["x"], POINTS["y"], (8, 6), [(0, 40), (0, 30)])[0].ravel()


def fitted(points=POINTS, cells=CELLS, formula=f"~ height + {FIELD}"):
    return bmr.Model(formula, points, family="points", cells=cells).fit("ml", fixed=FIXED, **QUIET)


def test_the_dense_marginal_its_gradient_and_the_intensity():
    fit, places = fitted(), CELLS[["x", "y"]].to_numpy()
    mean = np.log(25) + fit.data.design.matrix @ fit.beta

    def reference(p):
        K = fit.field.between(places, places, {name: np.array(v) for name, v in p.items()})
        return laws.laplace("poisson", COUNTS, 1, {}, mean, K)

    assert fit.loglik == pytest.approx(reference(FIXED)[0], abs=1e-6)
    found = fit.additive.changed(profile_tolerance=1e-12).at({}).gradient(np.ones(1), True)
    for name in FIXED:
        slope = differences(lambda p: reference(p)[0], FIXED, name)[0]
        assert found[name] == pytest.approx(slope, abs=1e-4)
    assert_allclose(25 * fit.predict(CELLS)["mean"], np.exp(reference(FIXED)[1]), 0.1)
    totals = [fit.total(CELLS, draws=10, **area)["mean"].item() for area in ({}, {"area": 1.0})]
    assert_allclose(totals, np.array([1, 1 / 25]) * len(POINTS), 0.02)


def test_cells_may_be_polygons_or_have_areas_or_lie_in_degrees():
    fit = fitted(formula=f"~ {FIELD}")
    assert fitted(cells=CELLS.assign(area=25), formula=f"~ {FIELD}").loglik == pytest.approx(
        fit.loglik
    )
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(POINTS["x"], POINTS["y"]), crs=3857)
    halves = gpd.GeoDataFrame(
        {"side": ["w", "e"]}, geometry=shapely.box([0, 20], 0, [20, 40], 30), crs=3857
    )
    cut = bmr.Model("~ 0 + side", points.to_crs(4326), family="points", cells=halves).fit("ml")
    counts = np.array([np.sum(POINTS["x"] > 20), np.sum(POINTS["x"] < 20)])
    assert_allclose(np.exp(cut.beta), counts / 600, 0.02)

    def degrees(table):
        return table.assign(longitude=table["x"] / 100, latitude=60 + table["y"] / 100)

    flat = bmr.Model(
        "~ 1", degrees(POINTS).iloc[:, 2:], family="points", cells=degrees(CELLS).iloc[:, 3:]
    )
    square_kilometres = 0.4 * 0.3 * 111.195**2 * np.cos(np.radians(60.15))
    assert np.exp(flat.fit("ml").beta[0]) == pytest.approx(
        len(POINTS) / square_kilometres, rel=1e-3
    )


def test_each_point_counts_at_its_own_time():
    points = POINTS.assign(year=np.where(np.arange(len(POINTS)) % 4, 2020, 2021))
    cells = pd.concat([CELLS.assign(year=year) for year in (2020, 2021)], ignore_index=True)
    fit = fitted(points, cells, f"~ C(year) + {FIELD}")
    found = fit.total(cells, by="year", draws=10)["mean"]
    assert_allclose(found, points["year"].value_counts().sort_index(), 0.03)


@pytest.mark.parametrize(
    ("points", "cells", "formula", "message"),
    [
        (pd.DataFrame({"x": [3, 55], "y": 3}), CELLS, "~ 1", "Row 1, x: 55 is outside the window"),
        (POINTS, CELLS, "z ~ 1", "write the formula like '~"),
        (POINTS, None, "~ 1", "points and cells= go together"),
        (POINTS, CELLS + RNG.random(CELLS.shape), "~ 1", "need a column area"),
        (POINTS, pd.concat([CELLS] * 2), "~ 1", "several rows at one place"),
    ],
)
def test_bad_input(points, cells, formula, message):
    with pytest.raises(ValueError, match=message):
        bmr.Model(formula, points, family="points", cells=cells)


@pytest.mark.slow
def test_the_command_takes_a_grid_or_a_window(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bayesmr.cli.patterns._CELLS", 200)
    POINTS.to_csv("points.csv")
    CELLS.to_csv("cells.csv")
    gpd.GeoSeries([WINDOW], crs=28992).to_file("window.gpkg")
    common = "fit points.csv --family points --method ml --fix sigma=0.6 --fix kappa=0.8 --fix nu=1"
    run(f"{common} --formula '~ height + {FIELD}' --grid cells.csv --out o")
    assert bmr.load("o/fit.nc").loglik == pytest.approx(fitted().loglik)
    run("report o --overwrite")
    run(
        f"{common} --formula '~ {FIELD}' --mask window.gpkg --crs EPSG:28992 --grid-size 20 --out p"
    )
    with xr.open_dataset("p/surface.nc") as surface:
        assert surface["mean"].mean() * WINDOW.area == pytest.approx(len(POINTS), rel=0.05)
