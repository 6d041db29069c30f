"""A user's data, checked, with the linear mean that goes with them."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from bayesmr.common.checks import as_columns, as_response, as_support, as_weights, one_of
from bayesmr.common.types import Array
from bayesmr.gaussian.design import Design
from bayesmr.gaussian.structure import Covariance, FieldFamily, Structure, column_names


class Data:
    def __init__(
        self,
        structure: Structure,
        sites: Array,
        y: Any,
        covariates: Any,
        trend: str,
        weights: Any,
        support: Any,
        name: str,
        named: Sequence[str],
    ) -> None:
        """``sites`` are in the structure's coordinates. ``named`` names the covariates."""
        self._structure, self.sites, self.name, self.named = structure, sites, name, tuple(named)
        self.support = None if support is None else as_support(support, len(sites))
        self.points = sites
        """One for each value: with a support, its centre."""
        if self.support is not None:
            self.points = abs(self.support) @ sites / abs(self.support).sum(axis=1)[:, None]
        n = len(self.points)
        self.y, self.weights = as_response("y", y, n), as_weights(weights, n)
        self.trend = one_of("trend", trend, ("none", "constant", "linear"))
        self.covariates = _covariates(covariates, n)
        numbered = tuple(f"covariate {j}" for j in range(self.covariates.shape[1]))
        self.covariate_names = self.named or numbered
        self.present = np.asarray(~np.isnan(self.replicates).all(axis=0))
        trend_columns = self._trend(self.sites, self.support)
        trend_names = ("intercept", *structure._linear_terms(self.points)[1])[
            : trend_columns.shape[1]
        ]
        matrix = np.hstack([trend_columns, self.covariates])
        self.design = Design(matrix, trend_names + self.covariate_names, self.present)

    @classmethod
    def of(
        cls,
        structure: Structure,
        X: Any,
        y: Any,
        covariates: Any,
        trend: str,
        weights: Any,
        support: Any,
    ) -> "Data":
        """From the arguments of `fit`."""
        sites, rows = structure._inside("X", X), X if support is None else None
        by_location = y.T if hasattr(y, "columns") else y
        require_same_index(X=rows, y=by_location, covariates=covariates, weights=weights)
        name = y.name if isinstance(getattr(y, "name", None), str) else "y"
        return cls(
            structure, sites, y, covariates, trend, weights, support, name, column_names(covariates)
        )

    def family(self, covariance: Covariance, engine: str) -> FieldFamily:
        if self.support is None:
            return covariance._family(self.sites, self.weights, engine)
        return covariance._averaged_family(self.sites, self.support, self.weights, engine)

    @property
    def replicates(self) -> Array:
        """y as (replicates, n)."""
        return np.atleast_2d(self.y)

    @property
    def count(self) -> int:
        """The number of values present."""
        return int(np.sum(~np.isnan(self.y)))

    def with_values(self, y: Array) -> "Data":
        """Other values at the same locations."""
        data = copy(self)
        data.y, data.present = y, np.asarray(~np.isnan(np.atleast_2d(y)).all(axis=0))
        return data

    def within(self, structure: Structure) -> "Data":
        """The locations in a smaller structure's box, with what is left about the mean."""
        kept = np.all(
            (self.sites >= structure.bounds[0]) & (self.sites <= structure.bounds[1]), axis=1
        )
        y, trend = self.residuals()[:, kept], "none" if self.trend == "none" else "constant"
        return Data(structure, self.sites[kept], y, None, trend, self.weights[kept], None, "y", ())

    def residuals(self) -> Array:
        """About the least-squares mean, as (replicates, n)."""
        y, basis = self.replicates, self.design.basis
        means = np.nanmean(y[:, self.present], axis=0)
        residuals = y - basis @ np.linalg.lstsq(basis[self.present], means)[0]
        if np.nanmax(np.abs(residuals)) <= 1e-13 * np.nanmax(np.abs(y)):
            raise ValueError("y does not vary about its trend, so there is no field to estimate.")
        return residuals

    def scale(self) -> float:
        """The residuals' standard deviation, which sets the default priors."""
        return float(np.sqrt(np.nanmean(self.residuals() ** 2)))

    def design_at(self, points: Array, covariates: Any, support: Any = None) -> Array:
        """The design at new points, or at areas of them. A table's columns are matched by name."""
        names = ", ".join(self.covariate_names)
        if covariates is None and self.covariate_names:
            raise ValueError(f"The fit has covariates ({names}): give them at the new points too.")
        if self.named and (given := column_names(covariates)):
            if missing := [name for name in self.named if name not in given]:
                raise ValueError(
                    f"covariates lacks {missing}, which the fit has; got {list(given)}."
                )
            if hasattr(covariates, "columns"):
                covariates = covariates[list(self.named)]
        trend = self._trend(points, support)
        values = _covariates(covariates, len(trend))
        if values.shape[1] != len(self.covariate_names):
            raise ValueError(
                f"The fit has {len(self.covariate_names)} covariates ({names or 'none'}), "
                f"but covariates has {values.shape[1]} columns."
            )
        return np.hstack([trend, values])

    def _trend(self, points: Array, support: Any) -> Array:
        columns = np.column_stack([np.ones(len(points)), self._structure._linear_terms(points)[0]])
        columns = columns[:, : {"none": 0, "constant": 1, "linear": None}[self.trend]]
        return columns if support is None else support @ columns


def _covariates(covariates: Any, n: int) -> Array:
    return np.empty((n, 0)) if covariates is None else as_columns("covariates", covariates, n)


def require_same_index(**arguments: Any) -> None:
    """Rows are matched by position, which is a mistake if pandas has them in another order."""
    indexed = [(name, value.index) for name, value in arguments.items() if hasattr(value, "iloc")]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        if not index.equals(reference) and set(index) == set(reference):
            raise ValueError(
                f"{name} has the rows of {first} in another order. Rows are matched by position: "
                "sort them alike, or pass arrays."
            )
