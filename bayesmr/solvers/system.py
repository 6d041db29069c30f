"""The shards of one layout, and the sparse pattern in which their shares of G meet."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from bayesmr.common.placement import HERE, Placement
from bayesmr.common.types import Array
from bayesmr.linalg import Pattern, analyze
from bayesmr.linalg.pattern import offsets
from bayesmr.solvers.neighbours import Layout
from bayesmr.solvers.regressions import needs_lean
from bayesmr.solvers.shards import Reach, Shard

_SHARD, _FEWEST_ON_A_CLUSTER = 2**15, 8  # variables in a shard, and shards


def shard_ends(count: int, placement: Placement) -> list[tuple[int, int]]:
    shards = max(-(-count // _SHARD), 1 if placement is HERE else min(_FEWEST_ON_A_CLUSTER, count))
    return list(pairwise(count * k // shards for k in range(shards + 1)))


class System:
    """What stays when the parameters change, for one pattern of missing values."""

    def __init__(
        self,
        layout: Layout,
        functions: sparse.csr_array,
        prior: sparse.coo_array,
        engine: str,
        placement: Placement,
    ) -> None:
        """``prior`` is the constant part of the precision of the functions' coefficients."""
        self.layout, self.placement, self.size = layout, placement, layout.variables.latent.size
        knots = sparse.eye_array(self.size - layout.rows.size)
        self.t = sparse.block_array([[None, -functions[layout.rows]], [knots, None]], format="csr")
        tables, self.order = layout.tables()
        self.widths = np.repeat([t.shape[1] + 1 for t in tables], [len(t) for t in tables])
        self.reaches: list[Reach] = []
        self.unknowns: list[Array] = []
        ends = shard_ends(self.size, placement)
        self.shards = placement.make(Shard, len(ends), self._recipes(tables, ends))
        patterns = list(placement.get(Shard.pattern, self.shards, [()] * len(ends)))
        entries = [
            (own[p.rows()], own[p.indices]) for own, p in zip(self.unknowns, patterns, strict=True)
        ]
        rows, columns = np.hstack([*entries, np.array(prior.coords) + knots.shape[0]])
        whole = sparse.coo_array(
            (np.ones(rows.size, bool), (rows, columns)), (self.t.shape[1],) * 2
        )
        self.pattern = Pattern.of(whole)
        sizes = offsets(np.array([p.nnz for p in patterns]))
        *self.positions, last = np.split(self.pattern.locate(rows, columns), sizes[1:])
        self.prior, self.prior_positions = prior, last
        self.analysis = analyze(self.pattern, engine)

    def _recipes(
        self, tables: list[Array], ends: list[tuple[int, int]]
    ) -> Iterator[tuple[Any, ...]]:
        """Each shard's arguments. It notes what each one reaches on the way."""
        starts = offsets(np.array([len(table) for table in tables]))
        lean = needs_lean(self.size, tables[0].shape[1])
        for start, stop in ends:
            own = [
                t[max(start - s, 0) : max(stop - s, 0)]
                for t, s in zip(tables, starts, strict=False)
            ]
            own = [table for table in own if len(table)]
            self.reaches.append(reach := Reach.of(own, start))
            t = self.t[reach.points]
            self.unknowns.append(np.unique(t.indices))
            variables, local = (
                self.layout.variables.take(reach.points),
                [reach.renumbered(v) for v in own],
            )
            yield self.layout.fields, variables, local, lean, t[:, self.unknowns[-1]]

    def spread(self, values: Array) -> Array:
        """From the data's rows to the variables, with zeros at the knots."""
        found = np.zeros((self.size, *values.shape[1:]))
        values.take(self.layout.rows, axis=0, out=found[: self.layout.rows.size], mode="clip")
        return found

    def at_rows(self, values: Array, count: int) -> Array:
        """From the variables to the data's ``count`` rows, with zeros where a value is missing."""
        found = np.zeros((count, *values.shape[1:]))
        found[self.layout.rows] = values[: self.layout.rows.size]
        return found

    def added(self, shares: Iterator[Array], *columns: int) -> Array:
        """The sum of the shards' shares in some values at the variables."""
        total = np.zeros((self.size, *columns))
        for reach, share in zip(self.reaches, shares, strict=True):
            reach.add(share, total)
        return total
