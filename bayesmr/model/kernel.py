"""Terms that give their covariance directly, and know nothing of how it is then used."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.model.parameters import unstacked
from bayesmr.model.term import Term


class KernelTerm(Term):
    """It gives its covariance as a dense matrix, which is all that a few rows need."""

    @abstractmethod
    def between(self, first: Array, second: Array, params: Params) -> Array:
        """The dense covariance between two sets of inputs, as a new array."""

    def apply(self, first: Array, second: Array, columns: Array, params: Params) -> Array:
        parts = np.array_split(first, min(1 + len(first) * len(second) // 2**22, len(first)))
        return np.concatenate([self.between(part, second, params) @ columns for part in parts])

    def covariances(self, inputs: Array, samples: Params) -> Array:
        return np.array([self.between(inputs, inputs, one) for one in unstacked(samples) or [{}]])

    @abstractmethod
    def variance(self, points: Array, params: Params) -> Array: ...

    @abstractmethod
    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        """From a symmetric gradient in the covariance of the inputs to one for each parameter."""

    @abstractmethod
    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        """`Solver.changes` for one column, (n, nearby)."""


class FiniteTerm(KernelTerm):
    """``size`` functions, whose coefficients are normals of a constant precision times their
    `deviations`. By default those are independent, and all have the deviation ``sigma``."""

    size: int
    logdet = 0.0  # of the precision

    @lazy
    def precision(self) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr")

    def color(self, normals: Array) -> Array:
        """From columns of standard normals to draws with that precision."""
        return normals

    def deviations(self, params: Params) -> Array:
        return np.full(self.size, params["sigma"])

    def deviations_pullback(self, params: Params, by_log: Array) -> dict[str, Array]:
        return {"sigma": by_log.sum() / params["sigma"]}

    @abstractmethod
    def functions(self, inputs: Array) -> tuple[sparse.csr_array, Array]:
        """Their values, (n, size), and a number that is equal for rows with the same columns."""

    def lacking(self, inputs: Array) -> Array:
        """The variance, over sigma², of functions that no datum touches."""
        return np.zeros(len(inputs))


class Pairs(NamedTuple):
    """Pairs of points, by their places in a list."""

    first: Array
    second: Array


class Direction(NamedTuple):
    """One way in which a covariance changes, as the parameters take some small steps.

    Near point i, step j changes the covariance by ``values`` times (``local`` @ ``sizes``)[i, j].
    """

    values: Array  # for each pair
    sizes: Array
    local: Array | None = None  # or else a column of ones


class Placed(ABC):
    """A term at some inputs, which gives its covariance at any pairs of them."""

    @abstractmethod
    def values(self, pairs: Pairs, params: Params) -> Array: ...

    @abstractmethod
    def pullback(self, pairs: Pairs, params: Params, gradient: Array) -> dict[str, Array]:
        """From a gradient in the `values` to one for each parameter."""

    @abstractmethod
    def directions(self, pairs: Pairs, params: Params, nearby: Sequence[Params]) -> list[Direction]:
        """How the `values` change towards ``nearby``, to first order."""


class LocalTerm(KernelTerm):
    """Its value at one input is best predicted from the inputs close by, as a field's is."""

    is_shared = False  # among several responses

    def as_knots(self, inputs: Array) -> Array:
        """The inputs at which it has its plain value, for those of some rows."""
        return inputs

    @property
    def follows_stations(self) -> bool:
        """Whether its inputs are places that recur and then a time, in which it is Markov."""
        return False

    @property
    @abstractmethod
    def dimension(self) -> int:
        """In how many directions a point has neighbours. With none, its values are independent."""

    @abstractmethod
    def positions(self, inputs: Array, params: Params) -> Array:
        """Coordinates in which the nearest inputs are those that tell most about each other."""

    @abstractmethod
    def placed(self, inputs: Array, multiplier: Array, lean: bool) -> Placed:
        """The term times a multiplier for each input. A ``lean`` one trades digits for memory."""
