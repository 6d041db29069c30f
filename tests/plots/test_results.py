import numpy as np
import pytest
from matplotlib.figure import Figure

from bayesmr import spacetime, spectral, timeseries

FIELD = spectral.Matern(2, 3, 1).simulate((32, 32), random_seed=0)
SERIES = timeseries.simulate_fractional_difference(200, 0.3, random_seed=0) + np.arange(200) / 50
CUBE = spacetime.SpaceTimeMatern().simulate((24, 8, 8), random_seed=0)
RESULTS = {
    "Matern": lambda: spectral.Matern(2, 3, 1),
    "Periodogram": lambda: spectral.periodogram(FIELD),
    "Periodogram of 200": lambda: spectral.periodogram(SERIES),
    "Whittle": lambda: spectral.whittle(FIELD),
    "power law": lambda: spectral.log_linear(FIELD),
    "Local spectra": lambda: spectral.local_spectra(FIELD),
    "Analysis of variance": lambda: spectral.local_spectra(FIELD).anova,
    "stationarity": lambda: spectral.stationarity_test(FIELD, simulations=59, random_seed=0),
    "Chosen": lambda: spectral.fit_mixture(FIELD, [2]),
    "Multiresolution": lambda: timeseries.multiresolution(SERIES),
    "Continuous": lambda: timeseries.continuous_transform(SERIES),
    "Fractional": lambda: timeseries.fit_fractional_difference(SERIES),
    "Wavelet trend": lambda: timeseries.wavelet_trend(SERIES, random_seed=0),
    "EOF": lambda: spacetime.eof(CUBE.reshape(24, -1), 2),
    "GeneralSpaceTime": lambda: spacetime.GeneralSpaceTime(joint_weight=0.5),
    "Test of separability": lambda: spacetime.separability_test(CUBE, random_seed=0),
    "Posterior probability": lambda: spacetime.separability_probability(CUBE),
}


@pytest.mark.parametrize("heading", RESULTS)
def test_every_result_has_a_summary_and_a_plot(heading):
    result, ax = RESULTS[heading](), Figure().subplots()
    assert heading in repr(result)
    assert result.summary().notna().any(axis=None)
    assert result.plot(ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()
