"""A table means what its owner meant, and a formula what it means in R."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr

QUIET = {"random_seed": 0, "progressbar": False}
START = pd.Timestamp("2021-03-01")


def survey(seed=0, n=60):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 3)), columns=["x", "y", "depth"])
    table = table.assign(
        soil=np.arange(n) % 3, boat=rng.integers(0, 5, n), flag=rng.random(n) < 0.5
    )
    table["date"] = START + pd.to_timedelta(rng.integers(0, 400, n), "D")
    mean = np.sin(4 * table.x) + table.soil + 0.3 * table.boat + table.flag * table.depth
    return table.assign(z=10 + mean + np.sin(5 * table.depth) + 0.2 * rng.normal(size=n))


def fitted(formula, table, **options):
    return bmr.Model(formula, table, **options).fit("reml", **QUIET)


def means(fit, table):
    return fit.predict(table)["mean"].values


def relabelled(table, rng):
    soils, boats = rng.permutation(["peat", "Clay loam", "007"]), 10**17 + rng.permutation(5)
    return lambda t: t.assign(soil=soils[t.soil], boat=boats[t.boat])


def retyped(table, rng):
    kinds = rng.choice(["float32", "str", "Int64", "category", "object", "uint8"], 2)
    return lambda t: t.astype({"soil": kinds[0], "boat": kinds[1], "flag": "boolean"}).assign(
        date=[day.date() for day in t.date]
    )


def in_polars(table, rng):
    return lambda t: pytest.importorskip("polars").from_pandas(t).lazy()


def in_arrow(table, rng):
    pa = pytest.importorskip("pyarrow")
    return lambda t: pa.table(t.astype({"soil": "category"}))


def backed_by_arrow(table, rng):
    pytest.importorskip("pyarrow")
    return lambda t: t.astype({"boat": str}).convert_dtypes(dtype_backend="pyarrow")


def with_empty_rows(table, rng):
    more = survey(1, 25).assign(z=np.nan, soil=rng.integers(0, 5, 25), boat=9)
    more[["x", "depth"]] *= 30
    more.loc[:4, "depth"], more.loc[3:6, "y"] = np.nan, np.nan
    return pd.concat([more[:9], table, more[9:]], ignore_index=True)


FORMULA = "z ~ C(soil) + flag:scale(depth) + date + s(depth, k=6) + (1 | boat)"
FORMULA += " + field(x, y, stationary=True)"


@pytest.mark.parametrize("seed", range(2))
def test_no_way_of_writing_a_table_changes_a_prediction(seed):
    rng, table, new = np.random.default_rng(seed), survey(seed), survey(9, 8)
    expected = fitted(FORMULA, table).predict(new)

    def check(fit, rows):
        found = fit.predict(rows)
        assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=2e-3)
        assert_allclose(found["sd"], expected["sd"], rtol=2e-3)

    change = relabelled(table, rng)
    check(fitted(FORMULA, change(table)), change(new))
    for kind in retyped, in_polars, in_arrow, backed_by_arrow:
        fit = fitted(FORMULA, kind(table, rng)(table))
        check(fit, new)
        check(fit, kind(table, rng)(new))
    check(fitted(FORMULA, table.sample(frac=1, random_state=seed)), new)
    check(fitted(FORMULA, with_empty_rows(table, rng)), new)


def test_a_saved_fit_keeps_the_meaning_of_its_columns(tmp_path):
    table = with_empty_rows(survey(), np.random.default_rng(0)).assign(w=1.0)
    table.loc[20, "w"] = 0.0
    fit = fitted(FORMULA + " + s(x, by=y, k=5)", table, weights="w")
    loaded = bmr.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.data.count == 59
    assert_allclose(means(loaded, survey(9, 8)), means(fit, survey(9, 8)))
    assert loaded.leave_one_out()["mean"].notnull().sum() == 59
    loaded.report(tmp_path / "report.html")


def test_polars_at_the_other_entries():
    pl, table = pytest.importorskip("polars"), survey()
    frame = pl.from_pandas(table).with_columns(
        kind=pl.Series(["low", "high"] * 30, dtype=pl.Enum(["low", "high"]))
    )
    fit = fitted("z ~ kind + field(x, y, stationary=True)", frame, weights=frame["depth"])
    assert "beta[kind[high]]" in fit.summary().index
    assert_allclose(means(fit, frame), fit.predict(frame["x", "y"], frame["kind"])["mean"])
    totals = fit.total(frame, by="kind", area="depth", draws=2)["mean"]
    assert_allclose(totals["high"], (means(fit, frame) * table.depth)[1::2].sum())
    lattice = bmr.Lattice(frame["x", "y"], 3, 1)
    options = {"covariates": frame["depth", "kind"], "method": "ml", **QUIET}
    other = bmr.fit(lattice, frame["x", "y"], frame["z"], **options)
    swapped = other.predict(frame["y", "x"], frame["kind", "depth"])["mean"]
    assert_allclose(
        swapped, other.predict(table[["x", "y"]], frame["depth", "kind"].to_pandas())["mean"]
    )


def test_labels_that_floats_have_merged_are_refused():
    with pytest.raises(ValueError, match="too large a label"):
        bmr.Model("z ~ (1 | boat)", survey().assign(boat=lambda t: 1e17 + 64 * t.boat))


def test_dates_are_groups_whatever_their_type():
    table = survey().assign(date=lambda t: START + pd.to_timedelta(t.boat, "D"))
    fit, day = fitted("z ~ (1 | date:soil)", table), table.date[0]
    expected = means(fit, table[:1])
    for date in day.date(), str(day), day.strftime("%Y-%m-%d"):
        assert_allclose(means(fit, {"date": [date], "soil": ["0.0"]}), expected)


def test_two_spellings_are_named():
    table = survey().assign(soil=lambda t: np.array(["clay", "peat", "sand"])[t.soil])
    fit = fitted("z ~ (1 | soil)", table)
    with pytest.warns(UserWarning, match="the group 'clay' of soil, so 'Clay ' is taken as a new"):
        fit.predict({"soil": ["Clay "]})
    table.loc[0, "soil"] = "Clay"
    with pytest.warns(UserWarning, match="both 'Clay' and 'clay'"):
        fitted("z ~ soil", table)
    table.loc[0, "soil"] = "clay."
    with pytest.warns(UserWarning, match=r"both 'clay' and 'clay\.'"):
        fitted("z ~ soil", table)


def test_a_date_is_a_number_of_days():
    table = survey()
    table["days"], table["text"] = (table.date - START).dt.days, table.date.astype(str)
    assert_allclose(fitted("z ~ date", table).beta[1], fitted("z ~ days", table).beta[1])
    expected = means(fitted("z ~ s(days)", table), table)
    assert_allclose(means(fitted("z ~ s(text)", table), table), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="holds dates"):
        fitted("z ~ date", table).predict({"date": [3.0]})
    with pytest.warns(UserWarning, match="dates as text"):
        fitted(
            "z ~ text", table.assign(text=[str(datetime.date(2020, 1, 1 + b)) for b in table.boat])
        )


@pytest.mark.parametrize(
    "times",
    [(202311, 202312, 202401), (2023364, 2023365, 2024001), (2023013122, 2023013123, 2023020100)],
)
def test_times_that_jump_are_queried_unless_their_order_does_not_matter(times):
    table = survey().assign(t=np.tile(times, 20))
    with pytest.raises(ValueError, match="look like"):
        bmr.Model("z ~ field(x, y, time=t)", table)
    bmr.Model("z ~ field(x, y, time=t)", table.assign(t=table.t - times[0]))
    bmr.Model("z ~ field(x, y, time=t, dynamics='iid')", table)


def test_independent_fields_take_any_labels(tmp_path):
    formula, table = "z ~ field(x, y, time=soil, dynamics='iid', stationary=True)", survey()
    names = np.array(["winter 2010-2011", "spring", "autumn", "another"])
    fit = fitted(formula, table.assign(soil=names[table.soil]))
    new = table[:4].assign(soil=range(4))
    expected = means(fitted(formula, table), new)
    assert_allclose(means(fit, new.assign(soil=names)), expected, rtol=1e-4)
    bmr.load(fit.save(tmp_path / "fit.nc")).report(tmp_path / "report.html")


@pytest.mark.parametrize("name", ["yield", "class", "PM2.5", "X.1", ".a", "µg", "_x", "in.situ"])
def test_names_that_r_takes(name):
    table = survey().rename(columns={"depth": name})
    found = fitted(f"z ~ {name} + I({name}^2) + factor(soil)", table)
    assert_allclose(found.beta, fitted("z ~ depth + I(depth^2) + C(soil)", survey()).beta)
    assert f"beta[{name}]" in found.summary().index


@pytest.mark.parametrize("flag", ["flag", "I(x > 0.5)"])
@pytest.mark.parametrize("right", ["{}:depth", "0 + {}", "{} * depth", "C(soil):{}"])
def test_a_truth_value_is_a_class(flag, right):
    table = survey().assign(flag=lambda t: t.x > 0.5)
    expected = fitted("z ~ " + right.format("C(flag)"), table)
    assert_allclose(
        means(fitted("z ~ " + right.format(flag), table), table), means(expected, table)
    )


def test_a_smooth_times_a_number_has_its_own_mean():
    table = survey().assign(z=lambda t: t.x * (3 + np.sin(5 * t.depth)) + 0.01 * t.y)
    alone, both = (fitted(f"z ~ {a}s(depth, by=x)", table) for a in ("", "x + "))
    assert_allclose(means(alone, table), table.z, atol=0.02)
    assert_allclose(means(alone, table), means(both, table), atol=1e-4)


def test_a_common_smooth_beside_those_of_classes():
    table = survey(n=150).assign(z=lambda t: np.sin(5 * t.depth) + t.soil * t.depth**2 + 0.02 * t.y)
    fit = fitted("z ~ C(soil) + s(depth) + s(depth, by=C(soil))", table)
    assert_allclose(means(fit, table), table.z, atol=0.03)


@pytest.mark.parametrize("cell", [(0, False), (2, True)])
def test_an_empty_cell_has_no_prediction(cell, tmp_path):
    table = survey()
    empty = ((table.soil == cell[0]) & (table.flag == cell[1])).to_numpy()
    with pytest.warns(UserWarning, match="never occur together"):
        fit = fitted("z ~ C(soil) * flag + field(x, y, stationary=True)", table[~empty])
    with pytest.warns(UserWarning, match=f"{empty.sum()} with a combination of fixed effects"):
        assert (np.isnan(means(fit, table)) == empty).all()
    fit.report(tmp_path / "report.html")


def test_a_subtracted_offset_is_refused_and_a_high_power_is_quick():
    with pytest.raises(ValueError, match=r"offset\(-a\)"):
        bmr.Model("z ~ x - offset(depth)", survey())
    high, low = (fitted(f"z ~ (x + y + depth)^{n} + I((x + y)^7)", survey()) for n in (40, 3))
    assert_allclose(high.beta, low.beta)
    assert "beta[I((x + y) ** 7)]" in high.summary().index


def test_rows_with_no_trials_change_nothing():
    table = survey().assign(n=lambda t: 1.0 * t.boat, z=lambda t: t.boat // 2 * t.flag)
    some, options = table[table.n > 0], {"family": "binomial", "trials": "n"}
    expected = fitted("z ~ x", some, **options).total(some, random_seed=0)
    blank = table.assign(z=table.z.where(table.n > 0), n=table.n.where(table.n > 0))
    for given in table, blank:
        found = fitted("z ~ x", given, **options).total(table, random_seed=0)
        assert_allclose(found["mean"], expected["mean"], rtol=1e-5)
    with pytest.raises(ValueError, match="more than its 0 trials"):
        bmr.Model("z ~ x", table.assign(z=1), **options)


@pytest.mark.parametrize("family", ["normal", "hurdle_gamma"])
def test_a_bad_new_row_costs_only_itself(family):
    table = survey().assign(z=lambda t: t.z * (t.boat > 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = fitted(
            "z ~ C(soil) + log(depth) + field(x, y, stationary=True)", table, family=family
        )
    new = table[:7].assign(part=list("aabbbcc"))
    new.loc[2, "depth"], new.loc[3, "depth"], new.loc[4, "soil"], new.loc[5, "x"] = (
        np.nan,
        0,
        8,
        np.nan,
    )
    good = np.array([1, 1, 0, 0, 0, 0, 1], bool)
    with pytest.warns(UserWarning, match="NaN at 4 of the 7 rows") as said:
        found = fit.predict(new)
    with warnings.catch_warnings(action="ignore"):
        others = [
            fit.simulate(new, 2, random_seed=0),
            fit.predictive(new).quantile([0.5], noise=True),
            fit.contributions(new)["mean"],
        ]
        totals = fit.total(new, by="part", area=[1, 1, 1, 1, 1, 0, 1], draws=10)["mean"]
    assert all(words in str(said[0].message) for words in ("no depth", "log(depth)", "'8'", "no x"))
    assert_allclose(found["sd"][good], fit.predict(new[good])["sd"])
    assert_allclose(found["x"], new.x)
    for result in *found.values(), *others:
        assert (result.notnull() == good).all()
    assert_allclose(totals, [found["mean"][:2].sum(), np.nan, found["mean"][6]])


@pytest.mark.parametrize("refit", [True, False])
def test_cross_validation_keeps_a_rare_class_in(refit):
    table = survey()
    table.loc[0, "soil"] = 7
    fit = fitted("z ~ C(soil) + field(x, y, stationary=True)", table)
    with pytest.warns(UserWarning, match="1 of the 60 rows are never held out"):
        found = fit.cross_validate(folds=3, refit=refit, random_seed=0)
    assert found.summary().loc["all", "n"] == 59
    assert found.scores["rmse"] < table.z.std()


def test_an_array_after_latitude_first_is_refused_only_if_its_order_is_in_doubt():
    table = survey().assign(lat=lambda t: 46 + t.y, lon=lambda t: 7 + t.x)
    fit = fitted("z ~ field(lat, lon, stationary=True)", table)
    assert_allclose(means(fit, table[["lon", "lat"]].to_numpy()), means(fit, table))
    with pytest.raises(ValueError, match="as a table with the columns lon, lat"):
        fit.predict(table[["lat", "lon"]].to_numpy())
