"""A stationary field at a few places as a constant matrix, whose columns the parameters scale."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.terms.multiscale.covariance import MultiscaleField

_LEAST = 1e-9  # of a level's variance: an eigenvalue below this is left out


def has_constant_levels(term: Any) -> bool:
    """Whether no parameter changes a level's correlation, or its spread from place to place."""
    return type(term) is MultiscaleField and not term.adaptive and not term.geometry


class LevelBasis:
    """``matrix`` has each level's eigenvectors, and ``levels`` tells each column's level."""

    def __init__(self, field: MultiscaleField) -> None:
        self._field, self._places = field, np.empty((0, field.centre.size))
        self.matrix, self.levels = np.empty((0, 0)), np.empty(0, int)

    def extend(self, inputs: Array) -> int:
        """Add rows for more places, and return how many columns that takes.

        The old columns are kriged to them, and new ones describe what is left.
        """
        new, old = self._field.units(inputs), self._places
        count = len(old) + len(new)
        require_memory(16.0 * self._field.levels * count**2, f"A basis for {count:,} places")
        among, across = cdist(new, new, "sqeuclidean"), cdist(old, new, "sqeuclidean")
        rows, columns, levels = np.zeros((len(new), self.levels.size)), [], []
        for level in range(self._field.levels):
            own, rate = self.levels == level, 4.0**level / 2
            rows[:, own] = np.linalg.lstsq(self.matrix[:, own], np.exp(-rate * across))[0].T
            values, vectors = np.linalg.eigh(np.exp(-rate * among) - rows[:, own] @ rows[:, own].T)
            columns.append(vectors[:, values > _LEAST] * np.sqrt(values[values > _LEAST]))
            levels += [level] * columns[-1].shape[1]
        above = np.hstack([self.matrix, np.zeros((len(old), len(levels)))])
        self.matrix = np.vstack([above, np.hstack([rows, *columns])])
        self.levels, self._places = (
            np.append(self.levels, levels).astype(int),
            np.vstack([old, new]),
        )
        return len(levels)
