"""The blend that "bayes", "laplace" and "ml" fit, whose folds are scored by other folds' roots."""

import pickle

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.wavelet import matern_part
from tests import dense
from tests.wavelet.test_em import TRUTH, WAVELET, WEIGHTS, X, Y

PARAMS = {"sigma": 1.3, "threshold": 30.0, "blend": 0.6, "noise": 0.7}
NEW = np.array([[0.3, 0.4], [0.31, 0.4], X[4]])
PHI = dense.wavelet_basis((16, 16), (2, 2), "w")[0]


def fitted(y=Y, **options):
    return bmr.fit(
        WAVELET, X, y, **{"method": "ml", "trend": "none", "progressbar": False, **options}
    )


def covariance(learned, params, points):
    root, baseline, start = (
        learned["root"].toarray(),
        learned["baseline"].toarray(),
        learned["stationary"],
    )
    with np.errstate(divide="ignore"):
        gate = special.expit(np.log(np.abs(root - baseline) / params["threshold"]) / 0.25)
    np.fill_diagonal(gate, 1)
    loadings = PHI[cdist(points, WAVELET.points).argmin(axis=1)] @ (
        baseline + gate * (root - baseline)
    )
    step = np.ptp(X, axis=0) / 15 / 16
    snapped = step * np.floor((points - X.min(axis=0)) / step + 8 + 1e-6)
    matern = start["sigma"] ** 2 * np.exp(-cdist(snapped, snapped) / start["ls"])
    return params["sigma"] ** 2 * (
        (1 - params["blend"]) * matern + params["blend"] * loadings @ loadings.T
    )


@pytest.fixture(scope="module")
def held():
    return fitted(Y[:20], fixed=PARAMS, iterations=3, weights=WEIGHTS)


def test_each_fold_has_the_dense_density_under_a_root_that_never_saw_it(held):
    model, y = held.additive, Y[:20]
    folds = model.learning.folds
    learned = [held.field.without(held.data, k).learned() for k in range(5)]

    def terms(params):
        noise = np.diag(params["noise"] ** 2 / WEIGHTS)
        each = [covariance(one, params, X) + noise for one in learned]
        return np.array([dense.log_density(each[k], row) for k, row in zip(folds, y, strict=True)])

    evaluation, weights = model.at({}), np.linspace(0.5, 2, 20)
    assert_allclose(evaluation.terms, terms(PARAMS), 1e-9)
    for name, slope in evaluation.gradient(weights).items():
        up, down = (weights @ terms(PARAMS | {name: PARAMS[name] + h}) for h in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5)
        assert abs(slope) > 1e-3
    other = held.data.with_values(np.where(folds[:, None] == 2, 3 * y, y))
    assert_array_equal(held.field.without(other, 2).root.data, learned[2]["root"].data)
    assert np.abs(held.field.without(other, 1).root - learned[1]["root"]).max() > 0.1


def test_the_steps_are_those_of_em_without_decimation():
    options = {"iterations": 3, "decimation": 0, "smooth": False, "weights": WEIGHTS}
    noisy = Y + np.nanstd(Y) / 2 * np.random.default_rng(0).normal(size=Y.shape)  # above the floor
    blend, em = fitted(noisy, fixed=PARAMS, **options), fitted(noisy, method="em", **options)
    assert_allclose(blend.params["root"].toarray(), em.params["root"].toarray(), atol=1e-6)


@pytest.mark.parametrize("most_dense", [4000, 0])
def test_predictions_and_draws_use_the_root_from_all_replicates(held, most_dense, monkeypatch):
    monkeypatch.setattr(matern_part, "_MOST_DENSE", most_dense)
    held = fitted(Y[:20], fixed=held.params, weights=WEIGHTS)  # given, so used at new sites too
    K, seen = covariance(held.params, PARAMS, np.vstack([X, NEW])), np.flatnonzero(~np.isnan(Y[0]))
    C = K[:50, :50] + np.diag(0.49 / WEIGHTS)
    gain = np.linalg.solve(C[np.ix_(seen, seen)], K[seen, 50:]).T
    found, rest = held.predict(NEW).isel(replicate=0), K[50:, 50:] - gain @ K[seen, 50:]
    assert_allclose(found["mean"], gain @ Y[0, seen], 1e-8)
    assert_allclose(found["sd"] ** 2, rest.diagonal(), 1e-8)
    assert_allclose(held.log_density(Y[:20]), [dense.log_density(C, row) for row in Y[:20]])
    count = 4000 if most_dense else 100
    draws = held.simulate(NEW, count, conditional=False, random_seed=0).values
    assert_allclose(np.cov(draws.T), K[50:, 50:], atol=4 * K[50:, 50:].max() * np.sqrt(2 / count))
    if most_dense:
        draws = held.simulate(NEW, 1000, random_seed=0).isel(replicate=0).values
        assert_allclose(np.cov(draws.T), rest, atol=0.2 * rest.max())


