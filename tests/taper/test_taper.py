import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.pymc.graphs import interpret
from tests import dense

rng = np.random.default_rng(0)
X = rng.random((300, 2)) ** 2
NEW = rng.uniform(0.05, 0.9, (40, 2))
MATERN = dense.matern(cdist(X, X), 0.15, 1.5)
Y = 2 + np.linalg.cholesky(4 * MATERN + 0.25 * np.eye(300)) @ rng.normal(size=300)
PARAMS = {"sigma": 2.0, "ls": 0.15, "nu": 1.5, "noise": 0.5}
ONES = np.ones((300, 1))


@pytest.fixture(scope="module")
def warped():
    return bmr.Taper(X, 40, warp=True)


@pytest.mark.parametrize("kind", dense.TAPERS)
def test_the_matrix(kind, warped):
    taper = bmr.Taper(X, bandwidth=0.2, kind=kind, warp=warped.warp)
    expected = dense.TAPERS[kind](np.minimum(cdist(taper.warp(NEW), taper.warp(X)) / 0.2, 1))
    assert_allclose(taper.matrix(NEW, X).toarray(), expected, atol=1e-12)
    assert_array_equal(taper.neighbor_counts(), np.diff(taper.matrix(X).indptr))
    assert np.linalg.eigvalsh(taper.matrix(X).toarray()).min() > -1e-10


@pytest.mark.parametrize("at", [None, NEW])
def test_the_rules(at, warped):
    def counts(rule):
        return bmr.Taper(X, 25, rule=rule, at=at, warp=warped.warp).neighbor_counts(at)

    assert counts("at_least").min() == counts("at_most").max() == 25
    assert abs(np.median(counts("median")) - 25) <= 1
    assert np.mean(counts(0.9) >= 25) == pytest.approx(0.9, abs=0.03)
    assert (bmr.Taper(X[:20]).neighbor_counts() == 20).all()


def test_the_warp_halves_the_variation_of_the_rainfall_stations_counts():
    stations = bmr.datasets.rainfall()[["x", "y"]]
    plain, even = (
        stats.variation(bmr.Taper(stations, warp=w).neighbor_counts()) for w in (False, True)
    )
    assert even < plain / 2


def test_a_warp_that_does_not_suit_the_points_is_weakened(warped):
    assert bmr.Taper(np.random.default_rng(1).random((400, 2)), warp=warped.warp).strength < 1


def test_a_growing_bandwidth_approaches_untapered_kriging():
    C, cross = 4 * MATERN + 0.25 * np.eye(300), 4 * dense.matern(cdist(NEW, X), 0.15, 1.5)
    mean, spread = dense.krige(C, ONES, Y, cross, 4 * np.eye(40), ONES[:40])
    loglik, gaps = dense.log_density(C, Y, dense.gls(C, ONES, Y)[0]), []
    for bandwidth in 0.5, 5, 50, 5000:
        fit = bmr.fit(bmr.Taper(X, bandwidth=bandwidth), X, Y, trend="constant", fixed=PARAMS)
        new = fit.predict(NEW)
        errors = new["mean"] - mean, new["sd"] ** 2 - np.diag(spread), fit.loglik - loglik
        gaps.append([np.abs(error).max() for error in errors])
    assert (np.diff(gaps, axis=0) < 0).all()
    assert_allclose(gaps[-1], 0, atol=1e-4)


def test_chunks_change_nothing(warped, monkeypatch):
    fit = bmr.fit(warped, X, Y, fixed=PARAMS)
    whole = fit.predict_grid(40).to_dataarray()
    monkeypatch.setattr("bayesmr.taper.geometry.ENTRIES_AT_ONCE", 3000)
    monkeypatch.setattr("bayesmr.taper.geometry._MOST_PER_TILE", 5)
    assert_allclose(fit.predict_grid(40).to_dataarray(), whole)


