"""Tools for repeated fields: shared trends, nonstationary covariance, and separability."""

from bayesmr.spacetime.bayesian import deformation, deformation_model
from bayesmr.spacetime.coherence import separability_test
from bayesmr.spacetime.d_plane import Deformation
from bayesmr.spacetime.evidence import Separability, separability_probability
from bayesmr.spacetime.models import GeneralSpaceTime, SpaceTimeMatern
from bayesmr.spacetime.trends import EOF, eof
from bayesmr.spectral.mixture import Mixture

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
