import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app
from tests.simulated import simulated

pytestmark = pytest.mark.filterwarnings("default::bayesmr.ConvergenceWarning")

EVIL = "<script>alert(1)</script>"
RAIN = bmr.datasets.rainfall()[::20].rename(columns={"precip": EVIL, "elevation": "=SUM(A1)"})
RAIN.iloc[2, 5] = np.nan
QUICK = "--method ml --nodes 4 --levels 2 --grid-size 12"


def run(words, code=0):
    result = CliRunner().invoke(app, shlex.split(words), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("rain")
    RAIN.to_csv(path / "rain.csv", index=False, sep=";", decimal=",")
    words = f"fit {path}/rain.csv --value '{EVIL}' --covariates '=SUM(A1)' --log {QUICK}"
    (path / "said.txt").write_text(run(f"{words} --validate blocks --folds 2 --out {path}/out"))
    return path


@pytest.fixture
def unreported(monkeypatch):
    """Drawing the report takes most of a small run."""
    monkeypatch.setattr(bmr.Fit, "report", lambda *_, **__: None)


def test_fit_writes_what_python_would_give(folder):
    rows = RAIN.dropna()
    X = rows[["longitude", "latitude"]]
    lattice = bmr.Lattice(X, 4, 2, projection="auto")
    fit = bmr.fit(lattice, X, np.log(rows[EVIL]), covariates=rows[["=SUM(A1)"]], method="ml")
    summary = json.loads((folder / "out/summary.json").read_text())
    assert (summary["n"], summary["rows_dropped"]) == (85, 1)
    assert summary["loglik"] == pytest.approx(fit.loglik)
    assert summary["params"]["sigma"] == pytest.approx(fit.params["sigma"])
    with xr.open_dataset(folder / "out/surface.nc") as surface:
        np.testing.assert_allclose(surface["exp_median"], np.exp(fit.surface(12)["mean"]))
    page = (folder / "out/report.html").read_text()
    assert "<script" not in page
    for text in "1 of 86 rows were dropped", "held at their means", "by spatial blocks":
        assert text in page
        assert text in (folder / "said.txt").read_text()


def test_a_new_process_predicts_the_same_and_writes_text_as_text(folder):
    at = RAIN[:4].assign(mean="=1+1").rename(columns={"longitude": "LON", "latitude": "LAT"})
    at.iloc[1, 4] = np.nan
    at.to_csv(folder / "at.csv", index=False)
    words = f"-m bayesmr predict {folder}/out --at {folder}/at.csv --out {folder}/p.csv"
    done = subprocess.run([sys.executable, *shlex.split(words)], capture_output=True, text=True)
    assert "1 rows, from row 3, lack a value" in done.stdout, done.stderr
    table, rows = pd.read_csv(folder / "p.csv"), at.iloc[[0, 2, 3]]
    expected = bmr.load(folder / "out/fit.nc").predict(rows[["LON", "LAT"]], rows[["=SUM(A1)"]])
    np.testing.assert_allclose(table["sd_obs"][[0, 2, 3]], expected["sd_obs"], rtol=1e-12)
    assert np.isnan(table["mean"][1])
    assert table["mean_input"][0] == "'=1+1"
    assert "'=SUM(A1)" in table


def test_the_recorded_command_repeats_the_fit(folder, unreported):
    summary = json.loads((folder / "out/summary.json").read_text())
    run(summary["command"].removeprefix("bayesmr ") + f" --out {folder}/again")
    assert json.loads((folder / "again/summary.json").read_text())["table"] == summary["table"]


def test_compare_allows_for_the_logarithm(folder, unreported):
    run(f"fit {folder}/rain.csv --value '{EVIL}' --model taper --method reml --out {folder}/t")
    said = run(f"compare {folder}/t {folder}/out/fit.nc")
    loo = bmr.load(folder / "out/fit.nc").leave_one_out()
    assert f"{float((loo['log_density'] - loo['observed']).sum()):.1f}" in said
    assert "Taper" in said


def test_report_takes_a_grid_of_covariates(folder):
    axes = {"latitude": [35.0, 40, 45], "longitude": [-100.0, -95, -90]}
    heights = np.where(np.eye(3), np.nan, 100.0)
    xr.Dataset({"=SUM(A1)": (list(axes), heights)}, axes).to_dataframe().to_csv(folder / "grid.csv")
    assert "--overwrite" in run(f"report {folder}/out", 1)
    run(f"report {folder}/out --grid {folder}/grid.csv --out {folder}/r.html")
    assert "held at their means" not in (page := (folder / "r.html").read_text())
    assert "by spatial blocks" in page


@pytest.mark.parametrize(
    "model", ["wavelet --method em --shape 8", "lattice --method ml --nodes 3 --levels 1"]
)
@pytest.mark.slow
def test_a_long_table_in_any_order(model, tmp_path, unreported):
    ozone = bmr.datasets.ozone().query("station % 7 == 1 and date < '1987-06-16'")
    ozone.sample(frac=1, random_state=0).to_csv(tmp_path / "o.csv", date_format="%d/%m/%Y")
    run(
        f"fit {tmp_path}/o.csv --value ozone --time date --model {model} --grid-size 6 "
        f"--out {tmp_path}"
    )
    wide = ozone.pivot(index="date", columns=["longitude", "latitude"], values="ozone").sort_index(
        axis=1
    )
    np.testing.assert_array_equal(bmr.load(tmp_path / "fit.nc").leave_one_out()["observed"], wide)
    with xr.open_dataset(tmp_path / "surface.nc") as surface:
        assert surface["mean"].dims == ("time", "latitude", "longitude")
        assert (surface["time"].values == wide.index).all()
    ozone[:2].drop(columns="date").to_csv(tmp_path / "at.csv")
    for kind, read in ("parquet", pd.read_parquet), ("nc", xr.load_dataset):
        run(f"predict {tmp_path} --at {tmp_path}/at.csv --out {tmp_path}/p.{kind}")
        assert list(read(tmp_path / f"p.{kind}")["time"].values[1:3]) == [
            "1987-06-03",
            "1987-06-04",
        ]


def test_diagnose_tests_a_grid_and_only_a_grid(folder):
    field = bmr.spectral.Matern(1, 3, 0.5).simulate((30, 30), random_seed=0) * np.linspace(1, 5, 30)
    field[0, 0] = np.nan
    axes = {"x": 2.0 * np.arange(30), "y": 2.0 * np.arange(30)}
    xr.Dataset({"v": (("x", "y"), field)}, axes).to_netcdf(folder / "g.nc")
    said = run(f"diagnose {folder}/g.nc --value v --plot {folder}/v.png")
    assert "stationarity: rejected" in said
    assert "square, of side 29" in said
    assert (folder / "v.png").read_bytes().startswith(b"\x89PNG")
    said = run(f"diagnose {folder}/rain.csv --value '{EVIL}' --log")
    assert "distance km" in said
    assert "do not form an even grid" in said


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--out {0}/out", "fit.nc exists. Give --overwrite"),
        ("--out {0}/rain.csv", "not a folder"),
        ("--out {0}/rain.csv/a/b", "Cannot write"),
        ("--model taper --nodes 4", "--nodes is for --model lattice"),
        ("--model wavelet", "give --time"),
        ("--weights x", "Row 2, column 'x'.*not positive"),
        ("--coords x,precip_se --lonlat", "Row .*is not a latitude"),
        ("--coords x,y,x", "only one role"),
        ("--fix nu", "--fix must be like"),
        ("--grid-size 90000", "limit is 25,000,000"),
    ],
)
def test_refusals_come_before_the_fit(words, message, folder, monkeypatch):
    monkeypatch.setattr("bayesmr.cli.fit.Fit", None)
    said = run(
        f"fit {folder}/rain.csv --value '{EVIL}' --out {folder}/new {words.format(folder)}", 1
    )
    assert re.search(f"Error: .*{message}", said)
    assert not (folder / "new").exists()


