"""``(1 | group)``: an independent normal effect for each group."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array, Params
from bayesmr.terms.independent import Independent


class Group(Independent):
    """Its input is the group's number. Those from ``size`` up are new, and follow the prior."""

    complete = False

    def __init__(self, size: int) -> None:
        self.size = size

    def record(self) -> dict[str, Any]:
        return {"size": self.size}

    def functions(self, inputs: Array) -> tuple[sparse.csr_array, Array]:
        group = inputs[:, 0].astype(int)
        seen = np.flatnonzero(group < self.size)
        return sparse.csr_array(
            (np.ones(seen.size), (seen, group[seen])), (group.size, self.size)
        ), group

    def lacking(self, inputs: Array) -> Array:
        return 1.0 * (inputs[:, 0] >= self.size)

    def between(self, first: Array, second: Array, params: Params) -> Array:
        return params["sigma"] ** 2 * (first == second.T)
