"""Totals by default settings: on ordinary surveys, by groups, without terms, and their warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from examples.totals import surveys

QUIET = {"progressbar": False, "random_seed": 0}
PLAIN = "field(x, y, stationary=True)"
GRID = pd.MultiIndex.from_product([np.arange(5.0, 100, 10)] * 2, names=["x", "y"]).to_frame(False)
QUICK = ("negative_binomial: empty depths, beyond", "gamma: skewed, beyond")

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmr.ConvergenceWarning", "error::bayesmr.ExtrapolationWarning"
)


def pattern(rows):
    return np.sin(rows["x"] / 18) * np.cos(rows["y"] / 22)


def sites(n=120, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(100 * rng.random((n, 2)), columns=["x", "y"])
    rows = rows.assign(year=rng.integers(2000, 2021, n), vessel=rng.integers(8, size=n))
    rows = rows.assign(sex=rng.choice(["f", "m"], n), a=rng.normal(size=n), e=rng.normal(size=n))
    rows = rows.assign(hours=rng.uniform(1, 4, n))
    eta = 0.5 + pattern(rows) + 0.5 * rows["a"] + 0.6 * np.cos(rows["vessel"] * 2)
    return rows.assign(count=rng.poisson(rows["hours"] * np.exp(eta)))


@pytest.fixture(scope="module")
def counts():
    rows = sites()
    formula = f"count ~ sex + s(a, k=5) + offset(log(hours)) + (1 | vessel) + {PLAIN}"
    return bmr.Model(formula, rows, family="poisson").fit("reml"), rows


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.slow] * (str(kind) not in QUICK), id=str(kind))
        for kind in (*surveys.KINDS, *map(surveys.crossed, range(4)))
    ],
)
def test_an_ordinary_survey_s_total_is_near_the_truth(kind):
    survey = surveys.draw(kind, 1)
    fit = bmr.Model(survey.formula, survey.table, **survey.options).fit(**QUIET)
    total = fit.total(survey.grid, without=survey.without, draws=480, random_seed=0).iloc[0]
    assert 0.5 < total["mean"] / survey.truth < 2
    assert total["lower"] < total["mean"] < total["upper"]
    assert abs(total["mean"] - survey.truth) < 3.5 * total["sd"]


def test_the_generator_crosses_every_family_with_every_feature():
    kinds = list(map(surveys.crossed, range(1200)))
    found = {(kind.family, feature) for kind in kinds for feature in kind.features}
    assert found == {(f, name) for name, families in surveys.FEATURES.items() for f in families}
    first, again = (surveys.draw(kinds[4], 0) for _ in range(2))
    assert first.table.equals(again.table)


def test_totals_by_several_columns(counts):
    fit, rows = counts
    found = fit.total(rows, by=["sex", "vessel"], area="hours", draws=50, random_seed=0)
    means = rows["hours"] * fit.predict(rows)["mean"].values
    pd.testing.assert_series_equal(
        found["mean"], means.groupby([rows["sex"], rows["vessel"]]).sum(), check_names=False
    )
    one, listed = (fit.total(rows, by=by, draws=50, random_seed=0) for by in ("sex", ["sex"]))
    pd.testing.assert_frame_equal(one, listed)
    with pytest.raises(TypeError, match="by must be a name or a list of names"):
        fit.total(rows, by=3)


@pytest.mark.parametrize(
    ("without", "terms"),
    [
        ("vessel", ["(1 | vessel)"]),
        ("(1|vessel)", ["(1 | vessel)"]),
        (["x", "hours"], [PLAIN, "offset"]),
    ],
)
def test_without_takes_a_term_s_share_from_the_prediction(without, terms):
    rows = sites(60).assign(v=lambda r: pattern(r) + np.cos(r["vessel"]) + 0.2 * r["e"])
    formula = f"v ~ sex + offset(log(hours)) + (1 | vessel) + {PLAIN}"
    fit = bmr.Model(formula, rows).fit("reml")
    shares = fit.contributions(rows)["mean"]
    expected = shares.drop_sel(term=terms).sum("term").values
    unused = ["vessel"] if len(terms) == 1 else ["hours", "x", "y"]
    found = fit.predict(rows.drop(columns=unused), without=without)
    assert_allclose(found["mean"], expected, atol=1e-8)
    assert ("x" in found.coords) == ("x" not in unused)
    assert_allclose(fit.predict(rows, without=without)["x"], rows["x"])
    draws = fit.simulate(rows, 3000, without=without, random_seed=0)
    assert_allclose(draws.mean("draw"), expected, atol=0.1 * found["sd"].max().item())
    assert_allclose(draws.std("draw"), found["sd"], 0.06)


def test_a_total_without_the_vessel_is_for_a_typical_one(counts):
    fit, rows = counts
    grid = GRID.assign(sex="f", a=0.0, hours=1.0)
    typical = fit.total(grid, without="vessel", random_seed=0).iloc[0]
    new = fit.total(grid.assign(vessel="another"), random_seed=0).iloc[0]
    assert typical["lower"] < np.exp(0.5 + pattern(grid)).sum() < typical["upper"]
    assert typical["sd"] < new["sd"] / 2
    flat = fit.predict(rows, without=["a", "sex", "x", "vessel", "hours"])["mean"]
    assert np.ptp(flat.values) < 1e-9
    with pytest.raises(ValueError, match=r"got 'boat'. The terms are intercept, sex, .*vessel"):
        fit.total(grid, without="boat")


def test_a_varying_coefficient_ignores_its_number_s_origin_only_beside_a_plain_field():
    rows = sites(90)
    rows["v"] = pattern(rows) + 0.1 * np.sin(rows["y"] / 25) * (rows["year"] - 2010) + rows["e"] / 5
    varying = "field(x, y, by=year, stationary=True)"

    def predicted(right, origin):
        table = rows.assign(year=rows["year"] - origin)
        fit = bmr.Model(f"v ~ {right}", table, transform=None).fit("reml")
        return fit.predict(table[:20])["mean"].values

    beside = f"year + {PLAIN} + {varying}"
    assert_allclose(predicted(beside, 0), predicted(beside, 2010), atol=1e-5)
    for right in f"year + {varying}", f"{PLAIN} + {varying}":
        assert np.abs(predicted(right, 0) - predicted(right, 2010)).max() > 0.1


def test_rows_beyond_the_data_are_counted_by_column_and_stay_finite(counts):
    fit, rows = counts
    new = rows[:40].assign(hours=1e6)
    fit.predict(new.assign(a=rows["a"].max() + 0.1))  # a large exposure, and barely beyond
    new.loc[:2, "a"], new.loc[10:14, "x"] = 1e4, -500.0
    message = "Of 40 rows, 3 lie beyond the data in a and 5 in x.*times the largest"
    for method in fit.predict, fit.predictive, fit.simulate:
        with pytest.warns(bmr.ExtrapolationWarning, match=message):
            method(new)
    with warnings.catch_warnings(action="ignore"):
        assert np.isfinite(fit.predict(new).to_dataarray()).all()
    with pytest.warns(bmr.ExtrapolationWarning, match="16 lie beyond the data in a"):
        fit.surface([np.linspace(10, 90, 4)] * 2, {"a": 30.0})


def test_a_total_says_when_a_few_cells_or_a_small_chance_make_most_of_it():
    rows = sites().assign(count=lambda r: np.round(np.exp(3 * r["a"])))
    fit = bmr.Model("count ~ a", rows, family="poisson").fit("ml")
    grid = GRID.assign(a=np.r_[rows["a"].max(), np.zeros(99)])
    with pytest.warns(bmr.ExtrapolationWarning, match=r"few cells make most.*2 of 100 rows hold"):
        fit.total(grid)
    fit.total(grid.assign(a=0.0), area=np.r_[1000, np.ones(99)])  # one large cell is no fault
    rows = sites().assign(vessel=np.r_[0, 0, 1 + np.arange(118) % 7])
    rows.loc[:1, "count"] = 0
    with pytest.warns(UserWarning, match="a class has only zeros"):
        fit = bmr.Model("count ~ C(vessel)", rows, family="poisson").fit("reml")
    with pytest.warns(bmr.ExtrapolationWarning, match="mean of 1 of the 8 totals is over twice"):
        found = fit.total(rows, by="vessel", random_seed=0).iloc[0]
    assert found["lower"] < found["mean"] < found["upper"] < 3


def test_an_effort_that_lacks_its_logarithm_is_queried():
    rows = sites(200).assign(minutes=lambda r: 60 * r["hours"] ** 3, tow=lambda r: 2 * r["hours"])
    for name in "minutes", "tow":
        with pytest.warns(UserWarning, match=rf"write offset\(log\({name}\)\)"):
            bmr.Model(f"count ~ offset({name})", rows, family="negative_binomial").fit("ml")
    with warnings.catch_warnings(action="error"):
        bmr.Model(
            "count ~ offset(e)", rows.assign(e=np.log(rows["minutes"]) / 3), family="poisson"
        ).fit("ml")


@pytest.mark.filterwarnings("error::bayesmr.ExtrapolationWarning")
def test_the_corners_of_the_datas_own_box_in_degrees_are_not_beyond_the_data():
    rain = bmr.datasets.rainfall()
    formula = "precip ~ field(longitude, latitude, stationary=True)"
    fit = bmr.Model(formula, rain, transform=None).fit("ml")
    assert fit.surface(150)["mean"].notnull().all()
    with pytest.warns(bmr.ExtrapolationWarning, match="1 lies beyond the data in longitude"):
        fit.predict({"longitude": [-20.0], "latitude": [40.0]})
