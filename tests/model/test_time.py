"""Fields in time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app
from tests import dense
from tests.model.test_families import differences
from tests.solvers.exactly import use_every_neighbour

DAYS = np.array([0, 2, 4, 5, 9, 11, 13])  # the typical step is 2
QUIET = {"progressbar": False, "random_seed": 0}


def in_time(kind, first, second, rho):
    first, second = first[:, None] / 2, second / 2
    if kind == "rw":
        return 1 + np.minimum(abs(first), abs(second)) * (first * second > 0)
    return rho ** abs(first - second) if kind == "ar1" else 1.0 * (first == second)


def network(kind="ar1", seed=0, stations=9, days=DAYS):
    """Stations that come and go."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(np.tile(rng.random((stations, 2)), (len(days), 1)), columns=["x", "y"])
    K = bmr.matern(cdist(rows, rows), ls=0.5, nu=1.5)
    rows = rows.assign(t=np.repeat(days, stations) + 0.0, a=rng.normal(size=len(rows)))
    K = K * (0.5 + in_time(kind, rows["t"].values, rows["t"].values, 0.7)) + 1e-9 * np.eye(len(K))
    rows["truth"] = 3 + rows["a"] + np.linalg.cholesky(K) @ rng.normal(size=len(K))
    rows["v"] = rows["truth"] + rng.normal(0, 0.3, len(K))
    return rows[(rng.random(len(K)) < 0.85) | (rows.index % stations == 0)].reset_index(drop=True)


def spatial(field, points, params):
    """The levels written out."""
    t = cdist(*[field.units(points) @ np.linalg.cholesky(field.metric(params))] * 2) ** 2 / 2
    sd = field.scale(field.regressors(points), params)
    return sum(np.outer(sd[:, k], sd[:, k]) * np.exp(-(4.0**k) * t) for k in range(field.levels))


@pytest.mark.parametrize("solver", ["dense", "every site a knot", "few knots"])
@pytest.mark.parametrize("kind", ["iid", "ar1", "rw"])
def test_it_equals_dense_algebra_at_any_time(kind, solver, monkeypatch, tmp_path):
    rows, rng = network(kind), np.random.default_rng(1)
    if solver != "dense":
        use_every_neighbour(monkeypatch, len(rows), 4 if solver == "few knots" else len(rows))
    model = bmr.Model(
        f"v ~ a + field(x, y, time=t, dynamics='{kind}', trend=False)", rows, transform=None
    )
    sizes = {"anisotropy": 2, "alpha_deviations": model._data.structure.levels, "noise_slopes": 8}
    fixed = {name: rng.normal(0, 0.2, size) for name, size in (sizes | {"sigma_slopes": 8}).items()}
    fixed |= {"sigma": 1.3, "kappa": 0.6, "nu": 0.8, "noise": 0.4} | (
        {"rho": 0.6} if kind == "ar1" else {}
    )
    fit, n = model.fit("reml", fixed=fixed), len(rows)
    new = pd.DataFrame({"x": [0.4, 0.4, 0.5, 0.5], "y": 0.5, "a": 1.0, "t": [-3, 4, 7.5, 20]})
    new.loc[3, ["x", "y"]] = rows.loc[0, ["x", "y"]]
    both, field = pd.concat([rows, new]), fit.field
    Z, y = np.column_stack([np.ones(n + 4), both["a"]]), rows["v"].values

    def covariances(params):
        points, T = (
            both[["x", "y"]].values,
            in_time(kind, both["t"].values, both["t"].values, params.get("rho")),
        )
        noise = fit.additive.observation.variance(params, fit.data.rows)
        return spatial(field, points, params) * T, noise

    def restricted(params):
        K, noise = covariances({name: np.asarray(value) for name, value in params.items()})
        C = K[:n, :n] + np.diag(noise)
        M = Z[:n].T @ np.linalg.solve(C, Z[:n])
        beta = np.linalg.solve(M, Z[:n].T @ np.linalg.solve(C, y))
        return dense.log_density(C, y - Z[:n] @ beta) - np.linalg.slogdet(M / (2 * np.pi))[1] / 2

    evaluation = fit.additive.at({})
    assert evaluation.terms[0] == pytest.approx(restricted(fixed), abs=1e-6)
    slopes = evaluation.gradient(np.ones(1))
    for name in set(fixed) - {"sigma_slopes", "noise_slopes"}:
        assert_allclose(np.ravel(slopes[name]), differences(restricted, fixed, name), atol=2e-5)
    step = 1e-5 * rng.normal(size=8)
    sides = [
        restricted(fixed | {"sigma_slopes": fixed["sigma_slopes"] + s * step}) for s in (1, -1)
    ]
    assert slopes["sigma_slopes"] @ step == pytest.approx((sides[0] - sides[1]) / 2, rel=1e-4)
    K, noise = covariances(fit.estimated)
    P = np.linalg.inv(K[:n, :n] + np.diag(noise))
    spread, gap = np.linalg.inv(Z[:n].T @ P @ Z[:n]), Z[n:] - K[n:, :n] @ P @ Z[:n]
    joint = K[n:, n:] - K[n:, :n] @ P @ K[:n, n:] + gap @ spread @ gap.T
    found = bmr.load(fit.save(tmp_path / "fit.nc")).predict(new)
    assert_allclose(found["mean"], (K[n:, :n] + gap @ spread @ Z[:n].T) @ P @ y, 1e-6)
    assert_allclose(found["sd"] ** 2, joint.diagonal(), 1e-6)
    draws = fit.simulate(new, 4000, random_seed=0).values
    assert_allclose(np.cov(draws.T), joint, atol=0.07 * joint.max())


