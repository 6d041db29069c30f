"""Tools for repeated fields: shared trends, nonstationary covariance, and separability."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesmr.spacetime.coherence import separability_test
from bayesmr.spacetime.d_plane import Deformation
from bayesmr.spacetime.evidence import Separability, separability_probability
from bayesmr.spacetime.models import GeneralSpaceTime, SpaceTimeMatern
from bayesmr.spacetime.trends import EOF, eof
from bayesmr.spectral.mixture import Mixture

if TYPE_CHECKING:
    from bayesmr.bayes.deformation import deformation, deformation_model

__all__ = [
    "EOF",
    "Deformation",
    "GeneralSpaceTime",
    "Mixture",
    "Separability",
    "SpaceTimeMatern",
    "deformation",
    "deformation_model",
    "eof",
    "separability_probability",
    "separability_test",
]


def __getattr__(name: str) -> Any:
    if name in ("deformation", "deformation_model"):  # they load PyMC
        return getattr(import_module("bayesmr.bayes.deformation"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
