"""``bym2(id)``: an effect for each district, partly shared with its neighbours.

It is σ(√(1 − φ) v + √φ u), where v is independent and u is an intrinsic autoregression (Riebler,
Sørbye, Simpson and Rue, 2016). In each connected part of the map u sums to zero, and is scaled so
that the geometric mean of its variances is 1. On an island it is standard normal.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import POSITIVE, Interval, Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.blocks import Blocks
from bayesmr.geometry.graph import Graph, Outlines
from bayesmr.linalg import Factor, Pattern, analyze
from bayesmr.model.basis import BasisTerm, Coefficients
from bayesmr.model.kernel import FiniteTerm
from bayesmr.model.parameters import Parameter, Prior, Shapes, scale_parameter
from bayesmr.model.priors import mixing_distance, mixing_divergences

_SHARE = Interval(1e-12, 1 - 1e-12, "between 0 and 1")
_BELOW_HALF = 2 / 3  # the prior probability that φ is below one half
_TABULATED = special.expit(np.linspace(-9, 6, 14))  # the values of φ at which its prior is exact


class _Basis(NamedTuple):
    blocks: Blocks
    missing: None = None


def _factorized(matrix: sparse.sparray) -> Factor:
    return analyze(pattern := Pattern.of(matrix)).factorize(pattern.values_of(matrix))


class Districts(BasisTerm, FiniteTerm):
    """Its input is the district's number. The coefficients are v, and then those of u."""

    title = "district effect"

    def __init__(self, ids: list[str], edges: Array, outlines: Sequence[Any] | None = None) -> None:
        self.graph = Graph(list(ids), edges, Outlines(*outlines) if outlines else None)
        self._count, self._sizes = len(ids), np.bincount(self.graph.component)
        self.size = 2 * self._count - int(np.sum(self._sizes > 1))

    def record(self) -> dict[str, Any]:
        graph = self.graph
        return {"ids": graph.ids, "edges": graph.edges, "outlines": graph.outlines}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @property
    def identity(self) -> tuple[Any, ...]:
        return "bym2", self._count, self.graph.edges

    @property
    def rules(self) -> dict[str, Rule]:
        return {"sigma": Rule(POSITIVE), "phi": Rule(_SHARE)}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        phi = Parameter("phi", _SHARE, np.array(0.5), (1e-6, 1 - 1e-6), self._prior)
        return [scale_parameter("sigma", scale, 0.5), phi]

    @lazy
    def _unscaled(self) -> tuple[Array, float]:
        """Each district's variance of u before the scaling, and the log of the product of the
        Laplacian's positive eigenvalues. Both follow from tying down one district in each part."""
        graph, sizes = self.graph, self._sizes[self.graph.component]
        tied = graph.laplacian + sparse.diags_array(1.0 * np.isin(range(self._count), graph.roots))
        factor = _factorized(tied)
        own = factor.selected_inverse()[Pattern.of(tied).diagonal]
        with_mean = factor.solve(1 / sizes[:, None])[:, 0]
        of_mean = np.bincount(graph.component, with_mean / sizes)[graph.component]
        variances = np.where(sizes > 1, own - 2 * with_mean + of_mean, 1.0)
        return variances, factor.logdet + np.log(self._sizes).sum()

    @lazy
    def _scaling(self) -> Array:
        """For each component, the geometric mean of those variances."""
        return np.exp(np.bincount(self.graph.component, np.log(self._unscaled[0])) / self._sizes)

    @lazy
    def _structure(self) -> sparse.csr_array:
        """The scaled precision of u, with nothing for an island."""
        return sparse.diags_array(self._scaling[self.graph.component]) @ self.graph.laplacian

    @lazy
    def _variances(self) -> Array:
        return self._unscaled[0] / self._scaling[self.graph.component]

    @lazy
    def _prior(self) -> Prior:
        """Penalised complexity: exponential in the distance from φ = 0 (Simpson and others, 2017).

        The distance is a sum over the eigenvalues of u's covariance, which a large map cannot
        afford. So it is found from determinants at a few φ, and fitted by a few eigenvalues.
        """
        pattern, parts = Pattern.of(self._structure), self._sizes.size
        analysis, values = analyze(pattern), pattern.values_of(self._structure)
        logdet = self._unscaled[1] + (self._sizes - 1) @ np.log(self._scaling)
        trace = np.sum(self._variances - 1) + np.sum(self._sizes > 1)

        def divergence(phi: float) -> float:
            mixed = (1 - phi) * values
            mixed[pattern.diagonal] += phi
            own = analysis.factorize(mixed).logdet - parts * np.log(phi)
            return (phi * trace - own + logdet) / 2

        exact = np.array([divergence(phi) for phi in _TABULATED])
        grid = np.geomspace(0.2 / values.max(), 2 * self._count, 80)
        each = mixing_divergences(_TABULATED, grid) / exact[:, None]
        counts = optimize.nnls(each, np.ones(exact.size), maxiter=10_000)[0]
        shape = {"variances": grid[counts > 0], "counts": counts[counts > 0]}
        half, whole = mixing_distance(np.array([0.5, 1.0]), **shape)[0]

        def excess(rate: float) -> float:
            return (
                half * special.exprel(-rate * half) / whole / special.exprel(-rate * whole)
                - _BELOW_HALF
            )

        rate = optimize.brentq(excess, -100 / whole, 100 / half)
        return Prior("MixingShare", {"rate": rate, **shape})

    @lazy
    def _functions(self) -> sparse.csr_array:
        own = sparse.eye_array(self._count, format="csc")
        islands = own[:, self.graph.roots[self._sizes == 1]]
        return sparse.hstack([own, islands, self.graph.contrasts], format="csr")

    def functions(self, inputs: Array) -> tuple[sparse.csr_array, Array]:
        return self._functions[district := inputs[:, 0].astype(int)], district

    @lazy
    def precision(self) -> sparse.csr_array:
        contrasts = self.graph.contrasts
        independent = sparse.eye_array(self.size - contrasts.shape[1])
        return sparse.block_diag([independent, contrasts.T @ self._structure @ contrasts], "csr")

    @lazy
    def pattern(self) -> Pattern:
        return Pattern.of(self.precision)

    @lazy
    def _factor(self) -> Factor:
        return _factorized(self.precision)

    @lazy
    def logdet(self) -> float:
        return self._factor.logdet

    def solve(self, columns: Array) -> Array:
        return self._factor.solve(columns)

    def color(self, normals: Array) -> Array:
        return self._factor.draw(normals)

    def scales(self, params: Params) -> Array:
        """Of v and of u."""
        return params["sigma"] * np.sqrt([1 - params["phi"], params["phi"]])

    def scales_pullback(self, params: Params, by_log: Array) -> dict[str, Array]:
        by_phi = by_log[1] / params["phi"] - by_log[0] / (1 - params["phi"])
        return {"sigma": by_log.sum() / params["sigma"], "phi": by_phi / 2}

    def deviations(self, params: Params) -> Array:
        return np.repeat(self.scales(params), [self._count, self.size - self._count])

    def deviations_pullback(self, params: Params, by_log: Array) -> dict[str, Array]:
        return self.scales_pullback(params, np.add.reduceat(by_log, [0, self._count]))

    def basis(self, inputs: Array) -> _Basis:
        return _Basis(Blocks.of(*self.functions(inputs), np.array([0, self._count, self.size])))

    def coefficients(self, params: Params) -> Coefficients:
        return _Mixed(self, params)

    @lazy
    def precision_values(self) -> Array:
        return self.pattern.values_of(self.precision)

    def _parts(self, first: Array, second: Array) -> Array:
        """The covariances of v and of u between two sets of inputs."""
        distinct, index = np.unique(second, return_inverse=True)
        solved = self._factor.solve(self.functions(distinct[:, None])[0].T.toarray())
        both, same = (self.functions(first)[0] @ solved)[:, index.ravel()], first == second.T
        return np.array([same, both - same])

    def between(self, first: Array, second: Array, params: Params) -> Array:
        return np.tensordot(self.scales(params) ** 2, self._parts(first, second), 1)

    def variance(self, points: Array, params: Params) -> Array:
        own, shared = self.scales(params) ** 2
        return own + shared * self._variances[points[:, 0].astype(int)]

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        by_variance = np.tensordot(self._parts(inputs, inputs), gradient)
        return self.scales_pullback(params, 2 * by_variance * self.scales(params) ** 2)

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        matrix = self.functions(inputs)[0]
        solved = self._factor.solve(matrix.T @ column[:, None])
        steps = [self.deviations(p) ** 2 - self.deviations(params) ** 2 for p in nearby]
        return matrix @ (solved * np.transpose(steps))


class _Mixed(Coefficients):
    """Their precision is constant, so both parameters are in the scales."""

    def __init__(self, term: Districts, params: Params) -> None:
        self._term, self._params = term, params
        self.precision, self.logdet = term.precision_values, term.logdet

    def scale(self, basis: _Basis) -> Array:
        return np.tile(self._term.scales(self._params), (basis.blocks.shape[0], 1))

    def pullback(
        self, basis: Any, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        return self._term.scales_pullback(self._params, np.sum(by_scale * scale, axis=0))

    def solve(self, columns: Array) -> Array:
        return self._term.solve(columns)

    def color(self, normals: Array) -> Array:
        return self._term.color(normals)
