import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr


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
