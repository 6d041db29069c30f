"""Any spatial autoregression on a fixed pattern: anisotropic, nonstationary, or given by weights.

With H = [[r + u, v], [v, r − u]] and r = √(1 + u² + v²), a row of B is κ² minus the central
differences for ∇·H∇. H has determinant 1, and no singular point at isotropy.
"""

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.lattice.autoregression import Autoregression, Sites, System
from bayesmr.lattice.grids import Mesh, Regular
from bayesmr.lattice.variation import Variation
from bayesmr.linalg import Analysis, Factor, Pattern, analyze
from bayesmr.linalg.products import lower_quadratics

_SECOND, _FIRST, _NONE = np.array([[-1.0, 2, -1], [-0.5, 0, 0.5], [0, 1, 0]])
_XX, _YY, _XY = np.outer(_SECOND, _NONE), np.outer(_NONE, _SECOND), -2 * np.outer(_FIRST, _FIRST)


class GeneralSystem(System):
    """``wide`` gives B the whole 3ᵈ stencil. ``exact`` makes room for the variance at any point."""

    def __init__(
        self, mesh: Mesh, variation: Variation, wide: bool, exact: bool, engine: str
    ) -> None:
        self.mesh, self.variation, self._exact, self._engine = mesh, variation, exact, engine
        like = (
            mesh.slots()
            if isinstance(mesh, Regular) and wide
            else sparse.csr_array(mesh.laplacian())
        )
        like.eliminate_zeros()
        like.sort_indices()
        self.like, self.rows = like, like.tocoo().row
        self.diagonal = self.rows == like.indices
        self.level = np.repeat(range(mesh.levels), mesh.sizes)
        self.slot = like.data.astype(int) - 1 if wide else None
        # Q = BᵀB is a sum over the pairs of entries in each row of B.
        before = np.arange(like.nnz) - like.indptr[self.rows] + 1
        self.first = np.repeat(np.arange(like.nnz), before)
        self.second = self.first - (
            np.repeat(np.cumsum(before), before) - 1 - np.arange(before.sum())
        )
        self.pattern = Pattern.of(abs(like).T @ abs(like))
        self.target = self.pattern.locate(like.indices[self.first], like.indices[self.second])

    @lazy
    def analysis(self) -> Analysis:
        if not self._exact:
            return analyze(self.pattern, self._engine)
        return analyze(
            Pattern.of(self.pattern.lower(np.ones(self.pattern.nnz)) + self.mesh.meeting()),
            self._engine,
        )

    @lazy
    def positions(self) -> Array:
        return self.analysis.pattern.locate(self.pattern.rows(), self.pattern.indices)

    def autoregression(self, params: Params) -> Autoregression:
        stand_in = not self._exact and "anisotropy" in params
        return (Anisotropic if stand_in else General)(self, params)


