"""Spectral tools for a field on an even grid: models, estimates, and tests of its structure."""

from bayesmr.spectral.anova import Anova, HypothesisTest, spectral_anova
from bayesmr.spectral.estimation import SpectralFit, whittle
from bayesmr.spectral.fourier import Periodogram, periodogram
from bayesmr.spectral.hypotheses import (
    isotropy_test,
    modulation_test,
    randomness_test,
    stationarity_test,
)
from bayesmr.spectral.local import LocalSpectra, local_spectra
from bayesmr.spectral.mixture import Mixture
from bayesmr.spectral.mixture_fit import MixtureFit, fit_mixture
from bayesmr.spectral.models import (
    Matern,
    PoweredExponential,
    Spherical,
    SquaredExponential,
    Triangular,
)
from bayesmr.spectral.power_law import least_squares, log_linear

__all__ = [
    "Anova",
    "HypothesisTest",
    "LocalSpectra",
    "Matern",
    "Mixture",
    "MixtureFit",
    "Periodogram",
    "PoweredExponential",
    "SpectralFit",
    "Spherical",
    "SquaredExponential",
    "Triangular",
    "fit_mixture",
    "isotropy_test",
    "least_squares",
    "local_spectra",
    "log_linear",
    "modulation_test",
    "periodogram",
    "randomness_test",
    "spectral_anova",
    "stationarity_test",
    "whittle",
]
