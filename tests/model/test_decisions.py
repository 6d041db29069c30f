"""Next samples, stations to close, excursion sets and pictures of effects."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import bayesmr as bmr
from tests import dense
from tests.commands.test_commands import run
from tests.model.test_families import PLAIN, QUIET, survey
from tests.model.test_several import related
from tests.solvers.exactly import use_every_neighbour

ROWS = survey("student_t", 40)
ROWS.loc[[1, 2], ["x", "y"]] = ROWS.loc[0, ["x", "y"]].values  # a station with three rows
ROWS.loc[5, "v"] = np.nan
CELLS = survey("poisson", 60, seed=1)[["x", "y", "a"]].assign(area=np.linspace(1, 3, 60))
CELLS[["x", "y"]] = 0.1 + 0.8 * CELLS[["x", "y"]]
XY, FIELD = ["x", "y"], {"sigma": 1.2, "kappa": 0.8, "nu": 1.0, "noise": 0.4}


@pytest.fixture(scope="module", params=["dense", "sparse", "lattice", "taper"])
def fit(request):
    structure, fixed = None, FIELD
    if request.param == "lattice":
        structure = bmr.Lattice(ROWS[XY], 4, 2)
    if request.param == "taper":
        structure, fixed = bmr.Taper(ROWS[XY], 25), {"sigma": 1.2, "ls": 0.3, "noise": 0.4}
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "sparse":
            use_every_neighbour(patch, 40, 8)
            patch.setattr("bayesmr.solvers.neighbours._ON_TARGETS", 200)
        formula = PLAIN if structure is None else "v ~ a + field(x, y)"
        yield bmr.Model(formula, ROWS, structure=structure, transform=None).fit("reml", fixed=fixed)


def doubt(fit, rows, goal):
    """With values at these rows."""
    both = pd.concat([rows, CELLS])
    K, Z, n = fit.covariance(both[XY]), np.c_[np.ones(len(both)), both["a"]], len(rows)
    C = K[:n, :n] + 0.4**2 * np.eye(n)
    among, area = dense.krige(C, Z[:n], np.zeros(n), K[n:, :n], K[n:, n:], Z[n:])[1], CELLS["area"]
    return area @ among @ area if goal == "total" else area @ among.diagonal() / area.sum()


@pytest.mark.parametrize("goal", ["map", "total"])
def test_each_sample_is_the_best_after_those_before(fit, goal):
    candidates = CELLS[:25].assign(x=CELLS["x"] + 0.01)
    found = fit.suggest_samples(candidates, 3, goal=goal, cells=CELLS, area="area")
    rows = ROWS.dropna()
    first = doubt(fit, rows, goal)
    for label, chosen in found.iterrows():
        after = [doubt(fit, pd.concat([rows, candidates.loc[[i]]]), goal) for i in candidates.index]
        assert label == np.argmin(after)
        assert chosen["variance_removed"] == pytest.approx(
            doubt(fit, rows, goal) - min(after), rel=1e-4
        )
        assert chosen["share_left"] == pytest.approx(min(after) / first, rel=1e-4)
        rows = pd.concat([rows, candidates.loc[[label]]])


@pytest.mark.parametrize("goal", ["map", "total"])
def test_what_closing_each_station_would_lose(fit, goal):
    found, rows = fit.suggest_samples(CELLS, goal=goal, area="area", close=True), ROWS.dropna()
    expected = [doubt(fit, rows[rows["x"] != x], goal) - doubt(fit, rows, goal) for x in found["x"]]
    assert len(found) == 37
    assert_allclose(found["variance_added"], expected, 1e-3, 1e-7)
    assert_allclose(ROWS.loc[found.index, XY], found[XY])


def grid(side):
    return pd.DataFrame((np.array([*np.ndindex(side, side)]) + 0.5) / side, columns=XY)


def test_among_many_candidates_it_is_nearly_the_exact_choice():
    fit = bmr.Model("v ~ field(x, y, stationary=True)", ROWS, transform=None).fit(
        "reml", fixed=FIELD
    )
    cells, rows = grid(42), ROWS.dropna()
    K, n = fit.covariance(pd.concat([rows[XY], cells])), len(rows)
    ones = np.ones((len(K), 1))
    among = dense.krige(
        K[:n, :n] + 0.16 * np.eye(n), ones[:n], np.zeros(n), K[n:, :n], K[n:, n:], ones[n:]
    )[1]
    first = among.trace()
    for _ in range(10):
        j = np.argmax(np.sum(among**2, axis=0) / (among.diagonal() + 0.16))
        among -= np.outer(among[j], among[j]) / (among[j, j] + 0.16)
    found = fit.suggest_samples(cells, 10)["share_left"].iloc[-1]
    assert 1 - found == pytest.approx(1 - among.trace() / first, rel=0.04)


def test_for_a_threshold_it_looks_where_the_map_is_near_it():
    rows = grid(7).assign(v=lambda r: 10 * r["x"] + np.sin(9 * r["y"]))
    fit = bmr.Model("v ~ x + field(x, y, stationary=True)", rows, transform=None).fit(
        "reml", fixed=FIELD
    )
    assert (fit.suggest_samples(grid(20), 5, goal=8.0)["x"] - 0.8).abs().max() < 0.15


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["poisson", "hurdle_poisson", "several", "wavelet"])
def test_any_model_fills_a_gap_first(kind):
    rows, formula = (
        survey("poisson", 150, level=1.0, sigma=0.25),
        "v ~ field(x, y, stationary=True)",
    )
    kept = np.hypot(rows["x"] - 0.5, rows["y"] - 0.5) > 0.33
    if kind == "several":
        formulas = [formula.replace("v", name, 1) for name in ("rare", "dense")]
        fit = bmr.Model(formulas, related(150)[kept], transform=None).fit("reml", **QUIET)["dense"]
    elif kind == "wavelet":
        X = rows.loc[kept, XY].values
        root = np.linalg.cholesky(np.exp(-cdist(X, X) / 0.3) + 0.05 * np.eye(len(X)))
        y = np.random.default_rng(0).normal(size=(60, len(X))) @ root.T
        fit = bmr.fit(bmr.Wavelet(X, 16), X, y, method="em", **QUIET)
    else:
        keys = ["", "presence_"] if kind.startswith("hurdle") else [""]
        fixed = {key + name: v for key in keys for name, v in FIELD.items() if name != "noise"}
        even = rows.assign(v=np.arange(150) % 4)[kept]
        fit = bmr.Model(formula, even, family=kind).fit("reml", fixed=fixed, **QUIET)
    cells = 0.1 + 0.8 * grid(12)
    best = fit.suggest_samples(cells if kind != "wavelet" else cells.values, 2)
    assert np.hypot(*(best.iloc[0, :2] - 0.5)) < 0.33
    assert 0 < best["share_left"].iloc[1] < best["share_left"].iloc[0] < 1
    closed = fit.suggest_samples(cells.values, close=True)
    assert len(closed) == kept.sum()
    assert closed["share"].between(0, 0.5).all()


@pytest.mark.slow
def test_an_excursion_set_lies_wholly_above_its_value_as_often_as_it_says():
    cells, rng = grid(10), np.random.default_rng(0)
    places = pd.concat([ROWS[XY][2:], cells])
    model = bmr.Model("v ~ field(x, y, stationary=True)", ROWS, transform=None)
    root = np.linalg.cholesky(model.fit("ml", fixed=FIELD).covariance(places) + 1e-9 * np.eye(138))
    joint, single = [], []
    for seed in range(300):
        truth = rng.uniform(0, 6) + root @ rng.normal(size=138)
        rows = places[:38].assign(v=truth[:38] + 0.4 * rng.normal(size=38))
        fit = bmr.Model("v ~ field(x, y, stationary=True)", rows, transform=None).fit(
            "ml", fixed=FIELD
        )
        found = fit.excursion(cells, 2.0, probability=0.8, draws=400, random_seed=seed)
        joint += [np.all(truth[38:][found] > 2)] * bool(found.any())
        single.append(np.all(truth[38:][found["exceedance"] >= 0.8] > 2))
    assert stats.binomtest(sum(joint), len(joint), 0.81).pvalue > 0.01
    assert np.mean(single) < 0.65


@pytest.mark.slow
def test_the_commands_and_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.assign(v=np.exp(ROWS["eta"])).to_csv("rows.csv")
    CELLS.to_csv("cells.csv")
    flags = "--exceed 0.5 --excursion 0.9 --suggest 3 --grid-size 12 --crs EPSG:28992 --planar"
    run(f"fit rows.csv --value v --log --covariates a --method ml {flags} --out o")
    with rasterio.open("o/surface.tif") as image:
        bands = dict(zip(image.descriptions, image.read(), strict=True))
    assert 0 < np.nansum(bands["excursion"]) < np.sum(bands["exceedance"] >= 0.9)
    assert "Where to measure next" in (tmp_path / "o/report.html").read_text()
    run("suggest o --at cells.csv --count 4 --exceed 2 --out next.csv")
    expected = bmr.load("o/fit.nc").suggest_samples(CELLS, 4, goal=2.0)
    assert_allclose(pd.read_csv("next.csv")[list(expected)], expected)
    run("suggest o --at cells.csv --close --out close.csv")
    assert len(pd.read_csv("close.csv")) == 38


def test_pictures_of_effects():
    rows = survey("poisson", 200).assign(soil=lambda r: np.array(["clay", "peat"])[r["g"] % 2])
    rows["v"] = (
        2 * rows["a"] + np.sin(6 * rows["x"]) + 3 * (rows["soil"] == "peat") + rows["n"] / 50
    )
    fit = bmr.Model("v ~ a + s(x) + soil", rows).fit("reml")

    def line(term):
        return bmr.plots.effect(fit, term, ax=Figure().subplots()).lines[0].get_data()

    (a, slope), (x, curve), (_, classes) = map(line, ("a", "x", "soil"))
    assert_allclose(slope, 2 * (a - rows["a"].mean()), atol=0.05)
    assert np.std(curve - np.sin(6 * x)) < 0.03
    assert classes[1] - classes[0] == pytest.approx(3, abs=0.05)
    with pytest.raises(ValueError, match="The terms are"):
        line("z")
