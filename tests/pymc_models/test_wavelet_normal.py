import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesmr as bmr
from bayesmr.common.compat import convergence
from bayesmr.pymc.graphs import interpret
from tests import cases, dense

CASE = cases.get("wavelet 1d")
ROOT = CASE.constants["root"]


def arguments(**changes):
    return {**CASE.params, **CASE.constants, **CASE.options, "weights": CASE.weights, **changes}


@pytest.mark.parametrize("engine", ["auto", "builtin"])
def test_the_gradient_in_the_entries(engine):
    entries, y = pt.dvector(), CASE.y(replicates=True)
    rv = bmr.WaveletNormal.dist(
        CASE.structure, CASE.X, **arguments(entries=entries, mu=3, engine=engine)
    )
    slope = interpret([entries], pt.grad(pm.logp(rv, y).sum(), entries))(1.1 * ROOT.data)
    numeric = dense.gradient(
        lambda at: dense.log_density(CASE.covariance(entries=at), y, 3), 1.1 * ROOT.data, 1e-3
    )
    assert_allclose(slope, numeric, rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["bmr", "pm"])
@pytest.mark.slow
def test_a_hard_threshold_is_sampled_without_gradients(sampler):
    def covariance(threshold):
        params = {"sigma": 1.7, "threshold": threshold}
        field = dense.wavelet_covariance(
            CASE.X, (32,), (4,), "w", ROOT.toarray(), 0, CASE.X, CASE.X, params
        )
        return field + np.diag(0.36 / CASE.weights)

    y = np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance(4.0), 3)
    grid = np.linspace(-2, 4, 400)
    weights = special.softmax(
        [dense.log_density(covariance(np.exp(t)), y) - (t - 1) ** 2 / 2 for t in grid]
    )
    with pm.Model():
        threshold = pm.LogNormal("threshold", 1, 1)
        options = arguments(threshold=threshold, softness=0, observed=y)
        bmr.WaveletNormal("y", CASE.structure, CASE.X, **options)
        quiet = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
        idata = bmr.sample(500, **quiet) if sampler == "bmr" else pm.sample(300, tune=100, **quiet)
    draws = np.log(idata["posterior"]["threshold"].values)
    assert abs(draws.mean() - weights @ grid) < 4 * draws.std() / np.sqrt(convergence(draws)[1])
    assert draws.std() == pytest.approx(np.sqrt(weights @ (grid - weights @ grid) ** 2), rel=0.25)


def test_no_noise_needs_a_root_of_full_rank():
    nodes, y = CASE.structure.points, np.random.default_rng(0).normal(size=32)
    root = CASE.structure.approximate(lambda d: np.exp(-d))
    logp = pm.logp(bmr.WaveletNormal.dist(CASE.structure, nodes, root=root, noise=0), y)
    assert_allclose(
        interpret([], logp)(), dense.log_density(CASE.structure.covariance(nodes, root=root), y)
    )
    with pytest.raises(ValueError, match="Without noise the covariance is singular"):
        bmr.WaveletNormal.dist(CASE.structure, nodes, root=ROOT, noise=0)
    with pm.Model(), pytest.raises(ValueError, match="Without noise the covariance is singular"):
        bmr.WaveletNormal("y", CASE.structure, nodes, root=ROOT, sigma=pm.HalfNormal("s"), noise=0)


def test_bad_input():
    with pytest.raises(TypeError, match="give entries"):
        bmr.WaveletNormal.dist(CASE.structure, CASE.X, **arguments(root=pt.dmatrix()))
    with pytest.raises(ValueError, match="softness must be non-negative"):
        bmr.WaveletNormal.dist(CASE.structure, CASE.X, **arguments(softness=-1))
    with pytest.raises(ValueError, match=r"sigma must be a scalar or of shape \(4,\)"):
        bmr.WaveletNormal.dist(CASE.structure, CASE.X, **arguments(sigma=[1, 2]))
