"""The design matrix of a linear mean."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bayesmr.common.errors import UndeterminedError
from bayesmr.common.types import Array

_RANK_TOLERANCE = 1e-11


class Design:
    """An n × p matrix of full rank, Z = basis @ triangle, with p ≥ 0.

    Calculations use the orthonormal ``basis``, so that the units and the origin of the columns
    cost no accuracy.
    """

    def __init__(
        self, matrix: Array, names: Sequence[str] = (), present: Array | None = None
    ) -> None:
        """``present`` marks the rows that have an observation, which alone must give the rank."""
        self.matrix, self.width = matrix, matrix.shape[1]
        self.names = tuple(names) or tuple(f"column {j}" for j in range(self.width))
        self._require_full_rank(matrix if present is None else matrix[present])
        self.basis, triangle = np.linalg.qr(matrix)
        self.to_user = linalg.solve_triangular(triangle, np.eye(self.width))
        self.logdet = float(np.log(np.abs(np.diag(triangle))).sum())

    def _require_full_rank(self, matrix: Array) -> None:
        if len(matrix) < self.width:
            raise UndeterminedError(
                f"Too few points: the mean has {self.width} coefficients "
                f"({', '.join(self.names)}) but only {len(matrix)} locations have a value."
            )
        new_part = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
        redundant = np.flatnonzero(new_part <= _RANK_TOLERANCE * np.linalg.norm(matrix, axis=0))
        if redundant.size:
            j = redundant[0]
            cause = f"collinear with {', '.join(self.names[:j])}" if j else "zero"
            raise UndeterminedError(
                f"The design is rank deficient: at the observed locations, {self.names[j]} is "
                f"{cause}. Remove it, or use a simpler trend."
            )