def test_far_points_get_the_trend_and_a_warning(warped):
    fit = bmr.fit(warped, X, Y, trend="constant", fixed=PARAMS)
    with pytest.warns(
        bmr.ExtrapolationWarning, match="2 lie outside the warp's box.*1 have no neighbour"
    ):
        result = fit.predict([[0.5, 0.5], [-0.01, 0.1], [9, 9]])
    assert result["sd"][1] < 1.5
    assert_allclose(result["mean"][2], fit.beta[0])
    assert_allclose(result["sd"][2] ** 2, 4 + fit.summary()["sd"].iloc[-1] ** 2)
    with pytest.warns(bmr.ExtrapolationWarning):
        assert fit.simulate([[9, 9]], 500, random_seed=0).std() == pytest.approx(2, rel=0.15)


def test_gcv_minimises_the_dense_criterion(warped):
    weights = np.random.default_rng(2).uniform(0.5, 2, 300)
    fit = bmr.fit(
        warped, X, Y, trend="constant", weights=weights, method="gcv", fixed={"ls": 0.15, "nu": 1.5}
    )
    K = MATERN * warped.matrix(X).toarray()

    def criterion(log_ratio):
        smoother = dense.krige(
            K + np.diag(np.exp(2 * log_ratio) / weights), ONES, np.eye(300), K, K, ONES
        )[0]
        return weights @ (Y - smoother @ Y) ** 2 / (300 - np.trace(smoother)) ** 2

    best = optimize.minimize_scalar(criterion, bounds=(-3, 1)).x
    assert fit.params["noise"] / fit.params["sigma"] == pytest.approx(np.exp(best), rel=0.01)
    C = K + np.diag(np.exp(2 * best) / weights)
    r = Y - dense.gls(C, ONES, Y)[0]
    assert fit.params["sigma"] ** 2 == pytest.approx(r @ np.linalg.solve(C, r) / 299, rel=0.02)
    assert np.isnan(fit.correlation()["lower"]).all()
    with pytest.raises(ValueError, match="every other parameter in fixed"):
        bmr.fit(warped, X, Y, method="gcv")


def test_two_tapers_maximise_their_objective_and_remove_the_bias(warped):
    root = np.linalg.cholesky(4 * MATERN + 0.25 * np.eye(300))
    y = (root @ np.random.default_rng(3).normal(size=(300, 60))).T
    y[:, 7] = np.nan
    one, two = (
        bmr.fit(warped, X, y, trend="none", method="ml", fixed={"nu": 1.5}, two_taper=t)
        for t in (False, True)
    )
    keep = np.arange(300) != 7
    T, distance = warped.matrix(X[keep]).toarray(), cdist(X[keep], X[keep])

    def objective(logs):
        sigma, ls, noise = np.exp(logs)
        C = sigma**2 * dense.matern(distance, ls, 1.5) * T + noise**2 * np.eye(299)
        return (
            -60 * np.linalg.slogdet(C)[1] / 2
            - np.vdot(np.linalg.inv(C) * T, y[:, keep].T @ y[:, keep]) / 2
        )

    top = np.array([two.params[name] for name in ("sigma", "ls", "noise")])
    assert_allclose(dense.gradient(objective, np.log(top)), 0, atol=0.05)
    assert_allclose(top, [2, 0.15, 0.5], rtol=0.1)
    assert one.params["ls"] > 1.5 * 0.15
    with pytest.raises(ValueError, match="refits would mislead"):
        two.bootstrap()


def test_maximum_likelihood_recovers_the_tapers_own_parameters(warped):
    taper = bmr.Taper(X, bandwidth=0.3, max_bandwidth=0.45, warp=warped.warp)
    truth = {**PARAMS, "nu": 0.8, "bandwidth": 0.3, "strength": 0.6}
    C = bmr.fit(taper, X, Y, fixed=truth).covariance(X) + 0.25 * np.eye(300)
    y = np.random.default_rng(4).multivariate_normal(np.zeros(300), C, 200)
    table = bmr.fit(taper, X, y, method="reml", estimate=("nu", "bandwidth", "strength")).summary()
    for name, value in truth.items():
        assert abs(table.loc[name, "estimate"] - value) < 3.5 * table.loc[name, "sd"] < value


