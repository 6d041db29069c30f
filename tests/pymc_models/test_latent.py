import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.pymc.graphs import interpret
from tests import cases, dense


@pytest.mark.parametrize(
    "name", ["lattice 1d", "lattice 2d raw", "nonstationary", "weights by node", "sphere"]
)
def test_the_field_has_the_covariance_and_exact_gradients(name):
    case, rng = cases.get(name), np.random.default_rng(0)
    params = {key: value for key, value in case.params.items() if key != "noise"}
    symbols = {key: pt.tensor(shape=np.shape(value)) for key, value in params.items()}
    with pm.Model() as model:
        field = bmr.LatticeField("f", case.structure, case.X, **symbols)
    inputs, cotangent = [model["f_normals"], *symbols.values()], rng.normal(size=30)
    inputs, field = cloudpickle.loads(cloudpickle.dumps((inputs, field)))
    values, slopes = interpret(inputs, field), interpret(inputs, pt.grad(field @ cotangent, inputs))
    root = np.array([values(unit, *params.values()) for unit in np.eye(case.structure.n_basis)])
    assert_allclose(root.T @ root, case.kernel(case.X, case.X, params), atol=1e-9)

    normals = rng.normal(size=len(root))
    by_normals, *by_params = slopes(normals, *params.values())
    assert_allclose(by_normals, root @ cotangent, atol=1e-9)
    for (key, at), slope in zip(params.items(), by_params, strict=True):
        numeric = dense.gradient(
            lambda v, key=key: values(normals, *(params | {key: v}).values()) @ cotangent, at
        )
        assert_allclose(slope, numeric, rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.slow
def test_a_gaussian_likelihood_gives_kriging():
    X, new, fixed = np.linspace(0, 1, 15), [0.33, 0.8], {"sigma": 1.5, "kappa": 0.8}
    lattice, y = bmr.Lattice(X, 6, 1, buffer=2), np.sin(5 * X)
    with pm.Model():
        pm.Normal("y", bmr.LatticeField("f", lattice, X, **fixed), 0.7, observed=y)
        idata = pm.sample(800, tune=300, chains=1, random_seed=0, progressbar=False)
        result = bmr.predict(idata, new, mu=2.0, posterior_draws=800, progressbar=False)
        at_data = bmr.simulate(idata, X, draws=800, progressbar=False)
        above = bmr.predictive(idata, X, posterior_draws=800, progressbar=False).exceedance(0.2)
        with pytest.raises(ValueError, match="at most the posterior's 800"):
            bmr.simulate(idata, X, draws=801, progressbar=False)
    exact = bmr.fit(lattice, X, y, trend="none", fixed={**fixed, "noise": 0.7}).predict(new)
    assert_allclose(result["mean"], 2 + exact["mean"], atol=0.06)
    assert_allclose(result["sd"], exact["sd"], rtol=0.12)
    assert_allclose(at_data, idata["posterior"]["f"][0])
    assert_allclose(above, (at_data > 0.2).mean("draw"))
