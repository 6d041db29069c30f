"""The covariates of `fit`: numbers, and in a table also classes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_columns, as_floats, unmasked
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names
from bayesmr.inputs.classes import Classes, holds_classes
from bayesmr.inputs.columns import known_codes, require_complete, require_one_kind


def lengthened(covariates: Any, shape: tuple[int, int], needed: Array | None = None) -> Any:
    """If they differ among replicates, a table with a row for each replicate and location.

    Otherwise None. A gap is filled where no value is ``needed``.
    """
    if isinstance(covariates, Mapping):
        columns = {name: unmasked(name, column) for name, column in covariates.items()}
        if all(column.ndim < 2 for column in columns.values()):
            return None
    elif np.ndim(covariates) == 3:
        columns = dict(enumerate(np.moveaxis(as_floats("covariates", covariates), -1, 0)))
    else:
        return None
    for name, column in columns.items():
        if column.shape not in (shape, shape[1:], ()):
            raise ValueError(
                f"The covariate {name!r} must have a value for each of {shape[1]} locations, or "
                f"the shape {shape} of replicates by locations; got {column.shape}."
            )
    table = pd.DataFrame({n: np.broadcast_to(c, shape).ravel() for n, c in columns.items()})
    for name, column in covariates.items() if isinstance(covariates, Mapping) else ():
        kind = (
            column.dtypes.iloc[0]
            if isinstance(column, pd.DataFrame)
            else getattr(column, "dtype", None)
        )
        if isinstance(kind, pd.CategoricalDtype):
            table[name] = table[name].astype(kind)
    if needed is not None:
        place = np.tile(np.arange(shape[1]), shape[0])
        nearest = table.groupby(place).ffill().groupby(place).bfill()
        nearest = nearest.fillna(nearest.bfill().iloc[0])  # a location with nothing stays constant
        table = table.where(np.tile(needed.reshape(-1, 1), table.shape[1]), nearest)
    return table if isinstance(covariates, Mapping) else table.to_numpy()


def classes_in(covariates: Any) -> dict[str, list[str]]:
    """The levels of each column of categories, or of text that does not read as numbers."""
    found = {}
    for name, column in pd.DataFrame(covariates).items() if column_names(covariates) else ():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            if (
                not holds_classes(column)
                or pd.to_numeric(column.dropna(), errors="coerce").notna().all()
            ):
                continue
            require_one_kind(column)
        if len(levels := Classes.of(column).levels) < 2:
            raise ValueError(
                f"The covariate {name!r} has fewer than two classes, so it has no effect."
            )
        found[str(name)] = levels
    return found


class Covariates:
    """As a matrix, a class is its number among its ``classes``."""

    def __init__(self, named: Sequence[str], classes: Mapping[str, Sequence[str]]) -> None:
        self.named, self.classes = tuple(named), classes

    def read(self, covariates: Any, n: int) -> Array:
        """A table's columns are matched by name."""
        if covariates is None:
            return np.empty((n, 0))
        if isinstance(covariates, Mapping):
            columns = {name: c if np.ndim(c) else [c] * n for name, c in covariates.items()}
            covariates = pd.DataFrame({name: pd.Series(c).array for name, c in columns.items()})
        if self.named and (given := column_names(covariates)):
            if missing := [name for name in self.named if name not in given]:
                raise ValueError(
                    f"covariates lacks {missing}, which the fit has; got {list(given)}."
                )
            covariates = pd.DataFrame(covariates)[list(self.named)]
        elif self.classes:
            raise ValueError(
                f"{list(self.classes)} are classes, so give covariates by name, as a table."
            )
        for name, levels in self.classes.items():
            require_complete(covariates[[name]])
            covariates = covariates.assign(**{name: known_codes(Classes(levels), covariates[name])})
        return as_columns("covariates", covariates, n)

    def design(self, values: Array, constant: bool) -> tuple[Array, tuple[str, ...]]:
        """The columns and their names. Beside a ``constant``, a class loses its first level."""
        names = self.named or [f"covariate {j}" for j in range(values.shape[-1])]
        columns: dict[str, Array] = {}
        for name, column in zip(names, np.moveaxis(values, -1, 0), strict=True):
            if name in self.classes:
                levels = list(enumerate(self.classes[name]))[int(constant) :]
                columns |= {f"{name}[{level}]": 1.0 * (column == i) for i, level in levels}
                constant = True
            else:
                columns[name] = column
        parts = [values[..., :0], *(column[..., None] for column in columns.values())]
        return np.concatenate(parts, axis=-1), tuple(columns)
