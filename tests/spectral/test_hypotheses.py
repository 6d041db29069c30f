"""The levels here are rough, to be quick. examples/spectral_study.py measures them closely."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayesmr import spectral
from bayesmr.spectral import Matern

TESTS = [spectral.stationarity_test, spectral.modulation_test, spectral.isotropy_test]


def test_the_published_sums_of_squares():
    table = pd.read_csv(Path(__file__).parents[1] / "data/nitric_acid_local_spectra.csv")
    pair = spectral.spectral_anova(table[["w3", "w7"]], variance=0.04).summary()
    np.testing.assert_allclose(pair["sum_of_squares"], [15.97, 0.127, 2.88], rtol=3e-3)
    assert pair.loc["frequencies", "statistic"] == pytest.approx(3.17, abs=0.01)
    assert list(pair["df"]) == [8, 1, 8]
    squares = spectral.spectral_anova(table).sums_of_squares
    assert list(squares.values()) == pytest.approx([30.87, 373.23, 34.86], abs=0.005)


def test_local_spectra_of_white_noise_are_flat_with_the_stated_variance():
    field = np.random.default_rng(0).normal(50, 3, (300, 300))
    found = spectral.local_spectra(field, spacing=2, tiles=10)
    np.testing.assert_allclose(found.values.mean(axis=0), 9 * 4 / (2 * np.pi) ** 2, rtol=0.07)
    assert np.log(found.values).var() == pytest.approx(found.anova.variance, rel=0.15)


@pytest.mark.parametrize("test", [*TESTS, spectral.randomness_test])
def test_pvalues_are_uniform_under_the_null(test):
    model = Matern(2, 1e-3 if test is spectral.randomness_test else 6, 1.0)
    fields = enumerate(5 + model.simulate((24, 24), draws=40, random_seed=0))
    p = np.array([test(z, tiles=2, simulations=19, random_seed=i).pvalue for i, z in fields])
    assert 0.4 < p.mean() < 0.65
    assert np.mean(p <= 0.05) <= 0.15


def test_each_test_finds_its_own_departure():
    rough, smooth = (Matern(2, 3, nu).simulate((48, 48), random_seed=1) for nu in (0.5, 2.0))
    diagonal = rough + np.roll(rough, (1, 1), (0, 1))
    cases = [rough * np.linspace(1, 3, 48), np.vstack([rough[:24], smooth[24:]]), diagonal, rough]
    for test, field in zip([*TESTS, spectral.randomness_test], cases, strict=True):
        assert test(field, simulations=99, random_seed=0).pvalue == 0.01
    assert spectral.modulation_test(cases[0], simulations=99, random_seed=0).pvalue > 0.05


def test_bad_input():
    field = np.random.default_rng(0).normal(size=(30, 30))
    with pytest.raises(ValueError, match="window of 7: it needs at least 27 × 27 values"):
        spectral.stationarity_test(field[:20])
    with pytest.raises(ValueError, match="square cells"):
        spectral.isotropy_test(field, spacing=(1, 2))
    field[:10, :10] = 4.0
    with pytest.raises(ValueError, match="does not vary in the tile"):
        spectral.stationarity_test(field)
