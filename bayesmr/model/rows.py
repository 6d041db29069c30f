"""What a model reads at the data, or at the places to predict."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, cast

import numpy as np
from scipy import sparse

from bayesmr.common.checks import as_support, as_weights
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array


class Leftover(Protocol):
    """A normal part of the mean that the data cannot tell, which all replicates share."""

    @property
    def variance(self) -> Array: ...

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Joint draws, (count, rows)."""

    def take(self, index: Array | slice) -> "Leftover": ...


@dataclass(frozen=True, eq=False)
class Rows:
    """``inputs`` and ``by`` have the keys of the model's terms, so "" is the main field's.

    With a ``support``, each row is a linear functional of the terms at all the inputs. The
    ``design`` has a first axis of replicates if it differs among them.
    """

    inputs: Mapping[str, Array]
    design: Array
    weights: Array
    support: sparse.csr_array | None = None
    offset: Array = field(default_factory=lambda: np.zeros(()))
    by: Mapping[str, Array] = field(default_factory=dict)  # what multiplies a term, if anything
    noisier: Array = field(default_factory=lambda: np.ones(()))  # a factor on the noise's variance
    leftover: Leftover | None = None
    dim: int | None = None  # the main field's inputs that are coordinates, if not all
    # For each of the user's columns, how far a new row lies outside the data's range, as a share.
    beyond: Mapping[str, Array] = field(default_factory=dict)
    placed: bool = True  # False if the points only stand in, for a field that is left out
    usable: Array | None = None  # if some new rows only stand in, so that their results are NaN
    presence: "Rows | None" = (
        None  # under a hurdle, these are the positive part's, and this the rest
    )

    @classmethod
    def at(cls, points: Array, weights: Any = None, support: Any = None) -> "Rows":
        """For one field and no design, from a user's ``weights`` and ``support``."""
        support = None if support is None else as_support(support, len(points))
        n = len(points) if support is None else support.shape[0]
        return cls({"": points}, np.empty((n, 0)), as_weights(weights, n), support)

    def __len__(self) -> int:
        return self.design.shape[-2]

    @lazy
    def points(self) -> Array:
        """Where each row lies: with a support, its centre. Without a field there are no axes."""
        sites = self.inputs.get("", np.empty((len(self), 0)))[:, : self.dim]
        if self.support is None or not sites.size:
            return sites[: len(self)]
        return abs(self.support) @ sites / abs(self.support).sum(axis=1)[:, None]

    @property
    def precision(self) -> Array:
        """Each row's noise variance is the common one over this."""
        return self.weights / self.noisier

    def factor(self, key: str) -> Array:
        """What multiplies a term, as a column."""
        return np.reshape(self.by.get(key, 1.0), (-1, 1))

    def take(self, index: Array | slice) -> "Rows":
        offset, noisier = (v[index] if v.ndim else v for v in (self.offset, self.noisier))
        rows = replace(self, design=self.design[..., index, :], weights=self.weights[index])
        leftover = self.leftover and self.leftover.take(index)
        rows = replace(rows, offset=offset, noisier=noisier, leftover=leftover)
        rows = rows if self.usable is None else replace(rows, usable=self.usable[index])
        if self.support is not None:
            return replace(rows, support=self.support[index])
        inputs, by, beyond = (
            {key: v[index] for key, v in part.items()}
            for part in (self.inputs, self.by, self.beyond)
        )
        presence = None if self.presence is None else self.presence.take(index)
        return replace(rows, inputs=inputs, by=by, beyond=beyond, presence=presence)

    def then(self, other: "Rows") -> "Rows":
        """With more new rows of the same model after them. They lose any ``leftover``."""

        def joined(name: str, fill: Any = 0.0) -> Array:
            each = ((getattr(rows, name), len(rows)) for rows in (self, other))
            return np.concatenate([np.broadcast_to(fill if v is None else v, n) for v, n in each])

        inputs, by = (
            {key: np.concatenate([values, theirs[key]]) for key, values in mine.items()}
            for mine, theirs in ((self.inputs, other.inputs), (self.by, other.by))
        )
        design, usable = np.concatenate([self.design, other.design], -2), joined("usable", True)
        presence = self.presence and self.presence.then(cast(Rows, other.presence))
        rows = Rows(inputs, design, joined("weights"), None, joined("offset"), by, dim=self.dim)
        return replace(rows, usable=None if usable.all() else usable, presence=presence)

    @property
    def identity(self) -> tuple[Any, ...]:
        support = () if (s := self.support) is None else (s.data, s.indices, s.indptr)
        arrays = *self.inputs.values(), *self.by.values(), self.design, self.weights, self.offset
        return *self.inputs, *self.by, *arrays, self.noisier, *support
