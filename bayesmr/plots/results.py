"""The picture of each result."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from bayesmr import spacetime, spectral, timeseries
from bayesmr.common.results import Result
from bayesmr.fitting.validation import CrossValidation
from bayesmr.plots import diagnostics, series, space_time, spectra
from bayesmr.plots.style import axes
from bayesmr.spacetime.models import SpaceTime
from bayesmr.spectral.models import Isotropic

_PICTURES: dict[type, Callable[[Any, Axes], None]] = {
    CrossValidation: diagnostics.held_out,
    Isotropic: spectra.model,
    spectral.Anova: spectra.anova,
    spectral.HypothesisTest: spectra.test,
    spectral.LocalSpectra: spectra.local,
    spectral.Mixture: spectra.mixture,
    spectral.MixtureFit: lambda fit, ax: spectra.mixture(fit.mixture, ax),
    spectral.Periodogram: spectra.periodogram,
    spectral.SpectralFit: spectra.fit,
    timeseries.ContinuousTransform: series.scalogram,
    timeseries.FractionalFit: series.variances,
    timeseries.Multiresolution: series.parts,
    timeseries.WaveletTrend: series.trend,
    SpaceTime: space_time.model,
    spacetime.Deformation: space_time.d_plane,
    spacetime.EOF: series.curves,
    spacetime.Separability: space_time.odds,
}


def draw(result: Result, ax: Axes | None) -> Axes:
    picture = next(_PICTURES[kind] for kind in type(result).__mro__ if kind in _PICTURES)
    picture(result, ax := axes(ax))
    return ax
