"""Dense universal kriging."""

from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array
from bayesmr.gaussian.dense import inverse_root


class Kriged(NamedTuple):
    """The errors' covariance is the targets' own, less known · knownᵀ, plus doubt · doubtᵀ."""

    weights: Array  # (targets, n)
    known: Array
    doubt: Array  # from estimating the trend

    @property
    def change(self) -> Array:
        """What kriging adds to each target's variance."""
        return np.sum(self.doubt**2, axis=1) - np.sum(self.known**2, axis=1)


def universal(among: Array, cross: Array, design: Array, new_design: Array) -> Kriged:
    """From the data's covariance, noise included, and the targets' with them, (targets, n)."""
    root = inverse_root(among)[0]
    basis, known = root.T @ design, cross @ root
    spread = inverse_root(basis.T @ basis)[0]
    doubt = (new_design - known @ basis) @ spread
    return Kriged((known + doubt @ (basis @ spread).T) @ root.T, known, doubt)
