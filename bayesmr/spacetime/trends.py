"""Smoothed empirical orthogonal functions: a few curves in time that every station mixes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_columns, as_count, as_floats, as_locations, as_response
from bayesmr.common.errors import ConvergenceWarning, warn
from bayesmr.common.gridded import axis_labels, even_step, require_size, require_time_first
from bayesmr.common.results import Result
from bayesmr.common.types import Array, Seed
from bayesmr.geometry.points import column_names
from bayesmr.geometry.splines import smooth_grid
from bayesmr.spacetime import pictures
from bayesmr.spacetime.imputation import Imputer
from bayesmr.spacetime.kriging import krige

# The search for a rank ends when two more have not gained 1%.
_FOLDS, _PATIENCE, _NEARLY, _FOLD_ITERATIONS = 5, 2, 1.01, 300


@dataclass(frozen=True, eq=False, repr=False)
class EOF(Result):
    """The result of `eof`.

    Attributes
    ----------
    basis : ndarray, shape (times, rank)
        The smoothed curves: orthogonal, each with the mean 0 and the variance 1.
    unsmoothed : ndarray, shape (times, rank)
        The singular vectors, on the same scale. NaN at a time with no values.
    coefficients : ndarray, shape (1 + rank, stations)
        Each station's intercept, and then its multiple of each curve.
    explained : ndarray, shape (rank,)
        The share of the scaled data's variance that the curves so far explain.
    scores : Series or None
        By rank, the cross-validated mean squared error of the scaled data.
    times : ndarray

    Examples
    --------
    >>> Y = np.outer(np.sin(np.arange(100) / 8), np.arange(1, 13))
    >>> Y += 0.2 * np.random.default_rng(0).normal(size=Y.shape)
    >>> bmr.spacetime.eof(Y, rank=1).coefficients.shape
    (2, 12)
    """

    basis: Array
    unsmoothed: Array
    coefficients: Array
    explained: Array
    scores: pd.Series | None
    times: Array
    _picture = pictures.curves

    @property
    def rank(self) -> int:
        """The number of curves."""
        return self.basis.shape[1]

    @property
    def trend(self) -> Array:
        """The fitted trends, (times, stations), at the gaps too."""
        return _with_constant(self.basis) @ self.coefficients

    @property
    def heading(self) -> str:
        how = "" if self.scores is None else ", by cross-validation"
        return f"EOF trends of {self.coefficients.shape[1]:,} stations: rank {self.rank}{how}"

    def summary(self) -> pd.DataFrame:
        """By rank, the share ``explained``, and any ``cv_error``."""
        table = pd.DataFrame({"explained": self.explained}, range(1, self.rank + 1))
        table = table if self.scores is None else table.join(self.scores, how="outer")
        return table.rename_axis("rank")

    def predict(
        self, X: Any, X_new: Any, *, covariates: Any = None, new_covariates: Any = None
    ) -> xr.Dataset:
        """The trend at new sites, by kriging each row of `coefficients`.

        Each row gets its own exponential covariance with a nugget, by maximum likelihood.

        Parameters
        ----------
        X, X_new : array_like, shape (stations, d) and (n_new, d)
        covariates, new_covariates : array_like, shape (stations, p) and (n_new, p)
            Regressors for the coefficients, such as elevation, beside a linear trend.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd``, by ``time`` and ``point``. The rows are taken to be independent.
        """
        points, n = as_locations("X", X), self.coefficients.shape[1]
        if len(points) != n:
            raise ValueError(f"X must have one row for each of {n} stations, got {len(points)}.")
        targets = as_locations("X_new", X_new, points.shape[1])
        if (names := column_names(covariates)) and hasattr(new_covariates, "columns"):
            if missing := [name for name in names if name not in new_covariates.columns]:
                raise ValueError(f"new_covariates lacks {missing}.")
            new_covariates = new_covariates[list(names)]
        old, new = (
            np.empty((len(at), 0)) if given is None else as_columns(name, given, len(at))
            for name, given, at in [
                ("covariates", covariates, points),
                ("new_covariates", new_covariates, targets),
            ]
        )
        if old.shape[1] != new.shape[1]:
            raise ValueError(
                f"covariates has {old.shape[1]} columns, but new_covariates has {new.shape[1]}."
            )
        designs = (_with_constant(np.hstack(pair)) for pair in ((points, old), (targets, new)))
        mean, variance = krige(points, self.coefficients, targets, *designs)
        curves, dims = _with_constant(self.basis), ("time", "point")
        found = {"mean": (dims, curves @ mean), "sd": (dims, np.sqrt(curves**2 @ variance))}
        return xr.Dataset(found, {"time": self.times})


def eof(
    Y: Any,
    rank: int | None = None,
    *,
    smooth: bool = True,
    max_rank: int = 10,
    random_seed: Seed = 0,
) -> EOF:
    """Find the curves in time that describe every station's trend, from data with gaps.

    Each station is standardised, the gaps are filled by an iterated SVD, each singular vector is
    smoothed by a spline that GCV tunes, and each station is regressed on the smooth curves.

    Parameters
    ----------
    Y : array_like, shape (times, stations)
        At evenly spaced times. NaN is missing.
    rank : int, optional
        The default is the least whose five-fold cross-validated error is within 1% of the best.
    smooth : bool
    max_rank : int
        The most that cross-validation tries.
    random_seed : int or numpy.random.Generator
        For the folds.

    Returns
    -------
    EOF

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> Y = np.outer(np.sin(np.arange(100) / 8), np.arange(1, 13))
    >>> Y += 0.2 * np.random.default_rng(0).normal(size=Y.shape)
    >>> bmr.spacetime.eof(Y, max_rank=4).basis.shape  # one curve is enough
    (100, 1)
    """
    require_time_first("Y", Y)
    values = as_floats("Y", Y)
    if values.ndim != 2:
        raise ValueError(f"Y must have shape (times, stations), got {values.shape}.")
    as_response("Y", values, values.shape[1])
    index = Y.indexes.get(Y.dims[0]) if isinstance(Y, xr.DataArray) else getattr(Y, "index", None)
    times = axis_labels(index if isinstance(index, pd.Index) else None)
    least = 1 if rank is None else as_count("rank", rank)
    require_size("Y", values.shape, [least + 4, least + 1], f"for rank {least}")
    even_step("The first axis of Y", times if smooth else None)
    scaled, scores = _standardized(values, least + 2 if rank else 8), None
    if rank is None:
        fewest = np.sum(~np.isnan(values), axis=0).min()
        most = min(as_count("max_rank", max_rank), values.shape[1] - 1, fewest // 4)
        scores = _cross_validate(scaled, most, smooth, np.random.default_rng(random_seed))
        rank = int((scores <= _NEARLY * scores.min()).idxmax())
        if rank == most:
            cure = "Raise max_rank." if most == max_rank else "The data allow no more."
            warn(
                f"The rank {rank} is at the search's limit, so more may fit better. {cure}",
                UserWarning,
            )
    vectors, converged = Imputer(scaled, rank).run(rank)
    if not converged:
        warn(f"The iterated SVD of rank {rank} did not converge: lower it.", ConvergenceWarning)
    vectors *= np.where(vectors.T @ np.nansum(scaled, axis=1) < 0, -1, 1)
    basis, seen = _curves(vectors, scaled, smooth), np.asarray(~np.isnan(scaled).all(axis=1))
    left = [np.nanmean((scaled - _fitted(basis[:, : j + 1], scaled)) ** 2) for j in range(rank)]
    return EOF(
        basis,
        np.where(seen[:, None], vectors * np.sqrt(len(values)), np.nan),
        _regress(_with_constant(basis), values),
        1 - np.array(left),
        scores,
        np.arange(len(values)) if times is None else times,
    )


def _standardized(values: Array, least: int) -> Array:
    counts = np.sum(~np.isnan(values), axis=0)
    if counts.min() < least:
        raise ValueError(
            f"Station {counts.argmin()} has {counts.min()} values, and needs at least {least}. "
            "Leave it out, or give a lower rank."
        )
    if not (spread := np.nanmax(values, axis=0) - np.nanmin(values, axis=0)).all():
        raise ValueError(f"Station {spread.argmin()} does not vary. Leave it out.")
    return (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)


def _with_constant(columns: Array) -> Array:
    return np.column_stack([np.ones(len(columns)), columns])


def _curves(vectors: Array, values: Array, smooth: bool) -> Array:
    steps, seen = np.arange(len(values)), np.asarray(~np.isnan(values).all(axis=1))
    curves = [np.interp(steps, steps[seen], vector[seen]) for vector in vectors.T]
    curves = [smooth_grid(curve) for curve in curves] if smooth else curves
    basis, triangle = np.linalg.qr(_with_constant(np.transpose(curves)))
    return (basis * np.sign(np.diag(triangle)))[:, 1:] * np.sqrt(len(values))


def _regress(design: Array, values: Array) -> Array:
    """Least squares at each station, on the times that it has."""
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    grams = ((~np.isnan(values)).T @ products).reshape(-1, design.shape[1], design.shape[1])
    moments = np.nan_to_num(values).T @ design
    return np.einsum("sab,sb->as", np.linalg.pinv(grams, hermitian=True), moments)


def _fitted(basis: Array, values: Array) -> Array:
    return _with_constant(basis) @ _regress(_with_constant(basis), values)


def _cross_validate(scaled: Array, most: int, smooth: bool, rng: np.random.Generator) -> pd.Series:
    """Each station's values are dealt evenly among the folds."""
    order = np.where(np.isnan(scaled), 2.0, rng.random(scaled.shape)).argsort(axis=0)
    fold, scores = order.argsort(axis=0) % _FOLDS, list[float]()
    training = [np.where(fold == k, np.nan, scaled) for k in range(_FOLDS)]
    imputers = [Imputer(values, most) for values in training]
    for rank in range(1, most + 1):
        predicted = np.empty(scaled.shape)
        for k, (values, imputer) in enumerate(zip(training, imputers, strict=True)):
            fitted = _fitted(
                _curves(imputer.run(rank, _FOLD_ITERATIONS)[0], values, smooth), values
            )
            np.copyto(predicted, fitted, where=fold == k)
        scores.append(float(np.nanmean((predicted - scaled) ** 2)))
        if rank > _PATIENCE and min(scores[:-_PATIENCE]) <= _NEARLY * min(scores):
            break
    return pd.Series(scores, range(1, len(scores) + 1), name="cv_error")
