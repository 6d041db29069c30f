import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from bayesmr.spacetime import eof

RNG, TIMES = np.random.default_rng(0), np.arange(200)
X = RNG.random((50, 2))
CURVES = np.column_stack([np.sin(TIMES / 8), np.cos(TIMES / 19)])


def trend(points):
    east, north = points.T
    return 20 + 5 * np.sin(3 * east) + CURVES @ [4 + 2 * np.cos(4 * north), 3 * np.sin(5 * east)]


FULL = trend(X) + RNG.normal(size=(200, 50))
Y = np.where((RNG.random(FULL.shape) < 0.25) | (TIMES == 77)[:, None], np.nan, FULL)


def test_the_iteration_reaches_the_fixed_point_of_full_svds():
    seen = TIMES != 77
    scaled = ((Y - np.nanmean(Y, axis=0)) / np.nanstd(Y, axis=0))[seen]
    filled = np.nan_to_num(scaled)
    for _ in range(100):
        u, s, v = np.linalg.svd(filled - filled.mean(axis=0), full_matrices=False)
        filled = np.where(np.isnan(scaled), filled.mean(axis=0) + u[:, :2] * s[:2] @ v[:2], scaled)
    assert linalg.subspace_angles(eof(Y[seen], 2, smooth=False).basis, u[:, :2]).max() < 2e-3


def test_cross_validation_finds_the_rank_and_smoothing_helps():
    found = eof(Y)
    assert found.rank == 2
    smooth, raw = (np.std(f.trend - trend(X)) for f in (found, eof(Y, 2, smooth=False)))
    assert smooth < min(0.25, 0.85 * raw)


def test_trends_at_new_sites_are_close_and_covered():
    new = np.random.default_rng(1).uniform(0.1, 0.9, (40, 2))
    found = eof(Y, 2).predict(X, new)
    error = found["mean"].values - trend(new)
    assert error.std() < 0.2 * (trend(new) - np.nanmean(FULL, axis=1, keepdims=True)).std()
    assert np.mean(abs(error) < 1.96 * found["sd"].values) > 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eof(pd.DataFrame(Y, TIMES**2)), "uneven spacing"),
        (lambda: eof(Y[:, :3], 3), "for rank 3: it needs at least 7 × 4"),
        (lambda: eof(np.column_stack([Y, np.full(200, np.nan)])), "Station 50 has 0 values"),
        (lambda: eof(np.column_stack([Y, np.ones(200)])), "Station 50 does not vary"),
        (lambda: eof(Y, 1).predict(X, X, covariates=X), "new_covariates has 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
