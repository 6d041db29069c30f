"""The design matrix of a linear mean."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import linalg

from bayesmr.common.errors import NotPositiveDefiniteError, UndeterminedError
from bayesmr.common.types import Array

# A column with less than this of its own is a sum of the others, to within rounding.
_RANK_TOLERANCE = 1e-11


class Design:
    """An n × p matrix of full rank, Z = basis @ triangle, with p ≥ 0.

    Calculations use the orthonormal ``basis``, so that the units and the origin of the columns
    cost no accuracy. If it ``varies``, both have a first axis of replicates.
    """

    def __init__(
        self,
        matrix: Array,
        names: Sequence[str] = (),
        present: Array | None = None,
        prior_sd: Array | float = np.inf,
    ) -> None:
        """``present`` marks the rows that have an observation, which alone must give the rank.

        ``prior_sd`` is of each coefficient's normal prior, about zero.
        """
        self.prior_mean = np.zeros(matrix.shape[-1])
        self.prior_sd = np.broadcast_to(prior_sd, matrix.shape[-1])
        self.matrix, self.width, self.varies = matrix, matrix.shape[-1], matrix.ndim > 2
        self.names = tuple(names) or tuple(f"column {j}" for j in range(self.width))
        self.require_full_rank(matrix if present is None else matrix[present])
        basis, triangle = np.linalg.qr(np.concatenate(matrix) if self.varies else matrix)
        self.basis = basis.reshape(matrix.shape)
        self.to_user = linalg.solve_triangular(triangle, np.eye(self.width))
        self.logdet = float(np.log(np.abs(np.diag(triangle))).sum())

    def with_priors(self, prior_sd: Array, prior_mean: Array | None = None) -> "Design":
        design = copy(self)
        design.prior_sd = prior_sd
        design.prior_mean = self.prior_mean if prior_mean is None else prior_mean
        return design

    @property
    def expected(self) -> Array:
        """Z times the prior mean. Calculations take it for an offset, and estimate the rest."""
        return self.matrix @ self.prior_mean if self.prior_mean.any() else np.zeros(())

    def log_constant(self, prior_sd: Array) -> float:
        """The part of the log of an integral over β that the covariance does not change."""
        proper = np.isfinite(prior_sd)
        flat = np.sum(~proper) * np.log(2 * np.pi) / 2
        return flat - self.logdet - np.log(prior_sd[proper]).sum()

    def require_full_rank(self, matrix: Array) -> None:
        if len(matrix) < self.width:
            raise UndeterminedError(
                f"Too few points: the mean has {self.width} coefficients "
                f"({', '.join(self.names)}) but only {len(matrix)} locations have a value."
            )
        if (j := first_redundant(matrix)) is not None:
            size = np.linalg.norm(matrix[:, : j + 1], axis=0)
            shares = np.abs(np.linalg.lstsq(matrix[:, :j] / size[:j], matrix[:, j])[0])
            others = [self.names[i] for i in np.flatnonzero(shares > 1e-7 * size[j])]
            cause = f"collinear with {', '.join(others)}" if others else "zero"
            raise UndeterminedError(
                f"The design is rank deficient: at the observed locations, {self.names[j]} is "
                f"{cause}. Remove it, or use a simpler trend."
            )


def posterior_root(precision: Array) -> Array:
    """An upper triangular root of the coefficients' covariance."""
    try:
        return linalg.solve_triangular(linalg.cholesky(precision), np.eye(len(precision)))
    except (linalg.LinAlgError, ValueError):
        raise NotPositiveDefiniteError("The data do not determine the coefficients.") from None


def for_replicate(matrix: Array, replicate: int) -> Array:
    return matrix[replicate] if matrix.ndim > 2 else matrix


def first_redundant(matrix: Array) -> int | None:
    """The first column that is a combination of those before it, if any is."""
    new_part = np.zeros(matrix.shape[1])
    new_part[: len(matrix)] = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
    redundant = np.flatnonzero(new_part <= _RANK_TOLERANCE * np.linalg.norm(matrix, axis=0))
    return int(redundant[0]) if redundant.size else None
