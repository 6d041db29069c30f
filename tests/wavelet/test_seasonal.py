import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr

DATES = pd.date_range("1970-01-01", periods=200, freq="4D")
DAYS = 4.0 * np.arange(200)
rng = np.random.default_rng(0)
MEAN = rng.normal(size=30) + np.outer(np.cos(4 * np.pi * DAYS / 365.25 + 1), rng.normal(size=30))


def test_harmonics_are_recovered_through_gaps():
    y = np.where(rng.random(MEAN.shape) < 0.3, np.nan, MEAN)
    for times in DAYS, DATES, DATES.strftime("%Y-%m-%d"):
        result = bmr.remove_seasonal_mean(y, times, harmonics=2)
        assert_allclose(result.anomalies, 0 * y, atol=1e-10)
        assert_allclose(result.at(times), MEAN, atol=1e-10)


def test_principal_components_smooth_over_stations():
    y = MEAN + np.random.default_rng(1).normal(size=MEAN.shape)
    raw, smooth = (bmr.remove_seasonal_mean(y, DAYS, rank=rank).at(DAYS) for rank in (None, 1))
    assert np.std(smooth - MEAN) < 0.75 * np.std(raw - MEAN)


def test_stations_without_enough_values():
    y = MEAN.copy()
    y[:, 3] = np.nan
    with pytest.warns(UserWarning, match=r"Stations \[3\] have no values"):
        assert np.isnan(bmr.remove_seasonal_mean(y, DAYS).coefficients).sum() == 7
    y[:2, 3] = 1
    with pytest.raises(ValueError, match="Station 3 has 2 values"):
        bmr.remove_seasonal_mean(y, DAYS)
    with pytest.raises(ValueError, match="one row per time"):
        bmr.remove_seasonal_mean(y.T, DAYS)
