from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

from bayesmr import timeseries
from bayesmr.timeseries import simulate_fractional_difference as simulate
from bayesmr.timeseries.filters import Series

NILE = pd.read_csv(Path(__file__).parents[1] / "data/nile.csv", index_col="year")["level"]


@pytest.mark.parametrize("n", [61, 128])
def test_a_multiresolution_filters_the_reflected_series(n):
    x = np.random.default_rng(0).normal(3, 2, n)
    found = timeseries.multiresolution(x, 3)
    np.testing.assert_allclose(found.details.sum(axis=0) + found.smooth, x, atol=1e-9)
    for j, wavelet in enumerate(Series(x, "la8", 3, 0, 1).wavelets()):
        gain = np.abs(np.fft.rfft(wavelet, 2 * n)) ** 2 / 2 ** (j + 1)
        detail = np.fft.irfft(gain * np.fft.rfft(np.append(x, x[::-1])))[:n]
        np.testing.assert_allclose(found.details[j], detail, atol=1e-9)
    assert found.summary()["share"].sum() == pytest.approx(1)


def test_the_continuous_transform_peaks_at_the_period():
    table = timeseries.continuous_transform(9 + np.sin(2 * np.pi * np.arange(400) / 32)).summary()
    assert table["period"][table["power"].idxmax()] == pytest.approx(32, rel=0.1)


@pytest.mark.parametrize("delta", [-0.3, 0.35, 0.8])
def test_draws_have_the_spectrum(delta):
    draws, d = simulate(12, delta, 2.0, draws=4000, random_seed=0), delta - (delta > 0.5)
    draws = np.diff(draws, prepend=0) if delta > 0.5 else draws

    def at(lag):
        return integrate.quad(
            lambda f: 8 * np.cos(2 * np.pi * f * lag) * (2 * np.sin(np.pi * f)) ** (-2 * d), 0, 0.5
        )[0]

    white = np.linalg.solve(
        np.linalg.cholesky(linalg.toeplitz([at(k) for k in range(12)])), draws.T
    )
    assert np.abs(white @ white.T / 4000 - np.eye(12)).max() < 0.08


@pytest.mark.parametrize(("delta", "decimated"), [(0.3, True), (0.9, True), (0.3, False)])
def test_the_estimates_cover_despite_a_cubic_trend(delta, decimated):
    series = simulate(301, delta, 2.0, draws=100, random_seed=0) + np.linspace(-4, 5, 301) ** 3
    tables = [
        timeseries.fit_fractional_difference(x, decimated=decimated).summary() for x in series
    ]
    z = np.array([(t["estimate"] - [delta, 2.0]) / t["sd"] for t in tables])
    assert np.abs(z.mean(axis=0)).max() < 0.4
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.25)


def test_the_trend_removes_exactly_the_interior_wavelets():
    data = Series(NILE[:75], "la8", 2, 4, 2)
    rows = [
        np.pad(w[::-1], (end + 1 - w.size, 74 - end))
        for j, w in enumerate(data.wavelets(), 1)
        for end in range(2**j - 1, 75, 2**j)
        if end + 1 >= w.size
    ]
    expected = data.values - np.transpose(rows) @ (rows @ data.values)
    found = timeseries.wavelet_trend(NILE[:75], 2, simulations=19)
    np.testing.assert_allclose(found.trend, expected)
    observed = np.mean((rows[:34] @ data.values) ** 2)
    assert found.noise.variances["observed"][1] == pytest.approx(observed)


def test_the_band_covers_and_the_test_holds_its_level():
    noise, rise = simulate(128, 0.2, 0.5, draws=60, random_seed=0), np.linspace(7, 12, 128)
    flat, rising = (
        [
            timeseries.wavelet_trend(mean + x, simulations=39, random_seed=i)
            for i, x in enumerate(noise)
        ]
        for mean in (7, rise)
    )
    assert np.mean([np.all((r.lower < rise) & (rise < r.upper)) for r in rising]) > 0.83
    assert 0.38 < np.mean([r.pvalue for r in flat]) < 0.65
    assert np.mean([r.pvalue <= 0.05 for r in rising]) > 0.8


def test_the_nile_has_long_memory():
    found = timeseries.fit_fractional_difference(NILE)
    assert 0.3 < found.summary().loc["delta", "lower"] < found.delta < 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: timeseries.wavelet_trend(NILE[:100], 4), "4 levels of la8: it needs at least 170"),
        (lambda: timeseries.multiresolution(NILE.drop(700)), "step from 699 to 701"),
        (lambda: timeseries.multiresolution(NILE.where(NILE > 1000)), "no NaN"),
        (lambda: timeseries.multiresolution(NILE, wavelet="bior2.2"), "orthogonal"),
        (lambda: timeseries.wavelet_trend(np.arange(99.0)), "no noise"),
        (lambda: simulate(9, 2.0), "delta must be from"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_months_are_evenly_spaced():
    monthly = NILE.set_axis(pd.date_range("1900", periods=len(NILE), freq="MS"))
    assert timeseries.multiresolution(monthly).times[1] == np.datetime64("1900-02-01")
