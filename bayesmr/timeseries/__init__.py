"""Wavelet tools for an evenly spaced series: its scales, its memory and its trend."""

from bayesmr.timeseries.fractional import (
    FractionalFit,
    fit_fractional_difference,
    simulate_fractional_difference,
)
from bayesmr.timeseries.transforms import (
    ContinuousTransform,
    Multiresolution,
    continuous_transform,
    multiresolution,
)
from bayesmr.timeseries.trend import WaveletTrend, wavelet_trend

__all__ = [
    "ContinuousTransform",
    "FractionalFit",
    "Multiresolution",
    "WaveletTrend",
    "continuous_transform",
    "fit_fractional_difference",
    "multiresolution",
    "simulate_fractional_difference",
    "wavelet_trend",
]
