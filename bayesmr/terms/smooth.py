"""``s(x)``: the curved part of a cubic smoothing spline. Its straight part is a fixed effect."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.geometry.splines import plate_kernel, principal_warps
from bayesmr.terms.independent import Independent

KNOTS = 20


class Smooth(Independent):
    """The penalty is the integrated squared curvature, and it is straight beyond the knots.

    Over the data it has no mean and no slope, and ``sigma`` is its root mean square.
    """

    def __init__(self, knots: Array, weights: Array) -> None:
        self.knots, self.weights, self.size = knots, weights, weights.shape[1]

    @classmethod
    def over(cls, inputs: Array, count: int) -> "Smooth":
        """With up to ``count`` knots at quantiles of the distinct values."""
        distinct = np.unique(inputs)
        knots = np.quantile(distinct, np.linspace(0, 1, min(count, distinct.size)))[:, None]
        softness, modes = principal_warps((knots - knots[0]) / np.ptp(knots))
        columns = _columns(inputs, knots)
        curves = columns[:, 2:] @ (modes := modes / np.sqrt(softness))
        weights = np.vstack([-np.linalg.lstsq(columns[:, :2], curves)[0], modes])
        return cls(knots, weights / np.sqrt(np.sum((columns @ weights) ** 2) / len(inputs)))

    def record(self) -> dict[str, Any]:
        return {"knots": self.knots, "weights": self.weights}

    def functions(self, inputs: Array) -> tuple[sparse.csr_array, Array]:
        values = _columns(inputs, self.knots) @ self.weights
        return sparse.csr_array(values), np.zeros(len(inputs), int)


def _columns(inputs: Array, knots: Array) -> Array:
    unit, centres = ((x - knots[0]) / np.ptp(knots) for x in (inputs, knots))
    return np.column_stack([np.ones(len(unit)), unit, plate_kernel(unit, centres)])
