import numpy as np
import pandas as pd
import pytest

import bayesmr as bmr
from examples.station_separability import series, with_gaps


@pytest.mark.parametrize("gaps", ["none", "scattered", "long"])
def test_the_test_holds_its_level_and_has_power(gaps):
    rng = np.random.default_rng(1)

    def rejects(separable, times):
        y = with_gaps(series(X := rng.random((12, 2)), times, separable, rng), gaps, rng)
        return (
            bmr.spacetime.separability_test(y, X=X, simulations=19, random_seed=rng).pvalue <= 0.05
        )

    assert 0.01 < np.mean([rejects(True, 150) for _ in range(200)]) < 0.095
    assert np.mean([rejects(False, 1000) for _ in range(10)]) >= 0.8


def test_bad_input():
    y, X = np.random.default_rng(0).normal(size=(60, 5)), np.random.default_rng(1).random((5, 2))
    for values, options, message in [
        (y, {}, "give their locations as X"),
        (y[:10], {"X": X}, "need 20 times"),
        (y * [1, 1, 0, 0, 0], {"X": X}, "3 stations that vary"),
        (pd.DataFrame(y, np.arange(60.0) ** 2), {"X": X}, "even"),
    ]:
        with pytest.raises(ValueError, match=message):
            bmr.spacetime.separability_test(values, **options)


def test_eof_says_when_its_rank_is_at_the_limit():
    rng, t = np.random.default_rng(0), np.linspace(0, 6, 80)[:, None]
    y = np.sin(t * [1, 2, 3]) @ rng.normal(size=(3, 20)) + rng.normal(0, 0.1, (80, 20))
    with pytest.warns(UserWarning, match="rank 2 is at the search's limit.*Raise max_rank"):
        bmr.spacetime.eof(y, max_rank=2)
    assert bmr.spacetime.eof(y).rank == 3
