"""The arguments of `fit`: one field, a trend, and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmr.common.checks import as_columns, as_response, one_of
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names
from bayesmr.inputs.source import Source
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure
from bayesmr.model.term import Term


class Arrays(Source):
    structure: Structure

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
        self.structure, self.named = structure, tuple(named)
        rows = Rows.at(sites, weights, support)
        y = as_response("y", y, len(rows))
        self.trend = one_of("trend", trend, ("none", "constant", "linear"))
        self.covariates = _covariates(covariates, len(rows))
        numbered = tuple(f"covariate {j}" for j in range(self.covariates.shape[1]))
        self.covariate_names = self.named or numbered
        slopes = ("intercept", *structure.linear_terms(sites[:1])[1])[: self._trend_width]
        super().__init__(
            self._designed(rows, self.covariates), y, name, slopes + self.covariate_names
        )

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
    ) -> "Arrays":
        """From the arguments of `fit`."""
        sites, rows = structure.inside("X", X), X if support is None else None
        by_location = y.T if hasattr(y, "columns") else y
        require_same_index(X=rows, y=by_location, covariates=covariates, weights=weights)
        name = y.name if isinstance(getattr(y, "name", None), str) else "y"
        return cls(
            structure, sites, y, covariates, trend, weights, support, name, column_names(covariates)
        )

    def terms(self, settings: Settings, rng: np.random.Generator) -> Mapping[str, Term]:
        return {"": self.structure.field(self, settings, rng)}

    @property
    def description(self) -> dict[str, str]:
        return {"Trend": self.trend, "Covariates": ", ".join(self.covariate_names)}

    def typical(self) -> dict[str, Any]:
        means = self.covariates[self.present].mean(axis=0)
        return dict(zip(self.covariate_names, means, strict=True))

    def rows_at(self, X: Any, covariates: Any, support: Any = None) -> Rows:
        """A table's columns are matched by name."""
        require_same_index(X_new=X if support is None else None, covariates=covariates)
        rows = Rows.at(self.structure.frame.locations("X_new", X), None, support)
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
        values = _covariates(covariates, len(rows))
        if values.shape[1] != len(self.covariate_names):
            raise ValueError(
                f"The fit has {len(self.covariate_names)} covariates ({names or 'none'}), "
                f"but covariates has {values.shape[1]} columns."
            )
        return self._designed(rows, values)

    @property
    def _trend_width(self) -> int | None:
        return {"none": 0, "constant": 1, "linear": None}[self.trend]

    def _designed(self, rows: Rows, covariates: Array) -> Rows:
        points, support = rows.inputs[""], rows.support
        trend = np.column_stack([np.ones(len(points)), self.structure.linear_terms(points)[0]])
        trend = (trend if support is None else support @ trend)[:, : self._trend_width]
        return replace(rows, design=np.hstack([trend, covariates]))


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
