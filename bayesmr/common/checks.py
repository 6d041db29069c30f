"""Turning users' arguments into arrays, with errors that name the argument and the cause."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from bayesmr.common.frames import as_pandas
from bayesmr.common.types import Array


def as_floats(name: str, value: Any) -> Array:
    """A private float copy of an array, pandas or xarray object. Masked cells and NA become NaN."""
    if hasattr(value, "owner") and hasattr(value, "tag"):  # from PyTensor
        if not hasattr(value, "signature"):
            raise ValueError(
                f"{name} must be a constant array here, not a pm.Data or another tensor. For "
                "places that pm.set_data can change, use bmr.Field's prior or conditional."
            )
        value = value.data
    value = as_pandas(value)
    kinds = value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    if any(getattr(kind, "kind", "") in ("M", "m") for kind in kinds):
        raise ValueError(f"{name} holds dates or durations: convert them to numbers, such as days.")
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        elif isinstance(value, list | tuple) and _holds_masks(value):
            value = [as_floats(name, part) for part in value]
        elif hasattr(value, "isna"):
            value = value.to_numpy(dtype=float, na_value=np.nan)
        if value is None or np.iscomplexobj(value):
            raise TypeError("got None" if value is None else "got complex numbers")
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from None


def _holds_masks(parts: Sequence[Any]) -> bool:
    """NumPy drops the masks of arrays in a list."""
    return any(
        isinstance(part, np.ma.MaskedArray)
        or (isinstance(part, list | tuple) and _holds_masks(part))
        for part in parts
    )


def unmasked(name: str, value: Any) -> Array:
    """An array of any type, in which whatever was masked is missing."""
    if not _holds_masks([value]):
        return np.asarray(value)
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "OUS":
        return np.where(np.ma.getmaskarray(value), None, value.data.astype(object))  # type: ignore[call-overload]
    return as_floats(name, value)


def require_all(name: str, values: Array, good: Array, expected: str) -> None:
    """Raise unless ``good`` holds everywhere, naming the first value where it does not."""
    if np.all(good):
        return
    if values.ndim == 0:
        raise ValueError(f"{name} must be {expected}, got {values}.")
    index = tuple(np.argwhere(~good)[0])
    raise ValueError(
        f"{name} must be {expected}, but {name}[{', '.join(map(str, index))}] is {values[index]} "
        f"({np.sum(~good)} of {good.size} values are not)."
    )


def as_finite(name: str, value: Any) -> Array:
    values = as_floats(name, value)
    require_all(name, values, np.isfinite(values), "finite")
    return values


def as_locations(name: str, value: Any, dim: int | None = None) -> Array:
    """Finite coordinates, (n, d). A vector is n points on a line."""
    if hasattr(type(value), "get_coordinates") and hasattr(value, "geometry"):  # from GeoPandas
        if len(others := value.index[(value.geom_type != "Point") | value.is_empty]):
            raise ValueError(f"The geometry of {name} must be points, and row {others[0]} is none.")
        value = value.get_coordinates()
    points = as_floats(name, value)
    received = points.shape
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not points.size or dim not in (None, points.shape[1]):
        raise ValueError(
            f"{name} must have shape (n, {dim or 'd'}), one row per location, got {received}."
        )
    require_all(name, points, np.isfinite(points), "finite")
    return points


def as_columns(name: str, value: Any, n: int) -> Array:
    """A finite matrix with one row for each of n locations. A vector is one column."""
    columns = as_finite(name, value)
    if columns.ndim not in (1, 2) or len(columns) != n:
        raise ValueError(
            f"{name} must have shape ({n},) or ({n}, p), one row per location, got {columns.shape}."
        )
    return columns[:, None] if columns.ndim == 1 else columns


def as_response(name: str, value: Any, n: int) -> Array:
    """Values at n locations, (n,) or (replicates, n), with NaN where one is missing."""
    values = as_floats(name, value)
    if values.ndim not in (1, 2) or values.shape[-1] != n:
        raise ValueError(
            f"{name} must have shape ({n},) or (replicates, {n}), one value per location, "
            f"got {values.shape}."
        )
    require_all(name, values, ~np.isinf(values), "finite, or NaN where missing")
    if np.isnan(values).all():
        raise ValueError(f"{name} has no values: all {values.size} are missing.")
    return values


def as_weights(value: Any, n: int) -> Array:
    if value is None:
        return np.ones(n)
    weights = as_floats("weights", value)
    if weights.shape != (n,):
        raise ValueError(f"weights must have shape ({n},), one per location, got {weights.shape}.")
    require_all("weights", weights, np.isfinite(weights) & (weights > 0), "positive and finite")
    return weights


def as_support(value: Any, n_points: int) -> sparse.csr_array:
    """Linear functionals of the values at some points, one in each row."""
    matrix = sparse.csr_array(
        value if sparse.issparse(value) else np.atleast_2d(as_floats("support", value)),
        dtype=float,
        copy=True,
    )
    if matrix.ndim != 2 or matrix.shape[1] != n_points or not matrix.shape[0]:
        raise ValueError(
            f"support must have one column for each of {n_points} points, got shape {matrix.shape}."
        )
    as_finite("support.data", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (empty := np.flatnonzero(np.diff(matrix.indptr) == 0)).size:
        raise ValueError(
            f"Row {empty[0]} of support is empty: every area needs at least one point."
        )
    return matrix


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def as_probability(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}.")
    return value


def as_share(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, got {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value
