"""Values at some rows."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from bayesmr.common.errors import UndeterminedError
from bayesmr.common.types import Array
from bayesmr.model.design import Design
from bayesmr.model.rows import Rows


class Data:
    def __init__(self, rows: Rows, y: Array, name: str = "y", columns: Sequence[str] = ()) -> None:
        """``y`` is (n,) or (replicates, n), NaN where missing. ``columns`` names the design's."""
        self.rows, self.y, self.name, self.points = rows, y, name, rows.points
        self.present = np.asarray(~np.isnan(self.replicates).all(axis=0))
        self.design = Design(rows.design, columns, self.present)

    @property
    def replicates(self) -> Array:
        """y as (replicates, n)."""
        return np.atleast_2d(self.y)

    @property
    def count(self) -> int:
        """The number of values present."""
        return int(np.sum(~np.isnan(self.y)))

    def with_values(self, y: Array) -> Self:
        """Other values at the same locations."""
        data = copy(self)
        data.y, data.present = y, np.asarray(~np.isnan(np.atleast_2d(y)).all(axis=0))
        return data

    def residuals(self) -> Array:
        """About the least-squares mean, as (replicates, n)."""
        y, basis = self.replicates - self.rows.offset, self.design.basis
        means = np.nanmean(y[:, self.present], axis=0)
        residuals = y - basis @ np.linalg.lstsq(basis[self.present], means)[0]
        if np.nanmax(np.abs(residuals)) <= 1e-13 * np.nanmax(np.abs(y)):
            raise UndeterminedError(
                f"{self.name} does not vary about its trend, so there is no field to estimate."
            )
        return residuals

    def scale(self) -> float:
        """The residuals' standard deviation, which sets the default priors."""
        return float(np.sqrt(np.nanmean(self.residuals() ** 2)))
