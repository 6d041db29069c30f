"""The multiscale field through its values at some knots, each of which follows a chain in time.

At a place, the field is kriged from the knots, and what they leave is independent of the data. If
every location is a knot, as with a network of stations, nothing is left and this is exact. The
precision is tridiagonal in time, so the cost grows linearly with the number of times.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.block_loops import Cells
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import sort_into_cells
from bayesmr.gaussian.dense import inverse_root
from bayesmr.linalg import Pattern
from bayesmr.linalg.dense import pivoted_root
from bayesmr.model.basis import BasisTerm, Coefficients
from bayesmr.model.parameters import added
from bayesmr.multiscale.dense import DenseMultiscale
from bayesmr.multiscale.field import Multiscale

_WORK, _FEWEST_KNOTS, _MOST_KNOTS = 2.5e8, 150, 400  # the work is the times, times the knots cubed
_RIDGE = 1e-9  # knots may nearly coincide. What this takes from them joins what they leave.


def _spread(sites: Array, units: Array, count: int) -> Array:
    """The sites nearest to the centres of k-means, which starts from sites far apart."""
    chosen, gaps = [0], cdist(units, units[:1])[:, 0]
    while len(chosen) < count:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(units, units[chosen[-1:]])[:, 0])
    centres = units[chosen]
    for _ in range(10):
        owner = KDTree(centres).query(units)[1]
        sizes = np.bincount(owner, minlength=count)[:, None]
        totals = np.column_stack([np.bincount(owner, axis, count) for axis in units.T])
        centres = np.where(sizes > 0, totals / sizes.clip(1), centres)
    return sites[np.unique(KDTree(units).query(centres)[1])]


class _Basis(NamedTuple):
    sites: Array  # the distinct places
    site: Array  # each row's
    times: Array
    blocks: Blocks
    missing: Array


class Knotted(BasisTerm, Multiscale):
    """A knot is a group of columns, one for each of ``steps``. A last group is what they leave."""

    complete = False
    dense: DenseMultiscale
    knots: Array
    steps: Array

    def __init__(self, dense: DenseMultiscale, knots: Array, steps: Array) -> None:
        super().__init__(dense.frame, **dense.record())
        self._set(dense=dense, knots=knots, steps=steps)

    @classmethod
    def like(cls, field: DenseMultiscale, inputs: Array) -> "Knotted":
        sites, dynamics = np.unique(inputs[:, : field.dim], axis=0), field.dynamics
        steps = (
            np.zeros(1) if dynamics is None else np.union1d(dynamics.steps(inputs[:, -1]), [0.0])
        )
        count = int(np.clip(np.cbrt(_WORK / steps.size), _FEWEST_KNOTS, _MOST_KNOTS))
        few = len(sites) <= 1.3 * count
        return cls(field, sites if few else _spread(sites, field.units(sites), count), steps)

    def covering(self, inputs: Array) -> "Knotted":
        steps = np.union1d(self.steps, self._steps(inputs))
        return self if steps.size == self.steps.size else Knotted(self.dense, self.knots, steps)

    def _steps(self, inputs: Array) -> Array:
        dynamics = self.timed(inputs)
        return np.zeros(len(inputs)) if dynamics is None else dynamics.steps(inputs[:, -1])

    def __repr__(self) -> str:
        return f"{super().__repr__()}, on {len(self.knots)} knots"

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, self.knots, self.steps

    @property
    def linked(self) -> bool:
        return self.dynamics is not None and self.dynamics.kind != "iid"

    @lazy
    def pattern(self) -> Pattern:
        count = self.steps.size
        chain = (
            Pattern.of(sparse.eye_array(count, k=-1)) if self.linked else Pattern.identity(count)
        )
        return Pattern.diagonally([*[chain] * len(self.knots), Pattern.identity(1)])

    def basis(self, inputs: Array) -> _Basis:
        sites, site = np.unique(inputs[:, : self.dim], axis=0, return_inverse=True)
        slices, groups = np.searchsorted(self.steps, self._steps(inputs)), len(self.knots) + 1
        order, start = sort_into_cells(slices[:, None])
        columns = slices[order[start[:-1]], None] + self.steps.size * np.arange(groups)
        columns[:, -1] = self.pattern.size - 1
        rest = np.arange(groups) == groups - 1
        layout = order, start, np.arange(columns.size + 1), columns.ravel().astype(np.int32)
        cells = Cells(groups, *layout, start * groups, np.tile(1.0 * ~rest, len(inputs)))
        missing = np.broadcast_to(1.0 * rest, (len(inputs), groups))
        return _Basis(sites, site.ravel(), inputs[:, -1], Blocks(cells, self.pattern.size), missing)

    def coefficients(self, params: Params) -> "_Chains":
        return _Chains(self, params)

    def between(self, first: Array, second: Array, params: Params) -> Array:
        return self.dense.between(first, second, params)

    def apply(self, first: Array, second: Array, columns: Array, params: Params) -> Array:
        return BasisTerm.apply(
            self.covering(np.vstack([first, second])), first, second, columns, params
        )

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        return BasisTerm.draw(self.covering(inputs), inputs, params, rng, count)

    def unseen(self, inputs: Array, params: Params) -> sparse.csr_array:
        """A root in space times one in time."""
        sites, site = np.unique(inputs[:, : self.dim], axis=0, return_inverse=True)
        times, time = np.unique(
            inputs[:, -1] * (self.timed(inputs) is not None), return_inverse=True
        )
        in_time = np.ones((1, 1))
        if (dynamics := self.timed(inputs)) is not None:
            in_time = pivoted_root(dynamics.factor(times[:, None], times, params))
        size = 40.0 * len(sites) * max(len(sites), int(np.count_nonzero(in_time[time])))
        require_memory(size, f"Joint draws at {len(inputs):,} points", "Use fewer points.")
        loadings = self.coefficients(params).loadings(sites)
        in_space = pivoted_root(self.dense.between(sites, sites, params) - loadings @ loadings.T)
        (rows, slices), rank = np.nonzero(in_time[time]), in_space.shape[1]
        values = in_time[time[rows], slices, None] * in_space[site.ravel()[rows]]
        columns, start = (
            slices[:, None] * rank + np.arange(rank),
            np.searchsorted(rows, np.arange(time.size + 1)),
        )
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), start * rank), (time.size, rank * in_time.shape[1])
        )


class _Chains(Coefficients):
    def __init__(self, field: Knotted, params: Params) -> None:
        self._field, self._params, self._count = field, params, len(field.knots)
        self._chain = np.ones(1), np.empty(0), np.zeros(())
        if field.dynamics is not None:
            self._chain = field.dynamics.chain(field.steps, params)
        self.precision, self.logdet = (
            self._values(*self._chain[:2], 1.0),
            self._count * float(self._chain[2]),
        )

    def _values(self, diagonal: Array, below: Array, last: float) -> Array:
        one = (
            np.column_stack([np.append(0, below), diagonal]).ravel()[1:]
            if self._field.linked
            else diagonal
        )
        return np.append(np.tile(one, self._count), last)

    @lazy
    def _root(self) -> Array:
        """U, where UUᵀ is the inverse of the knots' covariance."""
        matrix = self._field.dense.between(self._field.knots, self._field.knots, self._params)
        matrix.flat[:: len(matrix) + 1] *= 1 + _RIDGE
        return inverse_root(matrix)[0]

    def loadings(self, sites: Array) -> Array:
        return self._field.dense.between(sites, self._field.knots, self._params) @ self._root

    def _own(self, basis: _Basis) -> Array | float:
        dynamics = self._field.dynamics
        return 1.0 if dynamics is None else dynamics.factor(basis.times, basis.times, self._params)

    def scale(self, basis: _Basis) -> Array:
        loadings, whole = (
            self.loadings(basis.sites),
            self._field.variance(basis.sites, self._params),
        )
        rest = np.maximum(whole - np.sum(loadings**2, axis=1), 1e-3 * _RIDGE * whole)
        return np.column_stack([loadings[basis.site], np.sqrt(rest[basis.site] * self._own(basis))])

    def pullback(
        self, basis: _Basis, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        """The loadings L matter only through LLᵀ, so any root gives the gradient."""
        field, params, root, n = self._field, self._params, self._root, basis.site.size
        gather = sparse.csr_array((np.ones(n), (basis.site, np.arange(n))))
        by_rest = gather @ (by_scale[:, -1] * self._own(basis) / (2 * scale[:, -1]))
        loadings = scale[np.unique(basis.site, return_index=True)[1], :-1]
        by_loading = gather @ by_scale[:, :-1] - 2 * by_rest[:, None] * loadings
        by_cross, inner = by_loading @ root.T, loadings.T @ by_loading
        by_knots = -root @ (inner + inner.T) @ root.T / 2
        by_knots.flat[:: len(root) + 1] *= 1 + _RIDGE
        regressors = field.regressors(basis.sites)
        slopes = added(
            field.scale_pullback(
                regressors, params, 2 * by_rest[:, None] * field.scale(regressors, params) ** 2
            ),
            field.dense.row_pullback(basis.sites, field.knots, params, by_cross),
            field.dense.row_pullback(field.knots, basis.sites, params, by_cross.T),
            field.dense.row_pullback(field.knots, field.knots, params, by_knots),
        )
        if field.dynamics is not None and field.dynamics.rules:
            diagonal, below, logdet = field.dynamics.chain_by_rho(field.steps, params)
            slopes["rho"] = (
                by_precision @ self._values(diagonal, below, 0.0) + by_logdet * self._count * logdet
            )
        return slopes

    def _in_time(self, columns: Array, whole: bool) -> Array:
        """Each knot's chain times Q⁻¹, or if not ``whole`` times a root of it."""
        upper = linalg.cholesky_banded([np.append(0, self._chain[1]), self._chain[0]])
        chains = columns[:-1].reshape(self._count, upper.shape[1], -1).swapaxes(0, 1)
        flat = chains.reshape(len(chains), -1)
        flat = (
            linalg.cho_solve_banded((upper, False), flat)
            if whole
            else linalg.solve_banded((0, 1), upper, flat)
        )
        return np.vstack(
            [flat.reshape(chains.shape).swapaxes(0, 1).reshape(len(columns) - 1, -1), columns[-1:]]
        )

    def solve(self, columns: Array) -> Array:
        return self._in_time(columns, True)

    def color(self, normals: Array) -> Array:
        return self._in_time(normals, False)
