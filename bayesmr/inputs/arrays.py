"""The arguments of `fit`: one field, a trend, and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress, islice, repeat
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_response, one_of
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names
from bayesmr.inputs.covariates import Covariates, classes_in, lengthened
from bayesmr.inputs.location_means import LocationMeans
from bayesmr.inputs.source import Source, require_same_index
from bayesmr.model.design import for_replicate
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure
from bayesmr.model.term import Term


class Arrays(Source):
    structure: Structure
    beta_last = True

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
        mean_scales: Sequence[float] | None = None,
    ) -> None:
        """``sites`` are in the structure's coordinates, and the last three are for `Covariates`
        and `LocationMeans`. ``covariates`` may have a first axis of replicates.
        """
        self.structure, self.named, self.classes = structure, tuple(named), classes
        rows, self._reader = Rows.at(sites, weights, support), Covariates(named, classes)
        y = as_response("y", y, len(rows))
        self.trend = one_of("trend", trend, ("none", "constant", "linear", "by_location"))
        self.covariates, self.class_names = covariates, tuple(classes)
        matrix, columns = self._reader.design(covariates, self.trend != "none")
        self.covariate_names = self.named or columns
        slopes = ("intercept", *structure.linear_terms(sites[:1])[1])[: self._trend_width]
        if support is not None and (covariates.ndim > 2 or trend == "by_location"):
            raise ValueError("With a support, the mean must be the same in every replicate's area.")
        self.means, self._changing = None, np.zeros(len(columns), bool)
        names = slopes + columns
        if trend == "by_location":
            if y.ndim < 2 or len(y) < 2:
                raise ValueError(
                    "trend='by_location' needs y as (replicates, n), with two or more."
                )
            if matrix.ndim > 2:
                self._changing = np.ptp(matrix, axis=0).any(axis=0)
            lasting, changing = (
                tuple(compress(columns, c)) for c in (~self._changing, self._changing)
            )
            rough = y - _within(matrix[..., self._changing], y)
            regressors = self._lasting(sites, matrix)
            self.means = LocationMeans(sites, regressors, slopes + lasting, rough, mean_scales)
            names = self.means.names + changing
        self._first = len(names) - (self._changing.sum() if self.means else len(columns))
        super().__init__(self._designed(rows, covariates), y, name, names)

    def with_values(self, y: Array) -> "Arrays":
        """A location that has lost its values has its mean kriged."""
        if self.means is None:
            return super().with_values(y)
        given = self.covariates, self.trend, self.rows.weights, None, self.name, self.named
        data = Arrays(self.structure, self.points, y, *given, self.classes)
        data.even_noise = self.even_noise
        return data.with_levels(self.levels)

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
        for label, column in covariates.items() if isinstance(covariates, Mapping) else ():
            wide = hasattr(column, "columns")
            require_same_index(
                X=rows, y=by_location, **{f"covariates[{label!r}]": column.T if wide else column}
            )
            require_same_index(
                y=y if wide else None, **{f"covariates[{label!r}]": column if wide else None}
            )
        name = y.name if isinstance(getattr(y, "name", None), str) else "y"
        n = len(Rows.at(sites, None, support))
        needed = ~np.isnan(np.atleast_2d(as_response("y", y, n)))
        long = lengthened(covariates, (len(needed), n), needed)
        if long is not None and np.ndim(y) < 2:
            raise ValueError("covariates differ among replicates, but y is a single field.")
        if long is not None or isinstance(covariates, Mapping):
            covariates = pd.DataFrame(covariates) if long is None and covariates else long
        layout = column_names(covariates), classes_in(covariates)
        values = Covariates(*layout).read(covariates, n if long is None else needed.size)
        values = values if long is None else values.reshape(*needed.shape, -1)
        return cls(structure, sites, y, values, trend, weights, support, name, *layout)

    def terms(self, settings: Settings, rng: np.random.Generator) -> Mapping[str, Term]:
        return {"": self.structure.field(self, settings, rng)}

    @property
    def description(self) -> dict[str, str]:
        return {"Trend": self.trend, "Covariates": ", ".join(self.covariate_names)}

    @property
    def _used(self) -> Array:
        """The rows of the covariates that have a value."""
        return self.covariates[~np.isnan(self.y) if self.covariates.ndim > 2 else self.present]

    def typical(self) -> dict[str, Any]:
        columns = zip(self.covariate_names, self._used.T, strict=True)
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
        trend = (
            ["intercept", *["field"] * self._first] if self.means is None else repeat("location")
        )
        rest = (owners.get(name, name) for name in names[self._first :])
        return [*islice(trend, self._first), *rest], {"": "field"}

    @property
    def slopes(self) -> dict[str, Array]:
        columns = zip(self.covariate_names, self._used.T, strict=True)
        return {name: column for name, column in columns if name not in self.classes}

    def rows_at(
        self,
        X: Any,
        covariates: Any,
        support: Any = None,
        replicates: int | None = None,
        without: Any = None,
    ) -> Rows:
        if without is not None:
            raise ValueError("without names terms of a formula, so it is for a fit of bmr.Model.")
        require_same_index(X_new=X if support is None else None, covariates=covariates)
        rows = Rows.at(self.structure.frame.locations("X_new", X), None, support)
        names = ", ".join(self.covariate_names)
        if covariates is None and self.covariate_names:
            raise ValueError(f"The fit has covariates ({names}): give them at the new points too.")
        shape = replicates or len(self.replicates), len(rows)
        long = lengthened(covariates, shape)
        if long is not None and (self.covariates.ndim < 3 or support is not None):
            raise ValueError("Give each new point, or each area, one value of each covariate.")
        if support is not None and self.means is not None:
            raise ValueError("With trend='by_location' there is no support=: average simulate.")
        if long is None:
            values = self._reader.read(covariates, len(rows))
        else:
            values = self._reader.read(long, len(long)).reshape(*shape, -1)
        if values.shape[-1] != len(self.covariate_names):
            raise ValueError(
                f"The fit has {len(self.covariate_names)} covariates ({names or 'none'}), "
                f"but covariates has {values.shape[-1]} columns."
            )
        return self._designed(rows, values)

    @property
    def _trend_width(self) -> int | None:
        return {"none": 0, "constant": 1}.get(self.trend)

    def _polynomial(self, points: Array) -> Array:
        trend = np.column_stack([np.ones(len(points)), self.structure.linear_terms(points)[0]])
        return trend[:, : self._trend_width]

    def _lasting(self, points: Array, matrix: Array) -> Array:
        """What the locations' means are kriged with."""
        return np.hstack([self._polynomial(points), for_replicate(matrix, 0)[:, ~self._changing]])

    def _designed(self, rows: Rows, covariates: Array) -> Rows:
        points, matrix = rows.inputs[""], self._reader.design(covariates, self.trend != "none")[0]
        if self.means is not None:
            trend, leftover = self.means.at(points, self._lasting(points, matrix))
            rows, matrix = replace(rows, leftover=leftover), matrix[..., self._changing]
        else:
            trend = self._polynomial(points)
            trend = trend if rows.support is None else rows.support @ trend
        trend = np.broadcast_to(trend, (*matrix.shape[:-1], trend.shape[1]))
        return replace(rows, design=np.concatenate([trend, matrix], axis=-1))


def _within(changing: Array, y: Array) -> Array:
    """The covariates' effect, by least squares on their departures from each location's mean."""
    if not changing.size:
        return np.zeros(())
    present = ~np.isnan(y)
    means = np.sum(changing * present[..., None], axis=0) / present.sum(axis=0).clip(1)[:, None]
    return changing @ np.linalg.lstsq((changing - means)[present], y[present])[0]
