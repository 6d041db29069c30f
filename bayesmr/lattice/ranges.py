"""The range and the anisotropy of the field, which the round basis functions smooth.

These are approximations, with constants fitted to the exact correlation of one level. They take
the levels along the last axis.
"""

import numpy as np

from bayesmr.common.types import Array

_BASIS_RANGE = 2.0  # spacings
_BASIS_VARIANCE = 0.35  # of the Gaussian that a basis function is like, in squared spacings
# Frequencies in the half plane, as complex numbers, evenly spaced in direction and in logarithm.
_WAVES = np.outer(np.geomspace(0.02, np.pi, 12), np.exp(1j * np.pi * np.arange(24) / 24)).ravel()


def mean_range(kappa: Array, shares: Array, spacings: Array, dim: int) -> Array:
    """Where a level's correlation is about 0.14, averaged over the levels."""
    return np.sum(shares * spacings * np.sqrt((16 - 4 * dim) / kappa**2 + _BASIS_RANGE**2), axis=-1)


def ratio_and_angle(uv: Array, kappa: Array, shares: Array) -> dict[str, Array]:
    """The long range over the short, and the long one's direction in degrees from the first axis.

    The ratio is that at the correlation 0.9, since data determine short distances best. The
    autoregression's own ratio, the larger eigenvalue of H, overstates it unless κ is small.
    """
    size = np.hypot(uv[..., :1], uv[..., 1:])
    own, blur = np.sqrt(1 + size**2) + size, kappa * (1 + 0.8 * kappa)
    ratio = np.sum(shares * np.sqrt((own + blur) / (1 / own + blur)), axis=-1)
    usual = np.sum(shares * kappa, axis=-1)
    return {"ratio": np.asarray(ratio), "angle": np.asarray(_angle(uv, usual))}


def stencil_angle(uv: Array) -> Array:
    """The direction of H, which is the field's at distances of many spacings."""
    return np.degrees(np.arctan2(uv[..., 1], uv[..., 0])) / 2


def _angle(uv: Array, kappa: Array) -> Array:
    """Along the crests of the field's waves, each weighted by its variance and its frequency.

    For short waves the mixed difference is weaker than the other two. So H must lean further
    towards the diagonal than the field does, and its own angle would be biased.
    """
    a, b, (u, v) = _WAVES.real, _WAVES.imag, (uv[..., :1], uv[..., 1:])
    mean, frequency = np.sqrt(1 + u**2 + v**2), np.abs(_WAVES)
    stencil = (mean + u) * (2 - 2 * np.cos(a)) + (mean - u) * (2 - 2 * np.cos(b))
    stencil = stencil + 2 * v * np.sin(a) * np.sin(b) + kappa[..., None] ** 2
    spectrum = np.exp(-_BASIS_VARIANCE * frequency**2) / stencil**2
    return np.degrees(np.angle(-spectrum @ (frequency * _WAVES**2))) / 2