def test_new_sites_are_kriged_from_the_stations_by_the_default_field(held):
    solver, seen = held._predicting.solver, np.flatnonzero(~np.isnan(Y[0]))
    guide, params, points = solver._guide, solver._params, np.vstack([X, NEW[:2]])
    G = guide.field.between(points, points, params)
    A = np.linalg.solve(
        G[:50, :50] + np.diag(guide.observation.variance(params, guide.rows)), G[:50, 50:]
    ).T
    K = covariance(held.params, PARAMS, X)
    C = K + np.diag(0.49 / WEIGHTS)
    cross = np.vstack([A @ C, K[4]])
    prior = np.block(
        [[A @ C @ A.T + G[50:, 50:] - A @ G[:50, 50:], A @ K[:, [4]]], [K[[4]] @ A.T, K[4, 4]]]
    )
    gain = np.linalg.solve(C[np.ix_(seen, seen)], cross[:, seen].T).T
    found, rest = held.predict(NEW).isel(replicate=0), prior - gain @ cross[:, seen].T
    assert_allclose(found["mean"], gain @ Y[0, seen], 1e-7)
    assert_allclose(found["sd"] ** 2, rest.diagonal(), 1e-6)
    draws = held.simulate(NEW, 1000, random_seed=0).isel(replicate=0).values
    assert_allclose(draws.mean(axis=0), found["mean"], atol=0.15 * np.sqrt(rest.max()))
    assert_allclose(np.cov(draws.T), rest, atol=0.2 * rest.max())


def test_an_entry_that_is_not_kept_falls_back_to_the_stationary_root(held):
    closed = fitted(fixed=held.params | {"threshold": 1e9, "blend": 1.0, "sigma": 1.0})
    root = held.params["baseline"].tolil()
    root.setdiag(held.params["root"].diagonal())
    assert_allclose(closed.covariance(X), WAVELET.covariance(X, root=root.tocsr()), atol=1e-9)


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning", "ignore::UserWarning")
@pytest.mark.slow
def test_the_posterior_scores_every_value_and_is_ranked_above_a_stationary_model(tmp_path):
    short = {"draws": 60, "chains": 2, "random_seed": 0, "trend": "none", "progressbar": False}
    fit, lattice = (bmr.fit(s, X, Y[:40], **short) for s in (WAVELET, bmr.Lattice(X, 4, 2)))
    assert fit.idata["log_likelihood"]["y"].shape[2:] == (np.isfinite(Y[:40]).sum(),)
    assert az.compare({"lattice": lattice.idata, "wavelet": fit.idata}).index[0] == "wavelet"
    assert fit.details["pilot"].all()
    assert_array_equal(fit.details["keep_probability"].diagonal(), 1)
    start = fitted(Y[:40], method="em", iterations=0, decimation=0)
    errors = [np.linalg.norm(f.covariance(X) - TRUTH) for f in (fit, start)]
    assert errors[0] < 0.85 * errors[1]
    for again in bmr.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit)):
        assert again.additive.at(fit.estimate.free).terms.sum() == pytest.approx(fit.loglik)
        assert_allclose(*(f.predict(NEW, posterior_draws=3)["sd"] for f in (again, fit)))


def test_leave_one_out_is_not_optimistic():
    """It should match the score of new replicates, which EM's own does not."""
    gaps = []
    for fit in fitted(Y[:40]), fitted(Y[:40], method="em", iterations=8, decimation=0):
        new = fit.additive.changed(predicting=True).evaluate(fit.estimated, Y[40:]).checks()
        gaps.append(fit.leave_one_out()["log_density"].mean() - np.nanmean(new.log_density))
    assert abs(gaps[0]) < 0.05 < gaps[1]
