"""Values at some rows."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from bayesmr.common.errors import UndeterminedError
from bayesmr.common.types import Array
from bayesmr.model.design import Design
from bayesmr.model.rows import Rows


class Data:
    def __init__(
        self,
        rows: Rows,
        y: Array,
        name: str = "y",
        columns: Sequence[str] = (),
        prior_sd: Array | float = np.inf,
    ) -> None:
        """``y`` is (n,) or (replicates, n), NaN where missing. The rest is for the `Design`."""
        self.rows, self.y, self.name, self.points = rows, y, name, rows.points
        self.present = np.asarray(~np.isnan(self.replicates).all(axis=0))
        self.design = Design(rows.design, columns, self.present, prior_sd)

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
        data.design.require_full_rank(data.design.matrix[data.present])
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

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells how new rows are read, beyond the rows themselves."""
        return ()
