"""Terms that are a sparse basis times coefficients with a sparse precision."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array, Params
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques
from bayesmr.linalg import Pattern
from bayesmr.model.term import Term

CHUNK = 10_000
"""The most rows whose basis is held at once, other than the data's."""


class Basis(Protocol):
    """A term's basis functions at some inputs. Their columns fall into groups."""

    @property
    def blocks(self) -> Blocks: ...

    @property
    def missing(self) -> Array | None:
        """For each row and group, the variance of the functions that the basis lacks, if any."""


class Coefficients(ABC):
    """A term at given parameter values: coefficients N(0, Q⁻¹), and the scales of its basis."""

    precision: Array  # the values of Q
    logdet: float

    @abstractmethod
    def scale(self, basis: Any) -> Array:
        """What multiplies each group of basis functions at each row, (n, groups)."""

    @abstractmethod
    def pullback(
        self, basis: Any, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        """Turn gradients in ``scale``, in Q and in log|Q| into a gradient for each parameter."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Q⁻¹ times the columns."""

    @abstractmethod
    def color(self, normals: Array) -> Array:
        """Turn columns of standard normals into draws."""


class Standard(Coefficients):
    """Independent standard normals, so that every parameter is in the scales."""

    logdet = 0.0

    def __init__(self, size: int) -> None:
        self.precision = np.ones(size)

    def solve(self, columns: Array) -> Array:
        return columns

    def color(self, normals: Array) -> Array:
        return normals


class BasisTerm(Term):
    """A new one defines `pattern`, `basis` and `coefficients`, and the methods of a `Part`."""

    complete = True  # whether its basis never has anything ``missing``

    @property
    @abstractmethod
    def pattern(self) -> Pattern:
        """Of Q."""

    @abstractmethod
    def basis(self, inputs: Array) -> Basis: ...

    @abstractmethod
    def coefficients(self, params: Params) -> Coefficients: ...

    def cliques(self, inputs: Array) -> Cliques:
        """The sets of basis functions that meet at the inputs."""
        return Cliques.joined([basis.blocks.cliques for basis in self.chunks(inputs)])

    def chunks(self, inputs: Array) -> Iterator[Any]:
        return (self.basis(inputs[i : i + CHUNK]) for i in range(0, len(inputs), CHUNK))

    def values(self, prior: Coefficients, bases: Iterable[Basis], coefficients: Array) -> Array:
        return np.concatenate([b.blocks.multiply(prior.scale(b), coefficients) for b in bases])

    def apply(self, first: Array, second: Array, columns: Array, params: Params) -> Array:
        return self._times(self.coefficients(params), first, second, columns)

    def _times(self, prior: Coefficients, first: Array, second: Array, columns: Array) -> Array:
        pulled = sum(
            basis.blocks.multiply_transposed(prior.scale(basis), columns[i * CHUNK :][:CHUNK])
            for i, basis in enumerate(self.chunks(second))
        )
        return self.values(prior, self.chunks(first), prior.solve(np.asarray(pulled)))

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        prior, root = self.coefficients(params), self.unseen(inputs, params)
        coefficients = prior.color(rng.normal(size=(self.pattern.size, count)))
        rest = root @ rng.normal(size=(root.shape[1], count))
        return self.values(prior, self.chunks(inputs), coefficients) + rest

    def unseen(self, inputs: Array, params: Params) -> sparse.csr_array:
        """Rows with the same input share it."""
        if self.complete:
            return super().unseen(inputs, params)
        prior = self.coefficients(params)
        parts = [np.sum(prior.scale(b) ** 2 * b.missing, axis=1) for b in self.chunks(inputs)]
        owner = np.unique(inputs, axis=0, return_inverse=True)[1].ravel()
        return sparse.csr_array((np.sqrt(np.concatenate(parts)), (np.arange(len(inputs)), owner)))
