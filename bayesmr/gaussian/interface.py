"""The contract between a covariance model and everything that uses one.

A `Structure` at some locations is a `Family`. A family with parameter values is a `Gaussian`,
N(0, C). A Gaussian with a mask of the values present is `Observed`, and is factorised.
Vectors are columns: n locations by k.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.gaussian.parameters import Rule


class Solution(NamedTuple):
    """C⁻¹B, with whatever a form found on the way. Both arrays are linear in the columns B.

    The first n rows of ``dual`` are C⁻¹B, zero where a value is missing, and ``primal.T @ dual``
    is BᵀC⁻¹B. A form may add rows to make that product free of cancellation.
    """

    primal: Array
    dual: Array

    def take(self, columns: slice | Array) -> "Solution":
        return Solution(self.primal[:, columns], self.dual[:, columns])

    def times(self, matrix: Array) -> "Solution":
        return Solution(self.primal @ matrix, self.dual @ matrix)

    def minus(self, other: "Solution") -> "Solution":
        return Solution(self.primal - other.primal, self.dual - other.dual)

    def beside(self, other: "Solution") -> "Solution":
        return Solution(np.hstack([self.primal, other.primal]), np.hstack([self.dual, other.dual]))


class Observed(ABC):
    """A Gaussian's marginal at the values present. Here C is their covariance."""

    logdet: float

    @abstractmethod
    def solve(self, columns: Array) -> Solution:
        """Solve for ``columns``, which are zero where a value is missing."""

    @abstractmethod
    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """The gradient of −½ (count log|C| + Σⱼ weights[j] bⱼᵀC⁻¹bⱼ) in the form's own terms."""

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """The diagonal of C⁻¹, (n,). Its entries for missing values mean nothing."""


class Conditioned(Observed):
    """An observed field plus noise, which can predict the field at its family's targets."""

    @abstractmethod
    def krige(self, solution: Solution) -> tuple[Array, Array]:
        """The conditional mean for each column, (targets, k), and the variance, (targets,)."""

    @abstractmethod
    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        """One independent conditional draw for each column, (targets, k)."""


class Gaussian(ABC):
    """N(0, C) at n locations."""

    @abstractmethod
    def observe(self, present: Array) -> Observed:
        """Marginalise the values where the mask is false, and factorise."""

    @abstractmethod
    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        """Turn a sum of `Observed.gradient` results into a gradient for each parameter."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws, (n, count)."""


class Family(ABC):
    """The Gaussians that share one analysis. Picklable, and safe to share among threads."""

    size: int
    rules: Mapping[str, Rule]
    shares_factor = False  # whether patterns of missing values may, through `Gaps`
    tells_changes = False
    rough: tuple[str, ...] = ()  # parameters that have no gradient

    @abstractmethod
    def gaussian(self, params: Params) -> Gaussian:
        """The member with these parameters, which have passed ``rules``."""

    def changes(self, gaussian: Gaussian, nearby: Sequence[Params], columns: Array) -> Array:
        """How C times the columns changes towards each of some nearby parameters, to first order.

        The result is (n, columns, nearby). Only a family that ``tells_changes`` has it.
        """
        raise NotImplementedError

    @property
    @abstractmethod
    def factor_bytes(self) -> int:
        """The memory that one `Observed` takes."""

    @property
    @abstractmethod
    def identity(self) -> tuple[Any, ...]:
        """Arrays and plain values that are equal only for interchangeable families."""


def missing_patterns(values: Array) -> list[tuple[Array, Array]]:
    """The rows that share each pattern of NaN, and that pattern's mask of present values."""
    present = ~np.isnan(values)
    rows: dict[bytes, list[int]] = {}
    for row, mask in enumerate(present):
        rows.setdefault(mask.tobytes(), []).append(row)
    return [(np.array(group), present[group[0]]) for group in rows.values()]
