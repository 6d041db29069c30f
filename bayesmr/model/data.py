"""Values at some rows."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayesmr.common.errors import UndeterminedError
from bayesmr.common.transforms import Power
from bayesmr.common.types import Array
from bayesmr.model.design import Design
from bayesmr.model.levels import NoiseLevels
from bayesmr.model.rows import Rows


class Data:
    levels: NoiseLevels | None = None
    power: Power | None = None  # the transform to learn
    outcomes: dict[float, str] | None = None  # the label of each ordered class, by its number
    times: Array | None = None  # of each row, if a field has them
    beta_last = False  # in a summary, for programs that find the coefficients there by position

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
        self.design = Design(rows.design, columns, self.informative, prior_sd)

    @property
    def replicates(self) -> Array:
        """y as (replicates, n)."""
        return np.atleast_2d(self.y)

    @property
    def designs(self) -> list[Design]:
        """Of every part, if it has several."""
        return [self.design]

    @property
    def informative(self) -> Array:
        """The rows of the design that have a value."""
        return ~np.isnan(self.y) if self.rows.design.ndim > 2 else self.present

    @property
    def count(self) -> int:
        """The number of values present."""
        return int(np.sum(~np.isnan(self.y)))

    def with_values(self, y: Array) -> Self:
        """Other values at the same locations."""
        data = copy(self)
        data.y, data.present = y, np.asarray(~np.isnan(np.atleast_2d(y)).all(axis=0))
        data.design.require_full_rank(data.design.matrix[data.informative])
        return data

    def with_levels(self, levels: NoiseLevels | None) -> Self:
        """With a noise level for each location, or with none."""
        data = copy(self)
        data.levels = levels
        data.rows = data.levelled(self.rows)
        return data

    def levelled(self, rows: Rows) -> Rows:
        noisier = np.ones(()) if self.levels is None else self.levels.variance(rows.points)
        return replace(rows, noisier=noisier)

    def residuals(self) -> Array:
        """About the least-squares mean, as (replicates, n)."""
        y, basis = self.replicates - self.rows.offset, self.design.basis
        kept = self.informative
        means = y[kept] if self.design.varies else np.nanmean(y[:, kept], axis=0)
        residuals = y - basis @ np.linalg.lstsq(basis[kept], means)[0]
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
