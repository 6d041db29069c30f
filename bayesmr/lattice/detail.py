"""Finer levels, only where the locations crowd together, for a lattice that chose its own size.

They are levels of splines. Their variances go on falling as the lattice's own do, times
exp(``detail``), and all the levels together keep the variance σ².
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import softmax

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import REAL, Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques, sort_into_cells
from bayesmr.geometry.points import gaps
from bayesmr.lattice.autoregression import Sites
from bayesmr.lattice.base import LatticeBase
from bayesmr.lattice.coefficients import LatticeCoefficients
from bayesmr.linalg import Pattern
from bayesmr.model.basis import BasisTerm, Coefficients
from bayesmr.model.parameters import Parameter, Shapes, added, normal_parameter
from bayesmr.solvers.bsplines import Splines, node_budget

_CROWD, _CROWDED_SHARE = 4, 0.3  # a crowded cell has this many locations, and times the mean
_FIRST_SPACING, _MOST_LEVELS, _DETAIL_SD = 0.85, 12, 2.0
_NODES_PER_POINT = 2.5  # in a large survey, more improve a prediction by about a thousandth


def is_crowded(points: Array, spacing: float) -> bool:
    """Whether a good share of the locations lie in crowded cells of this ``spacing``."""
    distinct = np.unique(points, axis=0)
    units = ((distinct - distinct.min(axis=0)) / spacing).round(7)
    counts = np.diff(sort_into_cells(np.floor(units))[1])
    crowded = counts >= _CROWD * max(len(units) / np.prod(np.floor(units.max(axis=0)) + 1), 1)
    return bool(counts[crowded].sum() >= _CROWDED_SHARE * len(units))


def detail_for(points: Array, spacing: float, spared: int) -> Splines:
    """The levels below this ``spacing``. They may use the nodes that the lattice has ``spared``."""
    distinct, first = np.unique(points, axis=0), _FIRST_SPACING * spacing
    budget = node_budget(distinct)
    if spared:
        budget = min(budget + spared, int(_NODES_PER_POINT * len(distinct)))
    levels = int(
        np.clip(np.ceil(np.log2(first / np.quantile(gaps(distinct), 0.25))) + 1, 1, _MOST_LEVELS)
    )
    metric, worth = np.eye(points.shape[1]) / first, 0.5 ** np.arange(levels)
    return Splines.around(distinct, metric, distinct.mean(axis=0), worth, budget)


class _Basis(NamedTuple):
    sites: Sites
    blocks: Blocks
    missing: Array


class Detailed(LatticeBase):
    splines: Splines | None = None

    def plain(self) -> Self:
        return self if self.splines is None else self.changed(splines=None)

    def _settings(self) -> str:
        more = (
            "" if self.splines is None else f", with {self.splines.levels} finer levels in places"
        )
        return super()._settings() + more

    @property
    def complete(self) -> bool:  # type: ignore[override]
        return self.splines is None

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, *(self.splines.identity if self.splines else ())

    @property
    def rules(self) -> dict[str, Rule]:
        return super().rules | (
            {"detail": Rule(REAL, ((self.splines.levels,),))} if self.splines else {}
        )

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        """Whoever fixes nu or gives it a prior means it to hold at every level."""
        found = super().parameters(given, scale)
        if self.splines is None or ("nu" in given and "detail" not in given):
            return found
        return [*found, normal_parameter("detail", (self.splines.levels,), _DETAIL_SD, True)]

    @property
    def resolution(self) -> float:
        return super().resolution * (0.5**self.splines.finest if self.splines else 1.0)

    @lazy
    def pattern(self) -> Pattern:
        own = [Pattern.identity(self.splines.size)] if self.splines else []
        return Pattern.diagonally([self.system.pattern, *own])

    def basis(self, inputs: Array) -> Any:
        sites = super().basis(inputs)
        if self.splines is None:
            return sites
        _, blocks, missing = self.splines.basis(inputs, alone=False)
        missing = np.hstack([np.zeros((len(inputs), self.levels)), missing])
        return _Basis(sites, Blocks.beside([sites.blocks, blocks]), missing)

    def cliques(self, inputs: Array) -> Cliques:
        return super().cliques(inputs) if self.splines is None else BasisTerm.cliques(self, inputs)

    def coefficients(self, params: Params, autoregression: Any = None) -> Any:
        own = super().coefficients(params, autoregression)
        return (
            own if self.splines is None else _Coefficients(own, self.levels, self.splines, params)
        )

    def unseen(self, inputs: Array, params: Params) -> sparse.csr_array:
        if self.splines is None:
            return super().unseen(inputs, params)
        return self.splines.lacking(inputs, self.coefficients(params).fine_scale(inputs))

    def between(self, first: Array, second: Array, params: Params) -> Array:
        kept = super().between(first, second, params)
        if self.splines is None:
            return kept
        root = self.unseen(np.vstack([first, second]), params)
        return kept + (root[: len(first)] @ root[len(first) :].T).toarray()

    def variance(self, points: Array, params: Params) -> Array:
        return LatticeBase.variance(self.plain(), points, params)


class _Coefficients(Coefficients):
    def __init__(
        self, own: LatticeCoefficients, levels: int, splines: Splines, params: Params
    ) -> None:
        self._own, self._levels, self._fine, self._params = own, levels, splines.size, params
        self._steps = -np.log(4) * np.arange(levels + splines.levels)
        logits = params["nu"] * self._steps
        logits[levels:] += params.get("detail", 0.0)
        self._shares = softmax(logits)
        self._coarse = max(self._shares[:levels].sum(), 1e-300)

    @property
    def precision(self) -> Array:  # type: ignore[override]
        return np.append(self._own.precision, np.ones(self._fine))

    @property
    def logdet(self) -> float:  # type: ignore[override]
        return self._own.logdet

    def solve(self, columns: Array) -> Array:
        return np.vstack([self._own.solve(columns[: -self._fine]), columns[-self._fine :]])

    def color(self, normals: Array) -> Array:
        return np.vstack([self._own.color(normals[: -self._fine]), normals[-self._fine :]])

    def fine_scale(self, points: Array) -> Array:
        return np.outer(
            np.full(len(points), self._params["sigma"]), np.sqrt(self._shares[self._levels :])
        )

    def scale(self, basis: _Basis) -> Array:
        return np.hstack(
            [
                self._own.scale(basis.sites) * np.sqrt(self._coarse),
                self.fine_scale(basis.sites.points),
            ]
        )

    def pullback(
        self, basis: _Basis, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        own, root, by_log = (
            slice(self._levels),
            np.sqrt(self._coarse),
            np.sum(scale * by_scale, axis=0),
        )
        slopes = self._own.pullback(
            basis.sites,
            scale[:, own] / root,
            by_scale[:, own] * root,
            by_precision[: -self._fine],
            by_logdet,
        )
        fine = by_log[self._levels :].sum()
        by_log[own] = by_log[own].sum() * self._shares[own] / self._coarse
        by_logit = (by_log - self._shares * by_log.sum()) / 2
        more = {
            "sigma": fine / self._params["sigma"],
            "nu": by_logit @ self._steps,
            "detail": by_logit[self._levels :],
        }
        return added(slopes, more)
