"""What a formula means, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.io import manifest
from bayesmr.io.fits import write_netcdf
from tests import dense
from tests.model.reference import DATA, NEW, table

ROWS = DATA.dropna().assign(code=lambda t: t.index % 3 + 1, id=lambda t: t.index, one=1.0)
QUIET = {"progressbar": False, "random_seed": 0}


def names(formula, rows=ROWS):
    return [
        row[5:-1]
        for row in bmr.Model(formula, rows).fit("ml").summary().index
        if row.startswith("beta")
    ]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("v ~ 0 + soil", "soil[clay] soil[peat] soil[sand]"),
        ("v ~ C(code) + a:w", "intercept C(code)[2] C(code)[3] a:w"),
        (
            "v ~ soil / a - 1",
            "soil[clay] soil[peat] soil[sand] soil[clay]:a soil[peat]:a soil[sand]:a",
        ),
        ("log(v) ~ poly(a, 2) + scale(w)", "intercept poly(a,2)[1] poly(a,2)[2] scale(w)"),
        ("v ~ I(a^2 + 1) + I(w > 1)", "intercept I(a**2+1) I(w>1)"),
    ],
)
def test_columns(formula, expected):
    assert [name.replace(" ", "") for name in names(formula)] == expected.split()


def test_without_a_field_it_is_least_squares(tmp_path):
    fit = bmr.Model("log(v) ~ poly(a, 2) + scale(w) + offset(t)", ROWS).fit("reml")
    Z, new = (np.column_stack([np.vander(t["a"], 3), t["w"]]) for t in (ROWS, NEW))
    beta, squares = np.linalg.lstsq(Z, np.log(ROWS["v"]) - ROWS["t"])[:2]
    assert_allclose(fit.predict(NEW)["mean"], new @ beta + NEW["t"])
    assert_allclose(fit.params["noise"] ** 2, squares / (len(ROWS) - 4), rtol=1e-4)
    assert fit.cross_validate(random_seed=0).scores["rmse"] > fit.params["noise"]
    assert (
        "The model has no field"
        in bmr.load(fit.save(tmp_path / "f.nc")).report(tmp_path / "r.html").read_text()
    )
    with pytest.raises(ValueError, match="no field"):
        fit.predict_grid()


def test_balanced_groups_have_the_classical_variance_components():
    rng = np.random.default_rng(0)
    y = 3 + 2 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    fit = bmr.Model("v ~ (1 | g)", {"v": y.ravel(), "g": np.arange(60) // 5}).fit("reml")
    within = y.var(axis=1, ddof=1).mean()
    expected = [y.mean(axis=1).var(ddof=1) - within / 5, within]
    assert_allclose([fit.params[name] ** 2 for name in ("group_g_sigma", "noise")], expected, 1e-3)


def test_nested_groups_and_a_smooth_for_each_class():
    fit = bmr.Model("v ~ soil + s(a, by=soil, k=5) + (1 | g / code)", ROWS).fit("laplace", **QUIET)
    assert {"s_a_soil_peat_sigma", "group_g_sigma", "group_g_code_sigma"} <= set(fit.params)
    parts = fit.contributions(ROWS)["mean"]
    assert_allclose(
        parts.sel(term="s(a, by=soil, k=5)[peat]")[ROWS["soil"].values != "peat"].std(),
        0,
        atol=1e-12,
    )
    assert_allclose(parts.sum("term"), fit.predict(ROWS)["mean"])


def test_degrees_are_recognised_in_either_order_and_across_the_date_line():
    rows = ROWS.assign(lon=(ROWS["x"] + 348) % 360 - 180, lat=ROWS["y"], east=ROWS["x"] - 12)
    one, other = (bmr.Model(f"v ~ field({f})", rows).fit("ml") for f in ("lon, lat", "lat, lon"))
    moved = bmr.Model("v ~ field(east, lat)", rows, lonlat=True).fit("ml")
    assert one.structure.projection is not None
    assert_allclose([other.loglik, moved.loglik], one.loglik, atol=1e-3)
    assert (
        bmr.Model("v ~ field(lon, lat)", rows, lonlat=False).fit("ml").structure.projection is None
    )
    surface = (
        bmr.Model("v ~ soil + (1 | g) + field(x, y)", ROWS, crs="EPSG:28992").fit("ml").surface(5)
    )
    assert "Amersfoort" in surface["crs"].attrs["crs_wkt"]
    assert "g = a new group" in surface.attrs["comment"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("v ~ Soill", "no column 'Soill'.*Did you mean 'soil'"),
        ("v ~ a +", "does not parse"),
        ("v ~ (a", "does not parse"),
        ("a + w", "does not parse: write it like"),
        ("v ~ .", "name the columns"),
        ("v ~ a + I(2 * a)", r"I\(2 \* a\) is collinear with a\."),
        ("v ~ g + (1 | g)", "confounded with the fixed effects"),
        ("v ~ (1 | id)", "confounded with the noise"),
        ("v ~ (1 | code) + (1 | I(code + 1))", "confounded with"),
        ("v ~ field(x, y) + field(y, x, by=one)", r"confounded with field\(x, y\)"),
        ("v ~ (a | g)", r"write \(1 \| group\) \+ \(0 \+ x \| group\)"),
        ("v ~ a:field(x, y)", "by=a"),
        ("v ~ field(x, y, range=3)", "cannot take range=3"),
        ("v ~ field(log(x), y)", "one to three columns"),
        ("v ~ field(x, x)", "twice"),
        ("v ~ s(code)", "3 distinct values"),
        ("v ~ log(a)", r"Row \d+, a: -.* makes log\(a\) infinite or undefined"),
        ("v ~ sqrt(soil)", "'.*' is not a number"),
        ("soil ~ a", "is not a number"),
        ("v ~ C(one)", "only the class '1'"),
        ("v ~ log(v)", "both sides"),
        ("v ~ tan(a)", "cannot use tan.*sqrt"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        bmr.Model(formula, ROWS)


def test_bad_tables():
    with pytest.raises(ValueError, match="Row 4, a: nan is missing"):
        bmr.Model("v ~ a", ROWS.assign(a=ROWS["a"].mask(ROWS.index == 4)))
    with pytest.raises(ValueError, match=r"Row 4, a: '<0\.1' is not a number, as most"):
        bmr.Model("v ~ a", ROWS.assign(a=ROWS["a"].astype(str).mask(ROWS.index == 4, "<0.1")))
    with pytest.raises(TypeError, match="must be a DataFrame"):
        bmr.Model("v ~ a", ROWS.to_numpy())
    fit = bmr.Model("v ~ soil + a", ROWS).fit("ml")
    with pytest.raises(ValueError, match=r"'loam' is a class that the fit has no value of.*'peat'"):
        fit.predict({"soil": ["loam"], "a": [1]})
    with pytest.raises(ValueError, match="no column 'a'"):
        fit.predict(NEW[["soil"]])


def test_nothing_runs_code(tmp_path):
    mark = tmp_path / "ran"
    code = f"open({str(mark)!r}, 'w')"
    for text in (
        code,
        f"I({code})",
        f"{{{code}}}",
        f"s(a, k={code})",
        f"(1 | {code})",
        "a.sum()",
        "I(a[0])",
        "I((lambda: a)())",
    ):
        for formula in f"v ~ {text}", f"{text} ~ w":
            with pytest.raises(ValueError, match=r"cannot (use|take)|does not parse"):
                bmr.Model(formula, ROWS)
    awkward = f"`) + {code} + (~|"
    rows = ROWS.rename(columns={"a": awkward, "w": "dist.m"}).assign(soil=ROWS["soil"] + code)
    quoted = "`" + awkward.replace("`", "``") + "`"
    fit = bmr.Model(f"v ~ {quoted} * soil + log(dist.m)", rows).fit("ml")
    assert f"beta[{awkward}]" in fit.summary().index
    with xr.open_datatree(fit.save(tmp_path / "fit.nc")) as tree:
        root, saved = tree.to_dataset(), manifest.unpack(tree["bayesmr"].to_dataset())
    write_netcdf(
        {"/": root, "bayesmr": manifest.pack(saved | {"formula": f"v ~ {code}"})},
        tmp_path / "bad.nc",
    )
    with pytest.raises(ValueError, match="cannot use open"):
        bmr.load(tmp_path / "bad.nc")
    assert not mark.exists()


def test_classes_among_the_covariates_of_fit(survey, tmp_path):
    lattice, X, y, z = survey
    soil = np.array(["sand", "clay", "peat"])[np.arange(y.size) % 3]
    options = {"method": "ml", "fixed": {"sigma": 2.0, "kappa": 1.0, "nu": 0.5, "noise": 0.5}}
    dummies = pd.get_dummies(soil, drop_first=True).assign(z=z)
    expected = bmr.fit(lattice, X, y, covariates=dummies, **options).predict(X[:4], dummies[:4])
    for column in soil, pd.Categorical(np.unique(soil, return_inverse=True)[1]):
        given = pd.DataFrame({"soil": column, "z": z})
        fit = bmr.load(
            bmr.fit(lattice, X, y, covariates=given, **options).save(
                tmp_path / "f.nc", overwrite=True
            )
        )
        xr.testing.assert_allclose(fit.predict(X[:4], given[:4]), expected)
        assert list(fit.contributions(X[:4], given[:4])["term"]) == [
            "intercept",
            "soil",
            "z",
            "field",
        ]
        assert "commonest classes" in fit.surface(4).attrs["comment"]
    with pytest.warns(UserWarning, match="soil holds only the whole numbers 0, 1, 2"):
        bmr.fit(lattice, X, y, covariates=given.astype(float), **options)


@pytest.mark.parametrize(("method", "n"), [("reml", 300), ("laplace", 120)])
@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.slow
def test_intervals_cover_with_every_kind_of_term(method, n):
    """REML takes the variances as known, so it needs more rows: with 120 it covers 90%."""
    formula, inside = (
        "v ~ a + soil + offset(w) + s(t) + (1 | g) + field(x, y) + field(x, y, by=a)",
        [],
    )
    for seed in range(10):
        rows, rng = table(n + 100, seed, groups=14), np.random.default_rng(seed)
        K = dense.matern(
            np.hypot(*(rows[c].values[:, None] - rows[c].values for c in "xy")), 1.0, 1.5
        )
        level, slope = rng.multivariate_normal(np.zeros(len(rows)), K, 2, method="eigh")
        crews = rng.normal(0, 0.7, 14)[pd.factorize(rows["g"])[0]]
        truth = (
            4
            + rows["w"]
            + rows["a"] * (1 + slope / 2)
            + (rows["soil"] == "peat")
            + np.sin(rows["t"] / 4)
            + crews
            + level
        )
        rows["v"] = truth + rng.normal(0, 0.5, len(rows))
        found = bmr.Model(formula, rows[:n]).fit(method, draws=50, **QUIET).predict(rows[n:])
        errors = [
            (truth[n:] - found["mean"]) / found["sd"],
            (rows["v"][n:] - found["mean"]) / found["sd_obs"],
        ]
        inside.append(np.mean(np.abs(errors) < 1.96, axis=1))
    assert_allclose(np.mean(inside, axis=0), 0.945, atol=0.035)