def test_a_transect_whose_axis_has_a_result_name(tmp_path, unreported):
    RAIN.rename(columns={"x": "distance"}).to_csv(tmp_path / "a.csv")
    run(f"fit {tmp_path}/a.csv --coords distance --value y {QUICK} --out {tmp_path}")
    with xr.open_dataset(tmp_path / "surface.nc") as surface:
        assert surface["distance"].dims == ("x_coordinate",)


@pytest.mark.slow
def test_compare_aligns_long_tables_by_row(tmp_path, unreported):
    bmr.datasets.ozone().query("station % 7 == 1 and date < '1987-06-06'").to_csv(
        tmp_path / "o.csv"
    )
    for name, flags in ("a", ""), ("b", "--coords latitude,longitude --planar"):
        words = f"fit {tmp_path}/o.csv --value ozone --time date {QUICK} {flags}"
        run(f"{words} --out {tmp_path}/{name}")
    assert "elpd_loo" in run(f"compare {tmp_path}/a {tmp_path}/b")


@pytest.fixture(scope="module")
def soils(tmp_path_factory):
    path, rows = tmp_path_factory.mktemp("soils"), simulated(70)
    rows = rows.assign(flood=rows.index % 3 + 1, cover=np.where(rows.index % 2, "none", "grass"))
    rows["zinc"] = np.exp(rows["v"] / 2 + (rows["flood"] == 2))
    rows.rename(columns={"zinc": "zinc `total`"}).to_csv(path / "named.csv", index=False)
    rows.to_csv(path / "soils.csv", index=False)
    cells = pd.DataFrame(np.indices((4, 3)).reshape(2, -1).T / 4, columns=["x", "y"])
    cells.assign(flood=2.0, cover="none")[1:].to_csv(path / "cells.csv", index=False)
    return path, rows


