"""A wavelet grid with a given root: what is left are a threshold and a scale."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array, Params
from bayesmr.gaussian.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Parameter,
    Prior,
    Rule,
    check_constants,
)
from bayesmr.gaussian.structure import Covariance, Shapes
from bayesmr.wavelet.family import WaveletFamily
from bayesmr.wavelet.gate import GatedRoot, Layout
from bayesmr.wavelet.network import Network
from bayesmr.wavelet.roots import as_root

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

_TYPICAL_KEPT = 0.1  # of the coupled block, at the centre of the threshold's prior


class RootedWavelet(Covariance):
    _wavelet: "Wavelet"
    _layout: Layout
    _stationary = False

    def __init__(self, wavelet: "Wavelet", root: Any, softness: float) -> None:
        check_constants({"softness": Rule(NON_NEGATIVE)}, {"softness": softness})
        layout = Layout(as_root(root, wavelet.n_basis), wavelet._transform.level_of, softness)
        self._set(_wavelet=wavelet, _layout=layout)
        self._adopt(wavelet)

    @property
    def _kind(self) -> str:
        return self._wavelet._kind

    @property
    def _domain(self) -> Array:
        return self._wavelet._domain

    @property
    def _rules(self) -> dict[str, Rule]:
        return {
            "sigma": Rule(POSITIVE, ((), (self._wavelet.levels + 1,))),
            "threshold": Rule(NON_NEGATIVE),
            "entries": Rule(REAL, ((self._layout.matrix.nnz,),)),
            "noise": Rule(NON_NEGATIVE),
        }

    @property
    def _resolution(self) -> float:
        return float(np.linalg.norm(self._wavelet._spacing))

    @property
    def _refinement(self) -> str:
        return f"Try Wavelet(X, shape={tuple(2 * n for n in self._wavelet.shape)})."

    def _parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        if "entries" in given:
            raise ValueError("fit takes a whole root, not entries: use WaveletNormal for those.")
        shape, sizes = given.get("sigma", ()), self._layout.sorted_sizes
        prior = Prior("LogNormal", {"mu": 0.0, "sigma": 0.5})
        sigma = Parameter(
            "sigma", POSITIVE, np.ones(shape), (1e-3, 1e3), prior, "level" if shape else None
        )
        sizes = sizes[sizes > 0]
        if not sizes.size and "threshold" not in given:
            raise ValueError(
                "The root is diagonal, so it has no threshold to estimate: fix it at 0."
            )
        kept = min(round(_TYPICAL_KEPT * self._layout.width**2) + 1, sizes.size)
        typical = sizes[-kept] if sizes.size else 1.0
        prior = Prior("LogNormal", {"mu": np.log(typical), "sigma": 1.5})
        limits = (1e-4 * typical, 1e4 * typical)
        return [sigma, Parameter("threshold", POSITIVE, np.array(typical), limits, prior)]

    def _derived(self, params: Params) -> dict[str, Array]:
        """The share of the coupled block's entries that are at or above the threshold."""
        layout, width = self._layout, max(self._layout.width, self._wavelet.n_coupled)
        above = layout.sorted_sizes.size - np.searchsorted(layout.sorted_sizes, params["threshold"])
        return {"share_kept": np.array((above + width) / width**2)}

    def _learned(self) -> dict[str, Any]:
        return {"root": self._layout.matrix.copy(), "softness": self._layout.softness}

    def _posterior_details(self, samples: Params) -> dict[str, Any]:
        if "threshold" not in samples:
            return {}
        layout, draws = self._layout, np.sort(samples["threshold"])
        below = np.searchsorted(draws, np.abs(layout.matrix.data), side="right") / draws.size
        values = np.where(layout.gated, below, 1.0), layout.matrix.indices, layout.matrix.indptr
        return {"keep_probability": sparse.csr_array(values, layout.matrix.shape, copy=True)}

    def _network(self, nodes: Array) -> Network:
        return Network(self._wavelet._transform.rows(nodes), self._layout.width)

    def _family(self, points: Array, weights: Array, engine: str) -> WaveletFamily:
        return WaveletFamily(self, points, weights, engine)

    def _covariance(self, first: Array, second: Array, params: Params) -> Array:
        root, rows = GatedRoot(self._layout, params).matrix, self._wavelet._rows
        return (rows(first) @ (root @ (rows(second) @ root).T)).toarray()

    def _variance(self, points: Array, params: Params) -> Array:
        nodes, index = np.unique(self._wavelet._nodes(points), return_inverse=True)
        return self._network(nodes).variance(GatedRoot(self._layout, params).root)[index]

    def _draw(self, points: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        root = GatedRoot(self._layout, params).matrix
        fields = self._wavelet._transform.synthesize(root @ rng.normal(size=(root.shape[0], count)))
        return fields[self._wavelet._nodes(points)]