class General(Autoregression):
    def __init__(self, system: GeneralSystem, params: Params) -> None:
        self._system, self._params = system, params
        b = self._b = self._raw() if "sar" in params else self._parametric()
        self.precision = np.bincount(system.target, b[system.first] * b[system.second])

    @lazy
    def _factor(self) -> Factor:
        values = np.zeros(self._system.analysis.pattern.nnz)
        values[self._system.positions] = self.precision
        return self._system.analysis.factorize(values)

    @lazy
    def logdet(self) -> float:
        return self._factor.logdet

    def _owner(self) -> Array:
        """For each entry of B, its place among the raw weights."""
        system, weights = self._system, self._params["sar"]
        unit = system.rows if len(weights) == system.level.size else system.level[system.rows]
        return unit * weights[0].size + system.slot

    def _raw(self) -> Array:
        return self._params["sar"].ravel()[self._owner()]

    def _varied(self, name: str) -> Array | float:
        slopes = self._params.get(f"{name}_slopes")
        return 0.0 if slopes is None else self._system.variation.at_nodes[name] @ slopes

    def _parametric(self) -> Array:
        system, params = self._system, self._params
        self._stretch = np.exp(self._varied("kappa"))
        self._kappa = (
            np.broadcast_to(params["kappa"], system.mesh.levels)[system.level] * self._stretch
        )
        if "anisotropy" in params:
            self._uv = (
                np.zeros((system.level.size, 2)) + params["anisotropy"] + self._varied("anisotropy")
            )
            self._r = np.sqrt(1 + np.sum(self._uv**2, axis=1))
            factors = np.column_stack([self._r, self._uv])
            b = (factors @ np.reshape([_XX + _YY, _XX - _YY, _XY], (3, 9)))[
                system.rows, system.slot
            ]
        else:
            b = system.like.data.copy()
        b[system.diagonal] += self._kappa**2
        return b

    def _pull_weights(self, gradient: Array) -> dict[str, Array]:
        """From a gradient in the entries of B."""
        system, params = self._system, self._params
        if "sar" in params:
            return {
                "sar": np.bincount(self._owner(), gradient, params["sar"].size).reshape(
                    params["sar"].shape
                )
            }
        by_kappa = 2 * self._kappa * gradient[system.diagonal]
        by_level = np.bincount(system.level, by_kappa * self._stretch)
        slopes = {"kappa": by_level if params["kappa"].ndim else by_level.sum()}
        by_node = {"kappa": by_kappa * self._kappa}
        if "anisotropy" in params:
            r, u, v = (
                np.bincount(system.rows, gradient * d.ravel()[system.slot])
                for d in (_XX + _YY, _XX - _YY, _XY)
            )
            by_node["anisotropy"] = np.column_stack([u, v]) + (r / self._r)[:, None] * self._uv
            slopes["anisotropy"] = by_node["anisotropy"].sum(axis=0)
        varying = (name for name in by_node if f"{name}_slopes" in params)
        return slopes | {
            f"{n}_slopes": system.variation.at_nodes[n].T @ by_node[n] for n in varying
        }

    @lazy
    def _inverse(self) -> Array:
        return self._factor.selected_inverse()

    @lazy
    def _matrix(self) -> sparse.csr_array:
        like = self._system.like
        return sparse.csr_array((self._b, like.indices, like.indptr), like.shape)

    def solve(self, columns: Array) -> Array:
        return self._factor.solve(columns)

    def color(self, normals: Array) -> Array:
        return self.solve(self._matrix.T @ normals)

    def color_pullback(self, normals: Array, gradient: Array) -> tuple[Array, dict[str, Array]]:
        pulled, system = (self._matrix @ self.solve(gradient))[:, 0], self._system
        by_entry = -pulled[system.rows] * self.color(normals)[system.like.indices, 0]
        return pulled[:, None], self._pull_weights(by_entry)

    def variances(self, sites: Sites) -> Array:
        lower = self._system.analysis.pattern.lower(self._inverse)
        return lower_quadratics(sites.by_level, lower).reshape(len(sites.points), -1)

    def variance_pullback(self, sites: Sites, gradient: Array) -> dict[str, Array]:
        rows, pattern = sites.by_level, self._system.analysis.pattern
        middle = pattern.values_of(rows.T @ rows.multiply(gradient.reshape(-1, 1)))
        return self._pull_precision(
            -pattern.fold(self._factor.inverse_sandwich(middle))[self._system.positions]
        )

    def pullback(self, precision: Array, logdet: Array) -> dict[str, Array]:
        by_logdet = self._system.pattern.fold(self._inverse[self._system.positions])
        return self._pull_precision(precision + logdet * by_logdet)

    def _pull_precision(self, gradient: Array) -> dict[str, Array]:
        system, each = self._system, gradient[self._system.target]
        by_first = np.bincount(system.first, each * self._b[system.second])
        return self._pull_weights(
            by_first + np.bincount(system.second, each * self._b[system.first])
        )


class Anisotropic(General):
    """The exact variance would triple the cost, so one with the sine transform's vectors stands in.

    Its eigenvalues are those of the unbounded lattice, averaged over the sign of v. It is exact
    for v = 0, and otherwise everywhere but near the edges.
    """

    def _spectra(self, level: int) -> tuple[Array, Array, Array, Array]:
        """The two parts of B's symbol, and the waves whose multiples they are."""
        shape, kappa = self._system.mesh.shapes[level], self._kappa[self._system.level == level][0]  # type: ignore[attr-defined]
        p, q = np.meshgrid(*(np.pi * np.arange(1, n + 1) / (n + 1) for n in shape), indexing="ij")
        waves = np.array(
            [
                4 - 2 * np.cos(p) - 2 * np.cos(q),
                2 * np.cos(q) - 2 * np.cos(p),
                2 * np.sin(p) * np.sin(q),
            ]
        )
        even = kappa**2 + self._r[0] * waves[0] + self._uv[0, 0] * waves[1]
        return even, self._uv[0, 1] * waves[2], waves, kappa

    def variances(self, sites: Sites) -> Array:
        spectra = map(self._spectra, range(self._system.mesh.levels))
        return sites.spectral(
            [((even + odd) ** -2 + (even - odd) ** -2) / 2 for even, odd, *_ in spectra]
        )

    def variance_pullback(self, sites: Sites, gradient: Array) -> dict[str, Array]:
        (u, v), r, slopes = self._uv[0], self._r[0], []
        for even, odd, waves, kappa in map(self._spectra, range(self._system.mesh.levels)):
            above, below = (even + odd) ** -3, (even - odd) ** -3
            by_even, by_odd = -above - below, below - above
            by_u = by_even * (u / r * waves[0] + waves[1])
            by_v = by_even * v / r * waves[0] + by_odd * waves[2]
            slopes.append((2 * kappa * by_even, by_u, by_v))
        kappa, *uv = (
            np.sum(gradient * sites.spectral(list(s)), axis=0) for s in zip(*slopes, strict=True)
        )
        return {
            "kappa": kappa if self._params["kappa"].ndim else kappa.sum(),
            "anisotropy": np.sum(uv, axis=1),
        }
