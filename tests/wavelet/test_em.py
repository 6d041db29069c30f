import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.wavelet import expectation
from bayesmr.wavelet.network import Network
from bayesmr.wavelet.roots import Symmetric, Tapered
from tests import dense

rng = np.random.default_rng(0)
X = rng.random((50, 2))
X[1] = X[0]
WAVELET = bmr.Wavelet(X, 16, 2, 2)
SD = 1 + 2 * X[:, 0]
TRUTH = np.outer(SD, SD) * np.exp(-cdist(X, X) / 0.4)
Y = rng.multivariate_normal(np.zeros(50), TRUTH + 0.25 * np.eye(50), 120)
Y[rng.random(Y.shape) < 0.05] = np.nan
WEIGHTS = rng.uniform(0.5, 2, 50)


def em(y=Y, **options):
    return bmr.fit(
        WAVELET, X, y, **{"method": "em", "trend": "none", "progressbar": False, **options}
    )


def error(fit):
    return np.linalg.norm(fit.covariance(X) - TRUTH)


@pytest.fixture(scope="module")
def step():
    """The inputs of an E step, and its result from each replicate's dense posterior."""
    root = WAVELET.stationary_root(lambda d: 3 * np.exp(-d / 0.3), Symmetric()).decimated(0.8)
    H = root.matrix().toarray()
    Phi = dense.wavelet_basis((16, 16), (2, 2), "w")[0][cdist(X, WAVELET.points).argmin(axis=1)]
    D, moments, squares = H @ H.T, 0, []
    for y in Y[:10]:
        k = ~np.isnan(y)
        gain = D @ Phi[k].T @ np.linalg.inv(Phi[k] @ D @ Phi[k].T + np.diag(0.49 / WEIGHTS[k]))
        mean, spread = gain @ y[k], D - gain @ Phi[k] @ D
        moments += (spread + np.outer(mean, mean)) / 10
        squares.extend(
            WEIGHTS[k] * ((y[k] - Phi[k] @ mean) ** 2 + np.diag(Phi[k] @ spread @ Phi[k].T))
        )
    inputs = Network(WAVELET.basis_at(X), 64), Y[:10], WEIGHTS, expectation.State(root, 0.7)
    return inputs, moments, np.mean(squares)


@pytest.mark.parametrize("rooting", [Symmetric(), Tapered(WAVELET.transform, 2)])
def test_the_exact_e_step(step, rooting):
    inputs, moments, noise = step
    found = expectation.exact(*inputs, rooting)
    assert_allclose(found.coupled, rooting.store(moments[:64, :64]), atol=1e-6)
    assert_allclose(found.fine, np.diag(moments)[64:])
    assert_allclose(found.noise_variance, noise)


def test_the_monte_carlo_e_step_agrees_within_its_error(step, monkeypatch):
    inputs, moments, noise = step
    monkeypatch.setattr(expectation, "_PRECONDITIONER_RANK", 10)
    found = expectation.monte_carlo(*inputs, Symmetric(), 400, np.random.default_rng(0))
    scale = np.sqrt(np.diag(moments)[:64])
    assert (
        np.abs((found.coupled - moments[:64, :64]) / np.outer(scale, scale)).max() < 5 / 4000**0.5
    )
    assert_allclose(found.fine, np.diag(moments)[64:], rtol=5 * (2 / 4000) ** 0.5)
    assert_allclose(found.noise_variance, noise, rtol=0.015)


@pytest.mark.parametrize(
    "options",
    [{}, {"e_step": "monte_carlo", "ensemble": 3}, {"taper": True}, {"start": "variogram"}],
)
def test_em_improves_on_its_stationary_start(options):
    fit = em(iterations=3, decimation=0.8, random_seed=0, **options)
    assert error(fit) < 0.8 * error(em(iterations=0, decimation=0))
    assert fit.params["noise"] == pytest.approx(0.55, abs=0.2)


def test_the_start_is_the_stationary_maximum_and_its_surface_finds_the_trend_in_variance():
    fit = em(iterations=0, decimation=0)

    def loglik(at):
        sigma, ls, noise = np.exp(at)
        C = sigma**2 * np.exp(-cdist(X, X) / ls) + noise**2 * np.eye(50)
        return sum(dense.log_density(C, row) for row in Y)

    top = np.log([fit.details["start"][name] for name in ("sigma", "ls", "noise")])
    assert all(
        loglik(top) > loglik(top + step) for step in 0.05 * np.vstack([np.eye(3), -np.eye(3)])
    )
    assert error(em(iterations=0, decimation=0, sd_surface=True)) < 0.6 * error(fit)


def test_iterations_are_chosen_on_held_out_replicates():
    fit = em()
    assert fit.details["iterations"] == np.argmax(fit.details["held_out_scores"]) > 0
    assert_allclose(fit.covariance(X), em(iterations=fit.details["iterations"]).covariance(X))
    assert bmr.fit(WAVELET, X, Y, trend="none", fixed=fit.params).loglik == pytest.approx(
        fit.loglik
    )


def test_units_and_a_trend_change_nothing():
    A = 1e6 * X - 3e8
    plain = em(trend="linear", iterations=2)
    other = bmr.fit(
        bmr.Wavelet(A, 16, 2, 2), A, 1e-4 * (Y + 7 + X @ [1, 2]), method="em", iterations=2
    )
    assert_allclose(1e8 * other.covariance(A), plain.covariance(X), atol=1e-3)