def test_a_bandwidth_past_the_largest_has_no_density(warped):
    bandwidth = pt.dscalar()
    logp = interpret(
        [bandwidth], pm.logp(bmr.TaperedNormal.dist(warped, X, bandwidth=bandwidth, **PARAMS), Y)
    )
    assert np.isfinite(logp(warped.max_bandwidth))
    assert logp(1.001 * warped.max_bandwidth) == logp(0.0) == -np.inf
    with pytest.raises(ValueError, match="at most the taper's max_bandwidth"):
        bmr.TaperedNormal.dist(warped, X, bandwidth=9.0, **PARAMS)


def test_a_free_strength_never_cuts_the_matrix(warped, monkeypatch):
    strength = pt.dscalar()

    def density(**more):
        return interpret(
            [strength],
            pm.logp(bmr.TaperedNormal.dist(warped, X, strength=strength, **PARAMS, **more), Y),
        )

    logp = density()
    assert np.isfinite([logp(s) for s in np.linspace(0, 1, 47)]).all()
    monkeypatch.setattr("bayesmr.taper.form._STRENGTHS", [1.0])
    assert density(weights=2 * ONES[:, 0])(0.2) == -np.inf


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.slow
def test_a_posterior_with_a_free_strength_predicts_and_reports(warped, tmp_path):
    fit = bmr.fit(
        warped, X, Y, fixed={"nu": 1.5}, priors={"strength": pm.Beta.dist(30, 20)},
        draws=50, random_seed=0, progressbar=False,
    )  # fmt: skip
    assert fit.idata["posterior"].attrs["sampler"] == "independence"
    assert fit.params["ls"] == np.median(fit.idata["posterior"]["ls"])
    draw = fit.idata["posterior"].isel(chain=2, draw=0)
    fixed = {
        "nu": 1.5,
        **{name: float(draw[name]) for name in ("sigma", "ls", "noise", "strength")},
    }
    expected = bmr.fit(warped, X, Y, fixed=fixed).predict(NEW)
    assert_allclose(fit.predict(NEW, posterior_draws=1).to_dataarray(), expected.to_dataarray())
    page = bmr.fit(warped, X, Y, method="ml").report(tmp_path / "report.html").read_text()
    for text in (
        "after warping",
        "How far the taper reaches",
        "How many locations",
        "more neighbours",
    ):
        assert text in page


def test_the_length_scales_prior_is_the_stated_one():
    from bayesmr.pymc.parameters import _inverse_weibull

    with pm.Model():
        rv = _inverse_weibull("ls", 1.5, 0.2, None)
    exact = stats.invweibull(1.5, scale=0.2)
    assert_allclose(interpret([], pm.logp(rv, 0.3))(), exact.logpdf(0.3))
    assert (
        stats.kstest(pm.draw(rv, 500, random_seed=0, mode="FAST_COMPILE"), exact.cdf).pvalue > 0.001
    )


def test_a_pattern_too_large_is_refused_before_it_is_allocated():
    points = np.random.default_rng(0).random((200_000, 2))
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"pairs of neighbours, which would need at least"):
        bmr.Taper(points, bandwidth=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (X[:, 0], {"warp": True}, "A warp needs X in two dimensions, got 1"),
        (np.c_[X, Y], {"warp": True}, "two dimensions, got 3"),
        (X[:, [0, 0]], {}, "collinear"),
        (X, {"neighbors": 9, "bandwidth": 1}, "not both"),
        (X, {"bandwidth": -1}, "bandwidth must be positive"),
        (X, {"bandwidth": 1, "max_bandwidth": 0.5}, "max_bandwidth must be at least"),
        (X, {"rule": "mean"}, "rule must be one of"),
        (X, {"rule": 95}, "rule must lie strictly between"),
        (X, {"kind": "gaussian"}, "kind must be one of"),
        (X, {"strength": 0.5}, "needs a warped taper"),
        (np.repeat(X[:9], 5, axis=0), {"neighbors": 3}, "locations coincide"),
    ],
)
def test_bad_input(points, options, message):
    with pytest.raises(ValueError, match=message):
        bmr.Taper(points, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"two_taper": True}, "two_taper is for method='ml'"),
        ({"estimate": "range"}, "estimate must be one of"),
        ({"estimate": "nu", "fixed": {"nu": 1}}, "both fixed and estimate"),
        ({"estimate": "strength"}, "needs a warped taper"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        bmr.fit(bmr.Taper(X), X, Y, **options)
