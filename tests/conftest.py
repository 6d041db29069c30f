import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import bayesmr as bmr
from bayesmr.linalg import available_engines
from tests import cases
from tests.solvers.exactly import use_every_neighbour

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The tests run in parallel processes, whose BLAS threads would fight over the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(params=["builtin", "cholmod"])
def engine(request):
    if request.param not in available_engines():
        pytest.skip("scikit-sparse is not installed")
    return request.param


@pytest.fixture(params=list(cases.CASES))
def case(request, monkeypatch):
    found = cases.get(request.param)
    if found.knots:
        use_every_neighbour(monkeypatch, len(found.X), found.knots)
    return found


@pytest.fixture(scope="session")
def survey():
    """A small lattice, locations, and data with a trend and a covariate."""
    rng = np.random.default_rng(0)
    X, z = rng.random((150, 2)), rng.normal(size=150)
    lattice = bmr.Lattice(X, nodes=5, levels=2, buffer=2)
    covariance = lattice.covariance(X, sigma=2.0, kappa=1.0, nu=0.5) + 0.25 * np.eye(150)
    y = 5 + X @ [1, -2] + 0.7 * z + np.linalg.cholesky(covariance) @ rng.normal(size=150)
    return lattice, X, y, z


@pytest.fixture(scope="session")
def bayes_fit(survey):
    lattice, X, y, z = survey
    return bmr.fit(lattice, X, y, covariates=z, random_seed=0, progressbar=False)


@pytest.fixture(scope="session")
def ml_fit(survey):
    lattice, X, y, z = survey
    return bmr.fit(lattice, X, y, covariates=z, method="ml", progressbar=False)