@pytest.mark.slow
def test_ozone_beats_the_stationary_fit_on_held_out_days():
    table = bmr.datasets.ozone()
    y = table.pivot(index="date", columns="station", values="ozone").to_numpy()
    sites = table.groupby("station")[["longitude", "latitude"]].first()
    assert (y.shape, np.isnan(y).sum()) == ((89, 153), 495)
    held = np.arange(89) % 3 == 2
    y = y - np.nanmean(y[~held], axis=0)
    fit = bmr.fit(bmr.Wavelet(sites), sites, y[~held], method="em", progressbar=False)
    start = fit.details["start"]
    C = start["sigma"] ** 2 * np.exp(-cdist(sites, sites) / start["ls"]) + start[
        "noise"
    ] ** 2 * np.eye(153)
    gain = fit.log_density(y[held]).sum() - sum(dense.log_density(C, row) for row in y[held])
    assert gain / np.isfinite(y[held]).sum() > 0.02


def test_the_bootstrap_has_the_spread_of_a_sample_variance_and_follows_its_seed():
    fit = em(iterations=4, decimation=0.8)
    boot = fit.bootstrap(25, random_seed=0)
    relative = np.diagonal(boot.covariance(X), 0, 1, 2).std(axis=0) / np.diag(fit.covariance(X))
    assert 0.6 < np.median(relative) / np.sqrt(2 / 120) < 1.3
    assert_allclose(np.diagonal(boot.correlation(X[:4]), 0, 1, 2), 1)
    serial = em(iterations=4, decimation=0.8, cores=1).bootstrap(2, random_seed=0)
    assert_allclose(serial.params, boot.params[:2])


def test_leaving_stations_out():
    start, later = (em(iterations=i).leave_station_out(6) for i in (0, 3))
    assert later.mean() < start.mean()
    station = int(later["station"][0])
    without = Y.copy()
    without[:, station] = np.nan
    with pytest.warns(UserWarning, match=f"1 of 50 locations have no values: {station}"):
        predicted = em(without, iterations=3).covariance(X[[station]], X)[0]
    sample = np.nanmean(Y[:, [station]] * Y, axis=0)
    assert_allclose(later[0], np.sqrt(np.mean(np.delete(predicted - sample, station) ** 2)))


def test_an_empty_day_is_reported_and_changes_nothing():
    with pytest.warns(UserWarning, match="1 of 121 replicates have no values: 120"):
        fit = em(np.vstack([Y, np.full(50, np.nan)]), iterations=1)
    assert_allclose(fit.covariance(X), em(iterations=1).covariance(X))
    assert_allclose(fit.predict(X[:3])["sd"][-1] ** 2, np.diag(fit.covariance(X[:3])))


@pytest.mark.slow
def test_maps_and_their_report(tmp_path):
    fit = em(Y[:40], iterations=2)
    maps = fit.covariance_maps(X[:2], WAVELET.axes)
    covariance = fit.covariance(WAVELET.points)
    assert_allclose(maps["sd"].values.ravel() ** 2, np.diag(covariance))
    assert maps["correlation"].isel(origin=0).max() == pytest.approx(1)
    assert (maps["sd_lower"] < maps["sd_upper"]).all()
    page = fit.report(tmp_path / "report.html", origins=X[:3]).read_text()
    assert page.count("The correlation with one point") == 6
    assert "checks are optimistic" in page


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.slow
def test_a_pilot_splits_the_replicates():
    y, half = np.nan_to_num(Y[:40]), np.arange(40) % 2 == 0
    fit = em(y, method="bayes", pilot=half, iterations=2, draws=100, random_seed=0)
    pilot, root = fit.details["pilot"], fit.params["root"]
    assert_array_equal(pilot, half)
    assert_array_equal(np.isnan(fit.leave_one_out()["pit"]).all(axis=1), pilot)
    changed = em(
        np.where(pilot[:, None], y, 2 * y), method="ml", pilot=half, iterations=2, softness=1
    )
    assert_allclose(em(y, method="ml", fixed=changed.params).covariance(X), changed.covariance(X))
    assert_allclose(changed.params["root"].data, root.data)
    assert changed.params["sigma"] > 1.5 * fit.params["sigma"]

    draws = fit.idata["posterior"]["threshold"].values.ravel()
    kept = fit.details["keep_probability"]
    assert kept[3, 40] == pytest.approx(np.mean(draws <= abs(root[3, 40])))
    assert_array_equal(kept.diagonal(), 1)
    assert fit.summary().loc["share_kept", "estimate"] == pytest.approx(kept[:64].sum() / 64**2)
    with pytest.raises(ValueError, match="other than 'bayes'"):
        fit.bootstrap()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[0]}, "single replicate"),
        ({"y": Y[:1], "method": "bayes"}, "single replicate"),
        ({"y": np.nan_to_num(Y[:2]), "method": "bayes"}, "replicates are split"),
        ({"method": "bayes", "pilot": [500]}, "pilot must be indices"),
        ({"method": "ml", "pilot": np.arange(120) % 2}, "give it as booleans"),
        ({"method": "ml", "softness": 0}, "no gradient"),
        ({"fixed": {"noise": 0}}, "Without noise the covariance is singular"),
        ({"fixed": {"sigma": 2}}, "can fix only the noise"),
        ({"fixed": {"kappa": 2}}, "Unknown parameter"),
        ({"iterations": -1}, "iterations"),
        ({"e_step": "gibbs"}, "e_step must be one of"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        em(**options)


def test_bad_options_and_locations():
    with pytest.raises(TypeError, match="Unknown option 'iteration'"):
        em(iteration=3)
    with pytest.raises(TypeError, match="Unknown option 'decimation' for a Lattice"):
        bmr.fit(bmr.Lattice(X, 4, 2), X, Y, decimation=0.9)
    with pytest.raises(ValueError, match="method must be one of"):
        bmr.fit(bmr.Lattice(X, 4, 2), X, Y, method="em")
    with pytest.raises(ValueError, match="outside the wavelet"):
        bmr.fit(WAVELET, X + 0.5, Y, method="em")
