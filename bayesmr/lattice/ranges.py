"""The range and the anisotropy of the field, which the round basis functions smooth.

These are approximations, with constants fitted to the exact correlation of one level. They take
the levels along the last axis.
"""

import numpy as np

from bayesmr.common.types import Array

_BASIS_RANGE = 2.0  # spacings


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
    angle = np.degrees(np.arctan2(uv[..., 1], uv[..., 0])) / 2
    return {"ratio": np.asarray(ratio), "angle": np.asarray(angle)}