def test_the_default_is_the_adaptive_model_with_every_old_output(soils, unreported):
    path, rows = soils
    words = (
        f"fit {path}/named.csv --value 'zinc `total`' --covariates cover --factors flood --draws 50"
    )
    run(f"{words} --grid {path}/cells.csv --out {path}/new")
    run(f"{words} --model lattice --fix kappa=1 --fix nu=0.5 --grid-size 4 --out {path}/old")
    new, old = (json.loads((path / name / "summary.json").read_text()) for name in ("new", "old"))
    assert [(s["model"], s["method"]) for s in (new, old)] == [
        ("auto", "laplace"),
        ("lattice", "bayes"),
    ]
    assert (
        list(new["beta"])
        == list(old["beta"])
        == ["intercept", "x", "y", "cover[none]", "flood[2]", "flood[3]"]
    )
    assert set(old["params"]) <= set(new["params"])
    assert new["table"]["sigma"].keys() == old["table"]["sigma"].keys()
    fit = bmr.Model("zinc ~ cover + C(flood) + field(x, y)", rows).fit(draws=50, random_seed=0)
    assert new["loglik"] == pytest.approx(fit.loglik)
    run(f"predict {path}/new --at {path}/cells.csv --out {path}/p.csv")
    expected = fit.predict(pd.read_csv(path / "cells.csv"))["mean"]
    np.testing.assert_allclose(pd.read_csv(path / "p.csv")["mean"], expected, rtol=1e-6)
    with xr.open_dataset(path / "new/surface.nc") as surface:
        np.testing.assert_allclose(surface["mean"].values.T.ravel(), [np.nan, *expected], rtol=1e-6)
    assert "Adaptive" in run(f"compare {path}/new {path}/old")


def test_a_formula_gives_a_map_and_a_report(soils):
    path, _ = soils
    words = f"fit {path}/soils.csv --method ml --formula"
    said = run(
        f"{words} 'zinc ~ flood + (1 | cover) + field(x, y)' --crs EPSG:28992 --grid-size 5 "
        f"--out {path}/f"
    )
    assert "give --factors" in said
    assert "power transform" in (path / "f/report.html").read_text()
    assert "surface.nc" not in run(f"{words} 'log(zinc) ~ C(flood) * cover' --out {path}/plain")
    run(f"predict {path}/plain --at {path}/cells.csv --out {path}/plain.parquet")
    assert pd.read_parquet(path / "plain.parquet")["mean"].nunique() == 1
    assert "Did you mean 'flood'" in run(f"{words} 'zinc ~ flod' --out {path}/bad", 1)
    assert "cannot go with --log" in run(f"{words} 'zinc ~ flood' --log --out {path}/bad", 1)
    assert "--value, or give --formula" in run(f"fit {path}/soils.csv --out {path}/bad", 1)


def test_the_mean_of_a_logged_fit_includes_the_noise(tmp_path, unreported):
    rows = simulated(1500, noise=0.8).assign(v=lambda t: np.exp(t["v"] - t["field"] / 2))
    rows[:300].to_csv(tmp_path / "a.csv", index=False)
    rows[300:].to_csv(tmp_path / "b.csv", index=False)
    run(f"fit {tmp_path}/a.csv --value v --log --method ml --grid-size 4 --out {tmp_path}")
    run(f"predict {tmp_path} --at {tmp_path}/b.csv --out {tmp_path}/p.csv")
    found = pd.read_csv(tmp_path / "p.csv")
    assert found["exp_mean"].mean() == pytest.approx(found["v"].mean(), rel=0.12)
    assert found["v"].between(found["exp_lower_obs"], found["exp_upper_obs"]).mean() > 0.92
