"""A wavelet grid with a given root: what is left are a threshold and a scale."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, REAL, Rule, check_constants
from bayesmr.common.types import Array, Params
from bayesmr.model.parameters import Parameter, Prior, Shapes
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm
from bayesmr.model.term import Solver
from bayesmr.wavelet.form import WaveletForm
from bayesmr.wavelet.gate import GatedRoot, Layout
from bayesmr.wavelet.network import Network
from bayesmr.wavelet.roots import as_root

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

_TYPICAL_KEPT = 0.1  # of the coupled block, at the centre of the threshold's prior


class RootedWavelet(SpatialTerm):
    wavelet: "Wavelet"
    layout: Layout
    stationary = needs_noise = False

    def __init__(self, wavelet: "Wavelet", root: Any, softness: float) -> None:
        check_constants({"softness": Rule(NON_NEGATIVE)}, {"softness": softness})
        layout = Layout(as_root(root, wavelet.n_basis), wavelet.transform.level_of, softness)
        self._set(wavelet=wavelet, layout=layout, rough=() if softness else ("threshold",))
        self._set(frame=wavelet.frame)

    @property
    def title(self) -> str:
        return self.wavelet.title

    @property
    def domain(self) -> Array:
        return self.wavelet.domain

    @property
    def rules(self) -> dict[str, Rule]:
        return {
            "sigma": Rule(POSITIVE, ((), (self.wavelet.levels + 1,))),
            "threshold": Rule(NON_NEGATIVE),
            "entries": Rule(REAL, ((self.layout.matrix.nnz,),)),
        }

    @property
    def resolution(self) -> float:
        return float(np.linalg.norm(self.wavelet.steps))

    @property
    def refinement(self) -> str:
        shape = tuple(2 * n for n in self.wavelet.shape)
        return f"Try Wavelet(X, shape={shape}), or --shape {','.join(map(str, shape))}."

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        if "entries" in given:
            raise ValueError("fit takes a whole root, not entries: use WaveletNormal for those.")
        shape, sizes = given.get("sigma", ()), self.layout.sorted_sizes
        prior = Prior("LogNormal", {"mu": 0.0, "sigma": 0.5})
        sigma = Parameter(
            "sigma", POSITIVE, np.ones(shape), (1e-3, 1e3), prior, "level" if shape else None
        )
        sizes = sizes[sizes > 0]
        if not sizes.size and "threshold" not in given:
            raise ValueError(
                "The root is diagonal, so it has no threshold to estimate: fix it at 0."
            )
        kept = min(round(_TYPICAL_KEPT * self.layout.width**2) + 1, sizes.size)
        typical = sizes[-kept] if sizes.size else 1.0
        prior = Prior("LogNormal", {"mu": np.log(typical), "sigma": 1.5})
        limits = (1e-4 * typical, 1e4 * typical)
        return [sigma, Parameter("threshold", POSITIVE, np.array(typical), limits, prior)]

    def derived(self, params: Params) -> dict[str, Array]:
        """The share of the coupled block's entries that are at or above the threshold."""
        layout, width = self.layout, max(self.layout.width, self.wavelet.n_coupled)
        above = layout.sorted_sizes.size - np.searchsorted(layout.sorted_sizes, params["threshold"])
        return {"share_kept": np.array((above + width) / width**2)}

    def learned(self) -> dict[str, Any]:
        return {"root": self.layout.matrix.copy(), "softness": self.layout.softness}

    def posterior_details(self, samples: Params) -> dict[str, Any]:
        if "threshold" not in samples:
            return {}
        layout, draws = self.layout, np.sort(samples["threshold"])
        below = np.searchsorted(draws, np.abs(layout.matrix.data), side="right") / draws.size
        values = np.where(layout.gated, below, 1.0), layout.matrix.indices, layout.matrix.indptr
        return {"keep_probability": sparse.csr_array(values, layout.matrix.shape, copy=True)}

    def network(self, nodes: Array) -> Network:
        return Network(self.wavelet.transform.rows(nodes), self.layout.width)

    def alone(self, rows: Rows, engine: str) -> Solver:
        return WaveletForm(self, rows.points)

    @property
    def identity(self) -> tuple[Any, ...]:
        root = self.layout.matrix
        entries = root.data, root.indices, root.indptr, self.layout.softness
        return repr(self.wavelet), *self.frame.identity, *entries

    def between(self, first: Array, second: Array, params: Params) -> Array:
        root, rows = GatedRoot(self.layout, params).matrix, self.wavelet.basis_at
        return (rows(first) @ (root @ (rows(second) @ root).T)).toarray()

    def variance(self, points: Array, params: Params) -> Array:
        nodes, index = np.unique(self.wavelet.nearest_nodes(points), return_inverse=True)
        return self.network(nodes).variance(GatedRoot(self.layout, params).root)[index]

    def draw(self, points: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        root = GatedRoot(self.layout, params).matrix
        fields = self.wavelet.transform.synthesize(root @ rng.normal(size=(root.shape[0], count)))
        return fields[self.wavelet.nearest_nodes(points)]
