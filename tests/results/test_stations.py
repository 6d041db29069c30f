"""Repeated fields at stations: their own noise, their own means, and covariates that change."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app
from tests import dense

RNG = np.random.default_rng(0)
X, NEW = RNG.random((14, 2)), np.array([[0.4, 0.5], [0.6, 0.45]])
WIND, HEIGHT = RNG.normal(size=(9, 14)), RNG.normal(size=14)
Y = 3 + 2 * np.sin(4 * X[:, 0]) + 1.5 * WIND + HEIGHT + RNG.normal(size=(9, 14))
Y[RNG.random(Y.shape) < 0.1] = np.nan
QUIET = {"progressbar": False, "random_seed": 0}
WAVELET = bmr.Wavelet(X, 8, 2, 1)
ROOT = WAVELET.approximate(lambda d: np.exp(-d / 0.3))
HELD = {
    "lattice": (bmr.Lattice(X, 4, 2), {"sigma": 1.2, "kappa": 0.8, "nu": 0.6, "noise": 0.5}),
    "taper": (bmr.Taper(X, 8), {"sigma": 1.2, "ls": 0.3, "noise": 0.5}),
    "wavelet": (WAVELET, {"root": ROOT, "sigma": 1.2, "threshold": 0.1, "noise": 0.5}),
}


def stations(spread, seed, days=60, n=40):
    rng = np.random.default_rng(seed)
    points, noise = rng.random((n, 2)), 0.5 * np.exp(spread * rng.normal(size=n))
    covariance = bmr.matern(cdist(points, points), ls=0.6, nu=1.5) + np.diag(noise**2)
    y = rng.multivariate_normal(np.zeros(n), covariance, 2 * days)
    y[rng.random(y.shape) < 0.05] = np.nan
    return points, noise, y[:days], y[days:]


@pytest.mark.parametrize("trend", ["linear", "by_location"])
@pytest.mark.parametrize("kind", HELD)
def test_changing_covariates_and_location_means_equal_dense_algebra(kind, trend, tmp_path):
    structure, fixed = HELD[kind]
    given = {"wind": np.where(np.isnan(Y), np.nan, WIND), "height": HEIGHT}
    fit = bmr.fit(structure, X, Y, covariates=given, trend=trend, fixed=fixed, **QUIET)
    lasting = np.column_stack([np.ones(14), X, HEIGHT]) if trend == "linear" else np.eye(14)
    Z, seen = np.column_stack([np.tile(lasting, (9, 1)), WIND.ravel()]), ~np.isnan(Y).ravel()
    K = linalg.block_diag(*[fit.covariance(X)] * 9)
    C, y = (K + 0.25 * np.eye(126))[np.ix_(seen, seen)], Y.ravel()[seen]
    P = np.linalg.inv(C)
    spread = np.linalg.inv(Z[seen].T @ P @ Z[seen])
    beta = spread @ Z[seen].T @ P @ y
    assert fit.summary().loc["beta[wind]", "estimate"] == pytest.approx(beta[-1])
    assert fit.loglik == pytest.approx(dense.log_density(C, y - Z[seen] @ beta))
    gain = K[:, seen] @ P
    gap = Z - gain @ Z[seen]
    found = fit.predict(X, {"wind": WIND, "height": HEIGHT})
    assert_allclose(found["mean"].values.ravel(), gain @ y + gap @ beta, 1e-7)
    variance = np.diag(K - gain @ K[seen] + gap @ spread @ gap.T)
    assert_allclose(found["sd"].values.ravel() ** 2, variance, 1e-7)
    free = P - P @ Z[seen] @ spread @ Z[seen].T @ P
    assert_allclose(
        fit.leave_one_out()["mean"].values.ravel()[seen], y - free @ y / free.diagonal()
    )
    parts = fit.contributions(X, {"wind": WIND, "height": HEIGHT})
    assert_allclose(parts["mean"].sum("term").transpose("replicate", ...), found["mean"], 1e-7)

    def restricted(noise):
        return fit.additive.evaluate(fit.estimated | {"noise": np.array(noise)}, Y)

    slope = (restricted(0.50001).terms.sum() - restricted(0.49999).terms.sum()) / 2e-5
    assert restricted(0.5).gradient(np.ones(9))["noise"] == pytest.approx(slope, rel=1e-5)
    loaded, new = bmr.load(fit.save(tmp_path / "fit.nc")), {"wind": [1, 2], "height": [0, 1]}
    found, draws = loaded.predict(NEW, new), fit.simulate(NEW, 2000, covariates=new, random_seed=0)
    assert_allclose(draws.mean("draw"), found["mean"], atol=0.1 * found["sd"].max().item())
    assert_allclose(draws.std("draw"), found["sd"], 0.08)
    row = fit.log_density(Y[:1], covariates={"wind": WIND[:1], "height": HEIGHT})
    assert row[0] == pytest.approx(
        dense.log_density(K[:14, :14] + np.eye(14) / 4, Y[0] - Z[:14] @ beta)
    )


@pytest.mark.slow
def test_a_new_locations_mean_is_kriged_with_an_honest_error():
    covered = []
    for seed in range(6):
        points, _, y, _ = stations(0, seed, 12, 60)
        means = np.exp(-cdist(points, points) / 0.3) * 9 + np.eye(60)
        y = y + np.random.default_rng(seed).multivariate_normal(np.zeros(60), means)
        fit = bmr.fit(bmr.Taper(points, 40), points, y, trend="by_location", method="reml", **QUIET)
        covered.append(fit.cross_validate(folds=3, random_seed=0).scores["coverage"])
    assert 0.88 < np.mean(covered) < 0.98


@pytest.mark.parametrize(
    ("structure", "method"),
    [("Lattice", "reml"), ("Taper", "ml"), ("Wavelet", "ml"), ("Wavelet", "em")],
)
@pytest.mark.filterwarnings("ignore::bayesmr.ResolutionWarning")
@pytest.mark.slow
def test_noise_by_location_is_learned_and_predicts_better(structure, method, tmp_path):
    points, noise, y, later = stations(0.6, 1)
    made = getattr(bmr, structure)(
        points, *{"Lattice": (5, 2), "Taper": (39,), "Wavelet": (16, 2, 1)}[structure]
    )
    options = {"method": method, "trend": "none", **QUIET}
    common, own = (bmr.fit(made, points, y, noise=n, **options) for n in ("common", "by_location"))
    found = own.details["noise_by_location"]
    assert np.corrcoef(np.log(found), np.log(noise))[0, 1] > 0.9
    assert (own.log_density(later) - common.log_density(later)).mean() > 0.08 * 40
    predicted = bmr.load(own.save(tmp_path / "fit.nc")).predict([points[3], [0.5, 0.5]])
    added = (predicted["sd_obs"] ** 2 - predicted["sd"] ** 2)[0]
    population = own.params["noise"] * np.exp(own.details["noise_spread"] ** 2)
    guided = (structure, method) == ("Wavelet", "ml")  # its new sites follow the default field
    assert_allclose(np.sqrt(added[0]), found[3])
    assert_allclose(np.sqrt(added[1]), population, 0.2 if guided else 1e-7)


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_the_spread_is_estimated_and_the_checks_do_not_flatter(spread):
    spreads, flattery = [], []
    for seed in range(5):
        points, _, y, _ = stations(spread, seed, 20)
        options = {"noise": "by_location", "method": "ml", "trend": "none", "fixed": {"nu": 1.5}}
        fit = bmr.fit(bmr.Taper(points, 39), points, y, **options, **QUIET)
        spreads.append(fit.details["noise_spread"])
        plain = fit.estimate.errors.checks(y, fit.additive.observation.transform({}))
        flattery.append(np.nanmean(plain.log_density) - fit.leave_one_out()["log_density"].mean())
    assert np.mean(spreads) == pytest.approx(spread, abs=0.12)
    assert (np.mean(flattery) > 0.015) == (spread > 0)


@pytest.mark.parametrize("model", ["taper", "wavelet"])
@pytest.mark.slow
def test_the_command_line_keeps_one_location_for_each_station(model, tmp_path):
    points, noise, y, _ = stations(0.7, 2, 15, 16)
    wind, sky = np.random.default_rng(0).normal(size=y.shape), np.arange(y.size) // 5 % 2 + 1
    table = pd.DataFrame(np.tile(points, (15, 1)), columns=["x", "y"]).assign(
        day=np.repeat(range(15), 16), wind=wind.ravel(), sky=sky, v=(y + 2 * wind).ravel() + 3 * sky
    )
    table.to_csv(path := tmp_path / "daily.csv", index=False)
    common = f"{path} --value v --time day --covariates wind --factors sky"
    flags = f"--model {model} --trend by_location --method ml --grid-size 8 --quiet"
    outputs = [
        CliRunner().invoke(app, words.split())
        for words in (
            f"fit {common} {flags} --out {tmp_path}/out",
            f"predict {tmp_path}/out --at {path} --out {tmp_path}/new.csv --quiet",
            f"diagnose {common}",
        )
    ]
    assert [result.exit_code for result in outputs] == [0, 0, 0], outputs[0].output
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["locations"] == 16
    assert (pd.read_csv(tmp_path / "new.csv")["mean"] - table["v"]).std() < 1  # each at its own day
    assert [summary["beta"][n] for n in ("wind", "sky[2]")] == pytest.approx([2, 3], abs=0.25)
    listed = (tmp_path / "out/report.html").read_text().partition("The noisiest locations")[2]
    assert f"{points[noise.argmax(), 0]:.7g}" in "".join(listed.split("<tr>")[2:4])
    for word in "nugget", "sill", "range", "45°", "separability":
        assert word in outputs[2].output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[1], "noise": "by_location"}, "needs repeated fields"),
        ({"noise": 0.3}, "noise must be one of"),
        ({"y": Y[1], "trend": "by_location"}, "needs y as"),
        ({"covariates": {"wind": WIND[:5]}}, "'wind' must have a value for each of 14"),
        ({"covariates": {"wind": WIND * np.nan}}, "finite|NaN"),
        ({"y": Y[1], "covariates": WIND[:1, :, None]}, "y is a single field"),
        ({"y": np.where(np.arange(14) < 5, Y, np.nan), "trend": "by_location"}, "values at 7"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        bmr.fit(HELD["taper"][0], X, **{"y": Y, "method": "ml", **options})


def test_a_location_without_values_and_misaligned_covariates():
    (taper, fixed), y = HELD["taper"], np.where(np.arange(14) == 0, np.nan, Y)
    given = {"height": HEIGHT + 0 * y, "wind": WIND}
    fit = bmr.fit(taper, X, y, covariates=given, trend="by_location", fixed=fixed)
    given = {"height": HEIGHT[:2], "wind": 0}
    spread = fit.simulate(X[:2], 20_000, covariates=given, conditional=False, random_seed=0)
    spread = spread.std("draw")
    assert spread[0] > 1.03 * spread[1]  # four standard errors of the ratio
    with pytest.raises(ValueError, match="had none in the fit"):
        fit.log_density(Y, covariates={"height": HEIGHT, "wind": WIND})
    for wind in pd.DataFrame(WIND)[::-1], pd.DataFrame(WIND).iloc[:, ::-1]:
        with pytest.raises(ValueError, match="in another order"):
            bmr.fit(taper, X, pd.DataFrame(Y), covariates={"wind": wind}, fixed=fixed)
