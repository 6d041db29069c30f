import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.spectral import Matern, Mixture, kriging

RNG = np.random.default_rng(0)
MIXTURE = Mixture([Matern(1, 2), Matern(3, 1, 1.5)], [[0, 5], [10, 5]], 12)
IN_TIME = bmr.spacetime.SpaceTimeMatern(2, 3, 1.5, 2.5, 0.4)
KERNELS = {
    "matern": (Matern(2, 3), 2, lambda P: 4 * np.exp(-cdist(P, P) / 3)),
    "mixture": (MIXTURE, 2, MIXTURE.covariance),
    "space-time": (
        IN_TIME,
        3,
        lambda P: IN_TIME.covariance(cdist(P[:, 1:], P[:, 1:]), P[:, :1] - P[:, 0]),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_it_solves_the_ordinary_kriging_equations(name):
    model, dim, kernel = KERNELS[name]
    points, y = RNG.integers(0, 10, (25, dim)) + 0.0, np.append(np.nan, RNG.normal(5, 2, 20))
    K = kernel(points)[1:, 1:]
    system = np.block([[K[:20, :20] + 0.09 * np.eye(20), np.ones((20, 1))], [np.ones(20), 0]])
    solved = np.linalg.solve(system, right := np.vstack([K[:20, 20:], np.ones(4)]))
    found = model.krige(points[:21], y, points[21:], noise=0.3)
    assert_allclose(found["mean"], y[1:] @ solved[:20], 1e-6)
    assert_allclose(
        found["sd_obs"] ** 2, K.diagonal()[20:] + 0.09 - np.sum(solved * right, 0), 1e-6
    )


def test_a_fit_fills_its_gaps_and_neighbourhoods_lose_little(monkeypatch):
    field = 7 + Matern(2, 2.5, 1.0).simulate((40, 40), 0.5, random_seed=0)
    gaps = np.zeros(field.shape, bool)
    gaps[1:4:2, 1::2] = gaps[-4::2, 1::2] = gaps[5:-5:2, 1:4:2] = gaps[5:-5:2, -4::2] = True
    fit = bmr.spectral.whittle(np.where(gaps, np.nan, field), spacing=0.5)
    whole = fit.krige()
    assert_allclose(whole["mean"].values[~gaps], field[~gaps], 1e-6)
    assert np.std((whole["mean"] - field).values[gaps] / whole["sd"].values[gaps]) == pytest.approx(
        1, abs=0.2
    )
    monkeypatch.setattr(kriging, "_MOST_AT_ONCE", 0)
    local = fit.krige(0.5 * np.argwhere(gaps))
    assert_allclose(local["sd"], whole["sd"].values[gaps], 0.005)
    with pytest.raises(ValueError, match="Kriging needs a covariance"):
        bmr.spectral.log_linear(field).krige()


def test_a_rejection_shows_where_and_its_advice_helps():
    field = Matern(1, 3).simulate((48, 48), random_seed=0)
    field[32:] *= 3
    found = bmr.spectral.stationarity_test(field, simulations=39, random_seed=0)
    assert_allclose(found.places.mean("dim_1"), [1, 1, 3], 0.2)
    assert "most in the tile about (39.5," in repr(found)
    assert "try bmr.Model" in repr(found)
    assert "Local standard deviation" in found.plot().get_title()
    cells = np.argwhere(field > -np.inf)[RNG.choice(field.size, 300, False)]
    rows = pd.DataFrame(cells, columns=["x", "y"]).assign(v=field[*cells.T])
    plain, advised = (
        bmr.Model(f"v ~ field(x, y, stationary={flag})", rows).fit("ml") for flag in (True, False)
    )
    assert (advised.leave_one_out() - plain.leave_one_out())["log_density"].mean() > 0.1

    rough, smooth = (
        Matern(1, ls, nu).simulate((48, 96), random_seed=1) for ls, nu in ((0.3, 0.5), (2, 2.5))
    )
    field = np.vstack([rough, 7 * smooth])
    assert "try spectral.fit_mixture" in repr(
        bmr.spectral.stationarity_test(field, tiles=2, simulations=39)
    )
    mixture = bmr.spectral.fit_mixture(field, [1, (2, 1)])
    assert len(mixture.mixture.components) == 2
    assert mixture.krige([[10.5, 40], [85.5, 40]])["sd"].diff("point") < 0
