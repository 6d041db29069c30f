"""What `Lattice(X)` and its default priors choose."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import bayesmr as bmr
from bayesmr.gaussian.basis import FactorizedBasis
from bayesmr.inference.ascent import ascend
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from bayesmr.model.priors import floored_density, floored_draws

HELD = {"sigma": 1.0, "kappa": 1.0, "nu": 0.5, "noise": 0.3}


def towns(n):
    rng = np.random.default_rng(0)
    X = rng.random((8, 2))[rng.integers(8, size=n)] + 0.01 * rng.normal(size=(n, 2))
    return np.where(rng.random((n, 1)) < 0.8, X, rng.random((n, 2)))


def test_a_large_crowded_survey_has_a_small_regular_lattice_and_fine_levels_in_its_towns():
    X = towns(6000)
    lattice = bmr.Lattice(X)
    assert lattice.levels == 2
    assert lattice.n_basis < 2500
    assert lattice.resolution < 0.002
    assert bmr.Lattice(np.random.default_rng(0).random((6000, 2))).n_basis > 6000


def test_leave_one_out_needs_no_solve_for_each_row_at_a_large_kappa(monkeypatch):
    X, solve, widths = towns(300), FactorizedBasis.solve, []
    monkeypatch.setattr(
        FactorizedBasis, "solve", lambda self, v: widths.append(v.shape[1]) or solve(self, v)
    )
    fixed = HELD | {"kappa": 100.0, "noise": 0.1}
    fit = bmr.fit(bmr.Lattice(X, 5, 2), X, np.sin(9 * X[:, 0]), trend="none", fixed=fixed)
    exact = np.linalg.inv(fit.covariance(X) + 0.01 * np.eye(300)).diagonal() ** -0.5
    np.testing.assert_allclose(fit.leave_one_out()["sd"], exact, 1e-6)
    assert sum(widths) < 20


def test_the_prior_of_kappa_has_the_same_density_and_draws_in_numpy_and_pymc():
    X = towns(30)
    fit = bmr.fit(bmr.Lattice(X, 4, 2), X, X[:, 0] ** 2, method="laplace", random_seed=0)
    shape = {"alpha": 1.0, "beta": np.sqrt(8) / np.log(20), "floor": np.sqrt(8) / 7}
    grid = np.linspace(0.1, 30, 3000)
    density = np.exp(pm.logp(fit.model["kappa"], grid).eval(mode="FAST_COMPILE"))
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert mass[-1] == pytest.approx(1, abs=1e-3)
    assert np.ptp(np.log(density[30:]) - floored_density(grid[30:], **shape)) < 1e-8
    draws = floored_draws(np.random.default_rng(0), 2000, **shape)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, mass)).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("size", [(), (16, 3)])
def test_the_rainfall_posterior_has_no_higher_mode_at_the_edges(size):
    rain = bmr.datasets.rainfall()
    X, y = rain[["x", "y"]], np.log(rain["precip"])
    model = bmr.fit(
        bmr.Lattice(X, *size), X, y, covariates=rain["elevation"], method="reml"
    ).additive

    def top(priors, **start):
        own = model.starting_at({k: np.array(v) for k, v in (HELD | start).items()})
        own = own.changed(near_the_top=True)
        return ascend(Objective(own, Coordinates(own, priors), True)).maximum.value

    edges = {"sigma": 2.7, "kappa": 0.1, "nu": -2.0, "noise": 0.14}
    assert top(None, **edges) > top(None) + 40  # the likelihood alone has it
    usual, other = top({}), top({}, **edges)
    assert other == pytest.approx(usual, abs=0.1) or other < usual - 5
