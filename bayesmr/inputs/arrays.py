"""The arguments of `fit`: one field, a trend, and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmr.common.checks import as_response, one_of
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names
from bayesmr.inputs.covariates import Covariates, classes_in
from bayesmr.inputs.source import Source, require_same_index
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
        covariates: Array,
        trend: str,
        weights: Any,
        support: Any,
        name: str,
        named: Sequence[str],
        classes: Mapping[str, Sequence[str]],
    ) -> None:
        """``sites`` are in the structure's coordinates, and the last two are for `Covariates`."""
        self.structure, self.named, self.classes = structure, tuple(named), classes
        rows, self._reader = Rows.at(sites, weights, support), Covariates(named, classes)
        y = as_response("y", y, len(rows))
        self.trend = one_of("trend", trend, ("none", "constant", "linear"))
        self.covariates, self.class_names = covariates, tuple(classes)
        columns = self._reader.design(covariates, self.trend != "none")[1]
        self.covariate_names = self.named or columns
        slopes = ("intercept", *structure.linear_terms(sites[:1])[1])[: self._trend_width]
        super().__init__(self._designed(rows, covariates), y, name, slopes + columns)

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
        layout = column_names(covariates), classes_in(covariates)
        values = Covariates(*layout).read(covariates, len(Rows.at(sites, None, support)))
        return cls(structure, sites, y, values, trend, weights, support, name, *layout)

    def terms(self, settings: Settings, rng: np.random.Generator) -> Mapping[str, Term]:
        return {"": self.structure.field(self, settings, rng)}

    @property
    def description(self) -> dict[str, str]:
        return {"Trend": self.trend, "Covariates": ", ".join(self.covariate_names)}

    def typical(self) -> dict[str, Any]:
        columns = zip(self.covariate_names, self.covariates[self.present].T, strict=True)
        return {
            name: self.classes[name][int(np.bincount(c.astype(int)).argmax())]
            if name in self.classes
            else c.mean()
            for name, c in columns
        }

    @property
    def labels(self) -> tuple[list[str], dict[str, str]]:
        names = self.design.names
        owners = {
            f"{name}[{level}]": name for name, levels in self.classes.items() for level in levels
        }
        first = (
            len(names) - self._reader.design(self.covariates[:1], self.trend != "none")[0].shape[1]
        )
        return [
            *["intercept", *["field"] * first][:first],
            *(owners.get(n, n) for n in names[first:]),
        ], {"": "field"}

    @property
    def slopes(self) -> dict[str, Array]:
        columns = zip(self.covariate_names, self.covariates.T, strict=True)
        return {name: column for name, column in columns if name not in self.classes}

    def rows_at(self, X: Any, covariates: Any, support: Any = None) -> Rows:
        require_same_index(X_new=X if support is None else None, covariates=covariates)
        rows = Rows.at(self.structure.frame.locations("X_new", X), None, support)
        names = ", ".join(self.covariate_names)
        if covariates is None and self.covariate_names:
            raise ValueError(f"The fit has covariates ({names}): give them at the new points too.")
        values = self._reader.read(covariates, len(rows))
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
        return replace(
            rows,
            design=np.hstack([trend, self._reader.design(covariates, self.trend != "none")[0]]),
        )