@pytest.mark.parametrize("kind", ["ar1", "rw"])
def test_forecasts_cover_and_their_uncertainty_grows(kind):
    formula = "v ~ a + field(x, y, stationary=True)"
    formula += f" + field(x, y, time=t, dynamics='{kind}', stationary=True)"
    inside = []
    for seed in range(5):
        rows = network(kind, seed, 10, np.arange(0, 50, 2))
        fit = bmr.Model(formula, rows, transform=None).fit("reml", **QUIET)
        checked = fit.cross_validate("future", 6, refit=False)
        assert list(checked.predictions["fold"].values[rows["t"] >= 38]) == list(
            rows["t"][rows["t"] >= 38] // 2 - 19
        )
        inside.append(checked.scores["coverage"])
    assert 0.89 < np.mean(inside) < 0.99
    sd = fit.predict(rows.iloc[[0] * 4].assign(t=[48, 50, 54, 60]))["sd"].values
    assert (np.diff(sd) > 0).all()
    before, first = rows.assign(v=rows["v"].where(rows["t"] < 38)), (rows["t"] == 38).values
    alone = bmr.Model(formula, before, transform=None).fit("reml", fixed=fit.estimated)
    assert_allclose(  # a fold keeps the waves of the variance's surface that all the rows gave
        checked.predictions["mean"].values[first], alone.predict(rows[first])["mean"], 2e-3
    )


@pytest.mark.slow
def test_dates_on_the_command_line_and_in_the_report(tmp_path):
    rows = network(days=np.arange(8)).assign(
        date=lambda r: pd.Timestamp("2024-02-25") + pd.to_timedelta(r["t"], "D")
    )
    rows.assign(v=np.random.default_rng(0).poisson(np.exp(rows["truth"] - 2))).to_csv(
        path := tmp_path / "daily.csv", index=False
    )
    rows[-9:].assign(date="2024-03-09").to_csv(future := tmp_path / "future.csv", index=False)
    for words in (
        f"fit {path} --value v --covariates a --time date --dynamics ar1 --family poisson "
        f"--method ml --grid-size 8 --out {tmp_path}/out",
        f"predict {tmp_path}/out --at {future} --out {tmp_path}/new.csv",
    ):
        result = CliRunner().invoke(app, [*words.split(), "--quiet"])
        assert result.exit_code == 0, result.output
    page, fit = (tmp_path / "out/report.html").read_text(), bmr.load(tmp_path / "out/fit.nc")
    assert "Through time" in page
    assert "date = 2024-03-03" in page
    found = fit.predict(rows[-9:].assign(date=pd.Timestamp("2024-03-09")))
    assert_allclose(pd.read_csv(tmp_path / "new.csv")["mean"], found["mean"])
    with pytest.raises(
        ValueError, match="holds dates with no time zone, so the new rows' must too"
    ):
        fit.predict(rows.assign(date=3))


def test_the_report_draws_each_smooth(tmp_path):
    fit = bmr.Model("v ~ s(a) + s(log(t + 1), k=4)", network()).fit("reml")
    assert fit.report(tmp_path / "report.html").read_text().count("effect on the model") == 4


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("time=t", {"t": 3}, "has only one time"),
        ("time=t, dynamics='ar2'", {}, "dynamics must be one of"),
        ("dynamics='rw'", {}, "needs time=column"),
        ("time=t", {"t": "spring"}, "neither a number nor a date"),
    ],
)
def test_bad_input(term, change, message):
    with pytest.raises(ValueError, match=message):
        bmr.Model(f"v ~ field(x, y, {term})", network().assign(**change))


def test_clocks_that_differ_by_seconds_and_zones_are_not_misread():
    rows = network(days=np.arange(8))
    dates = pd.Timestamp("2024-03-01", tz="America/Chicago") + pd.to_timedelta(rows["t"], "D")
    formula, seconds = (
        "v ~ a + field(x, y, time=t, stationary=True)",
        pd.to_timedelta(rows["x"], "min"),
    )
    exact = bmr.Model(formula, rows.assign(t=dates), transform=None).fit("reml")
    with pytest.warns(UserWarning, match="round the times"):
        ragged = bmr.Model(formula, rows.assign(t=dates + seconds), transform=None).fit("reml")
    assert ragged.params["rho"] == pytest.approx(exact.params["rho"], abs=0.03)
    with pytest.raises(ValueError, match="dates with a time zone"):
        exact.predict(rows.assign(t="2024-03-03"))
    assert_allclose(
        exact.predict(rows.assign(t=dates.dt.tz_convert("UTC")))["sd"],
        exact.predict(rows.assign(t=dates))["sd"],
    )
    with pytest.raises(ValueError, match="look like dates"):
        bmr.Model(formula, rows.assign(t=20240301 + rows["t"]))
    with pytest.raises(ValueError, match="cannot be forecast"):
        bmr.Model(formula + " + C(t)", rows).fit("ml").cross_validate("future", 2)


def test_a_grid_may_give_its_time_and_presences_may_be_words(tmp_path):
    rows = network(days=np.arange(6)).assign(v=lambda r: r["v"] > 3)
    rows.to_csv(path := tmp_path / "daily.csv", index=False)
    cells = pd.DataFrame({"x": [0.2, 0.2, 0.8, 0.8], "y": [0.2, 0.8] * 2, "t": 1})
    cells.to_csv(grid := tmp_path / "grid.csv", index=False)
    words = f"fit {path} --value v --time t --family bernoulli --method ml --grid {grid} --quiet"
    result = CliRunner().invoke(app, [*words.split(), "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    mapped, fit = xr.load_dataset(tmp_path / "out/surface.nc"), bmr.load(tmp_path / "out/fit.nc")
    assert_allclose(mapped["mean"].values.T.ravel(), fit.predict(cells)["mean"])
