"""Bayesian multiresolution spatial statistics for PyMC.

The names in ``__all__`` are the public API. Each is imported on first use, so that PyMC loads
only for the names that need it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesmr.common.caches import provide_caches as _provide_caches

if TYPE_CHECKING:
    from bayesmr import datasets, plots, spacetime, spectral, timeseries
    from bayesmr.api.arrays import fit
    from bayesmr.api.field import Field
    from bayesmr.api.model import Model
    from bayesmr.common.errors import (
        ConvergenceWarning,
        ExtrapolationWarning,
        OutsideDomainWarning,
        ResolutionWarning,
    )
    from bayesmr.common.scores import score
    from bayesmr.geometry.projection import Projection
    from bayesmr.io.fits import load
    from bayesmr.io.rasters import sample_raster
    from bayesmr.io.tables import read_table
    from bayesmr.lattice.sphere import SphereLattice
    from bayesmr.lattice.structure import Lattice
    from bayesmr.pymc.distributions import (
        LatticeNormal,
        SparseNormal,
        TaperedNormal,
        WaveletNormal,
    )
    from bayesmr.pymc.lattice_field import LatticeField
    from bayesmr.pymc.lattice_glm import LatticeGLM
    from bayesmr.pymc.posterior import compute_log_likelihood, predict, predictive, simulate
    from bayesmr.pymc.sampling import sample
    from bayesmr.pymc.whittle import WhittleLikelihood
    from bayesmr.results.result import Fit
    from bayesmr.results.validation import CrossValidation
    from bayesmr.stationary.matern import matern
    from bayesmr.taper.structure import Taper
    from bayesmr.taper.warp import Warp
    from bayesmr.wavelet.seasonal import remove_seasonal_mean
    from bayesmr.wavelet.structure import Wavelet

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "ExtrapolationWarning",
    "Field",
    "Fit",
    "Lattice",
    "LatticeField",
    "LatticeGLM",
    "LatticeNormal",
    "Model",
    "OutsideDomainWarning",
    "Projection",
    "ResolutionWarning",
    "SparseNormal",
    "SphereLattice",
    "Taper",
    "TaperedNormal",
    "Warp",
    "Wavelet",
    "WaveletNormal",
    "WhittleLikelihood",
    "compute_log_likelihood",
    "datasets",
    "fit",
    "load",
    "matern",
    "plots",
    "predict",
    "predictive",
    "read_table",
    "remove_seasonal_mean",
    "sample",
    "sample_raster",
    "score",
    "simulate",
    "spacetime",
    "spectral",
    "timeseries",
]

_SUBPACKAGES = ("datasets", "plots", "spacetime", "spectral", "timeseries")
_HOMES = {
    "ConvergenceWarning": "common.errors",
    "CrossValidation": "results.validation",
    "ExtrapolationWarning": "common.errors",
    "Field": "api.field",
    "Fit": "results.result",
    "Lattice": "lattice.structure",
    "LatticeField": "pymc.lattice_field",
    "LatticeGLM": "pymc.lattice_glm",
    "LatticeNormal": "pymc.distributions",
    "Model": "api.model",
    "OutsideDomainWarning": "common.errors",
    "Projection": "geometry.projection",
    "ResolutionWarning": "common.errors",
    "SparseNormal": "pymc.distributions",
    "SphereLattice": "lattice.sphere",
    "Taper": "taper.structure",
    "TaperedNormal": "pymc.distributions",
    "Warp": "taper.warp",
    "Wavelet": "wavelet.structure",
    "WaveletNormal": "pymc.distributions",
    "WhittleLikelihood": "pymc.whittle",
    "compute_log_likelihood": "pymc.posterior",
    "fit": "api.arrays",
    "load": "io.fits",
    "matern": "stationary.matern",
    "predict": "pymc.posterior",
    "predictive": "pymc.posterior",
    "read_table": "io.tables",
    "remove_seasonal_mean": "wavelet.seasonal",
    "sample": "pymc.sampling",
    "sample_raster": "io.rasters",
    "score": "common.scores",
    "simulate": "pymc.posterior",
}


_provide_caches()


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
