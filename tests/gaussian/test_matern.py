import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.stationary.matern import log_scale_slope, smoothness_slope
from tests import dense


def test_closed_forms():
    d = np.array([0, 1e-300, 1e-6, 0.3, 2, 50, 1e12])
    assert_allclose(bmr.matern(d, ls=2), np.exp(-d / 2))
    t = np.sqrt(3) * d / 2
    assert_allclose(bmr.matern(d, ls=2, nu=1.5), (1 + t) * np.exp(-t))


def test_large_smoothness_approaches_the_gaussian():
    d = np.linspace(0, 3, 3001)
    assert_allclose(bmr.matern(d, nu=100), np.exp(-(d**2) / 2), atol=3e-3)


def test_bad_input():
    with pytest.raises(ValueError, match="distance must be non-negative"):
        bmr.matern([-1.0])
    with pytest.raises(ValueError, match="nu must be positive"):
        bmr.matern([1.0], nu=0)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 2.5, 7.3])
def test_many_values_and_their_slopes_match_the_bessel_function(nu):
    d = np.append(0, np.geomspace(1e-9, 300, 25_000))
    assert_allclose(bmr.matern(d, nu=nu)[1:], dense.matern(d[1:], 1, nu), atol=1e-11, rtol=0)
    by_ls = (dense.matern(d, 1 + 1e-5, nu) - dense.matern(d, 1 - 1e-5, nu)) / 2e-5
    by_nu = (dense.matern(d, 1, nu + 1e-5) - dense.matern(d, 1, nu - 1e-5)) / 2e-5
    assert_allclose(log_scale_slope(d, nu)[1:], by_ls[1:], atol=1e-7)
    assert_allclose(smoothness_slope(d, nu)[1:], by_nu[1:], atol=1e-7)
    assert bmr.matern(d, nu=nu)[0] == 1
