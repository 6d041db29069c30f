import pickle
from dataclasses import replace

import numpy as np
import pytensor
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import bayesmr as bmr
from bayesmr.bayes.compat import from_groups, get_group
from bayesmr.bayes.target import Target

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


def test_the_model_has_the_dense_density_and_its_gradient():
    model = bmr.spacetime.deformation_model(X, Y[:5], knots=6, nu=1.5)
    kernel = pickle.loads(pickle.dumps(model["y"].owner.inputs[0].owner.op.callback))
    plane, sd, noise = PLANE / 60, SD, np.array(0.5)
    value = kernel.both((), plane, sd, noise)[0]
    covariance = np.outer(sd, sd) * bmr.matern(cdist(plane, plane), nu=1.5) + 0.25 * np.eye(12)
    assert value[0] == pytest.approx(sum(dense(covariance, Y[:5])))
    target = Target(bmr.spacetime.deformation_model(X, Y[:5], knots=6))
    at = target.start + np.random.default_rng(1).normal(0, 0.3, target.size)
    slopes = [(target.logp(at + h) - target.logp(at - h)) / 2e-6 for h in 1e-6 * np.eye(at.size)]
    np.testing.assert_allclose(target.logp_and_gradient(at)[1], slopes, atol=1e-5)


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
def test_the_posterior_finds_the_plane_and_detects_folds():
    options = {"draws": 20, "tune": 10, "chains": 1, "random_seed": 0, "progressbar": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        found = bmr.spacetime.deformation(X, Y, knots=8, **options)
    assert "sd_rough" in repr(found)
    posterior = get_group(found.idata, "posterior")
    np.testing.assert_allclose(found.d_plane(), posterior["d_plane"][0], atol=1e-8)
    misfit = [np.std(np.log(pdist(p) / pdist(PLANE))) for p in (found.d_plane().mean(axis=0), X)]
    assert misfit[0] < 0.6 * misfit[1]
    assert np.abs(found.covariance() - TRUTH).max() < 0.2 * TRUTH.max()
    assert found.log_density(Y[:50]).mean() == pytest.approx(np.mean(dense(TRUTH, Y[:50])), abs=0.4)
    for factor, probability in (0, 0.0), (30, 1.0):
        bent = from_groups({"posterior": posterior.assign(warps=factor * posterior["warps"])})
        other = replace(found, idata=bent)
        assert other.fold_probability == probability
        assert f"fold {probability:.2f}" in other.plot().get_title()


def test_one_replicate_is_refused():
    with pytest.raises(ValueError, match="repeated fields"):
        bmr.spacetime.deformation_model(X, Y[5])
