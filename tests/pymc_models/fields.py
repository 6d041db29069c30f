"""What the tests of `bmr.Field` share, above all the same covariance written with ``pm.gp``."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesmr as bmr
from bayesmr.common.compat import from_groups
from bayesmr.pymc.draws import label
from bayesmr.pymc.graphs import interpret

RNG = np.random.default_rng(0)
X, NEW = 3 * RNG.random((30, 2)), 3 * RNG.random((3, 2))
DOSE, NEW_DOSE = RNG.normal(1, 1, 30), np.array([2.0, -1.0, 0.5])
Y = 4 + 2 * np.sin(2 * X[:, 0]) + DOSE * X[:, 1] + 0.3 * RNG.normal(size=30)
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def term_of(field):
    return next(iter(field._multipliers)).term


def gp_covariance(points, sigma, kappa, nu, columns=2):
    """The stationary default field that is laid out for these points, from its definition."""
    term = term_of(bmr.Field("any", points, stationary=True))
    variances = 100 * 0.25 ** np.arange(term.levels)
    shares = pt.special.softmax(nu * np.log(variances) - kappa**2 * variances / 2)
    levels = [
        sigma**2 * shares[k] * pm.gp.cov.ExpQuad(columns, term.extent / 2**k, active_dims=[0, 1])
        for k in range(term.levels)
    ]
    return sum(levels[1:], levels[0])


def density(model):
    """A function of a point that gives the log-density and its gradient."""
    variables, logp = model.value_vars, model.logp()
    function = interpret(variables, [logp, *pt.grad(logp, variables)])

    def at(point):
        value, *slopes = function(*(point[v.name] for v in variables))
        return float(value), np.concatenate([np.ravel(slope) for slope in slopes])

    return at


def somewhere(model, seed=1):
    rng, point = np.random.default_rng(seed), model.initial_point(0)
    return {name: value + 0.3 * rng.normal(size=value.shape) for name, value in point.items()}


def slope_and_difference(model, point):
    """Along a random direction: by the gradient, and by central differences."""
    at, rng = density(model), np.random.default_rng(2)
    direction = {v.name: rng.normal(size=point[v.name].shape) for v in model.value_vars}
    sides = [at({n: point[n] + h * d for n, d in direction.items()})[0] for h in (1e-5, -1e-5)]
    flat = np.concatenate([np.ravel(part) for part in direction.values()])
    return at(point)[1] @ flat, (sides[0] - sides[1]) / 2e-5


def trace_of(model, count, **values):
    """A posterior whose draws are given, or all equal."""

    arrays = {}
    for name, value in values.items():
        core = np.shape(value)[np.ndim(value) - model[name].ndim :]
        draws = np.broadcast_to(value, (1, count, *core))
        arrays[name] = label(model, name, draws, ("chain", "draw"))
    return from_groups({"posterior": xr.Dataset(arrays)})


def predicted(idata, names, model=None):
    found = pm.sample_posterior_predictive(idata, model=model, var_names=names, **QUIET)
    return [found["posterior_predictive"][name].values[0] for name in names]


def assert_drawn_from(draws, mean, covariance):
    """Whitened, the draws must be standard normals, to within 4.5 standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    error = 4.5 / np.sqrt(len(draws))
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=error)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=np.sqrt(2) * error)
