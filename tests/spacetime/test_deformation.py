import pickle

import numpy as np
import pytensor
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import bayesmr as bmr
from bayesmr.common.compat import get_group
from bayesmr.pymc.target import Target
from bayesmr.spacetime.deformed import Deformed

RNG = np.random.default_rng(0)
X = 100 * RNG.random((12, 2))
PLANE = np.column_stack([X[:, 0] ** 2 / 100, 0.7 * X[:, 1]])
SD = np.linspace(2, 3, 12)
TRUTH = np.outer(SD, SD) * np.exp(-cdist(PLANE, PLANE) / 60) + 0.25 * np.eye(12)
Y = RNG.multivariate_normal(np.zeros(12), TRUTH, 300)
Y[0, 3] = Y[1, [2, 5]] = np.nan


def dense(covariance, rows):
    return [
        stats.multivariate_normal.logpdf(v[k], cov=covariance[k][:, k])
        for v, k in zip(rows, ~np.isnan(rows), strict=True)
    ]


def field_at(spread):
    field, rng = Deformed(X, 6, 1.5), np.random.default_rng(1)
    params = {
        name: rng.normal(0, spread, rule.shapes[0])
        if rule.shapes[0]
        else np.array(rng.uniform(0.3, 1))
        for name, rule in field.rules.items()
    }
    return field, params | {"ls": np.array(40.0), "noise": np.array(0.5)}


def test_the_model_has_the_dense_density_and_its_gradient():
    field, params = field_at(0.2)
    model = pickle.loads(
        pickle.dumps(
            bmr.spacetime.deformation_model(X, Y[:5], knots=6, nu=1.5)["y"].owner.op.callback
        )
    ).model
    plane, sd = (field.recorded(params)[name] for name in ("d_plane", "sd"))
    covariance = np.outer(sd, sd) * bmr.matern(cdist(plane, plane), ls=40, nu=1.5) + np.eye(12) / 4
    np.testing.assert_allclose(model.evaluate(params, Y[:5]).terms, dense(covariance, Y[:5]))
    target = Target(bmr.spacetime.deformation_model(X, Y[:5], knots=6))
    at = target.start + np.random.default_rng(1).normal(0, 0.1, target.size)
    slopes = [(target.logp(at + h) - target.logp(at - h)) / 2e-6 for h in 1e-6 * np.eye(at.size)]
    np.testing.assert_allclose(target.logp_and_gradient(at)[1], slopes, atol=1e-4)
    assert target.expand(at, np.random.default_rng(0))["d_plane"].shape == (12, 2)


@pytest.mark.parametrize("spread", [0.3, 3])
def test_no_weights_fold_the_plane(spread):
    (field, params), points = (
        field_at(spread),
        np.random.default_rng(0).uniform(-50, 150, (5000, 2)),
    )
    here, east, north = (field.d_plane(points + h, params) for h in 1e-5 * np.eye(3, 2, -1))
    assert (np.linalg.det(np.stack([east - here, north - here], axis=-1)) > 0).all()
    assert np.abs(field.d_plane(X, params | {"anisotropy": np.zeros(2)}) - X).max() > 10


def test_a_new_site_has_the_moments_of_its_unknown_term():
    field, params = field_at(0.2)
    new, rough = X[[3, 3]] + 1e-4, params["sd_rough"]
    own = params["sd_stations"][np.argsort(np.lexsort(X.T[::-1]))[3]] - params["sd_stations"].mean()
    known = field.between(X, X[[3]], params) / np.exp(own)
    np.testing.assert_allclose(
        field.between(X, new[:1], params), known * np.exp(rough**2 / 2), 1e-4
    )
    variance = known[3, 0] / np.exp(own) * np.exp(2 * rough**2)
    np.testing.assert_allclose(field.between(new, new, params), variance, 1e-4)
    np.testing.assert_allclose(field.variance(new, params), variance, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
def test_the_posterior_finds_the_plane_and_predicts(tmp_path):
    options = {"draws": 30, "tune": 15, "chains": 1, "random_seed": 0, "progressbar": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        found = bmr.spacetime.deformation(X[1:], Y[:, 1:], knots=8, **options)
    assert "sd_rough" in repr(found)
    posterior = get_group(found.idata, "posterior")
    np.testing.assert_allclose(found.d_plane(), posterior["d_plane"][0], atol=1e-8)
    assert posterior["warps"].dims == ("chain", "draw", "warp", "axis")
    misfit = [np.std(np.log(pdist(p) / pdist(PLANE))) for p in (found.d_plane(X).mean(axis=0), X)]
    assert misfit[0] < 0.7 * misfit[1]
    assert np.abs(found.covariance() - TRUTH[1:, 1:]).max() < 0.2 * TRUTH.max()
    best = np.mean(dense(TRUTH[1:, 1:], Y[:50, 1:]))
    assert found.log_density(Y[:50, 1:]).mean() == pytest.approx(best, abs=0.4)
    assert found.fold_probability == 0
    assert "D-plane" in found.plot().get_title()
    fit = bmr.load(found.fit.save(tmp_path / "fit.nc"), progressbar=False)
    predicted = fit.predict(X[:1], posterior_draws=10)
    scores = bmr.score(Y[:, :1], predicted["mean"].values, predicted["sd_obs"].values)
    assert scores["rmse"] < 1.25 / np.sqrt(np.linalg.inv(TRUTH)[0, 0])  # the true covariance's
    assert scores["coverage"] > 0.88
    assert "How the covariance varies" in fit.report(tmp_path / "report.html").read_text()


def test_one_replicate_is_refused():
    with pytest.raises(ValueError, match="repeated fields"):
        bmr.spacetime.deformation_model(X, Y[5])
