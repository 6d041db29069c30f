"""σ² [(1 − blend) Matérn + blend WHHᵀWᵀ], where H is a stationary root plus gated departures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, Interval, Rule
from bayesmr.common.types import Array, Params
from bayesmr.linalg.products import row_quadratics
from bayesmr.model.data import Data
from bayesmr.model.parameters import Parameter, Prior, Shapes
from bayesmr.model.repeated import Covariances, DenseField, Sampler
from bayesmr.stationary.estimation import Stationary
from bayesmr.wavelet.gate import GatedRoot, Layout
from bayesmr.wavelet.matern_part import MaternPart
from bayesmr.wavelet.network import Network
from bayesmr.wavelet.options import Options
from bayesmr.wavelet.relaxed import Relaxed
from bayesmr.wavelet.rooted import RootedWavelet
from bayesmr.wavelet.roots import Root, as_root

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

SHARE = Interval(0.0, 1.0, "from 0 to 1")
RULES = {"sigma": Rule(POSITIVE), "threshold": Rule(NON_NEGATIVE), "blend": Rule(SHARE)}


class Blended(DenseField, RootedWavelet):
    """Its ``layout`` holds the departures of ``root`` from ``baseline`` in the coupled block."""

    root: sparse.csr_array
    baseline: sparse.csr_array
    matern: MaternPart
    rules = RULES

    def __init__(
        self,
        wavelet: "Wavelet",
        root: Any,
        baseline: Any,
        start: Mapping[str, float],
        softness: float,
    ) -> None:
        size, width = wavelet.n_basis, wavelet.n_coupled
        root, baseline = as_root(root, size), as_root(baseline, size, "baseline")
        super().__init__(wavelet, baseline, softness)
        departures = as_root((root - baseline)[:width, :width], width)
        sigma, ls, nu = (float(start[name]) for name in ("sigma", "ls", "nu"))
        self._set(
            root=root, baseline=baseline, layout=Layout(departures, np.zeros(width, int), softness)
        )
        self._set(matern=MaternPart(wavelet, Stationary(sigma, ls, nu, 0.0, None)))

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        prior = Prior("Uniform", {"lower": 0.0, "upper": 1.0})
        blend = Parameter("blend", SHARE, np.array(0.4), (1e-4, 1 - 1e-4), prior)
        return [*super().parameters(given, scale), blend]

    def learned(self) -> dict[str, Any]:
        start = {name: getattr(self.matern.start, name) for name in ("sigma", "ls", "nu")}
        roots = {"root": self.root.copy(), "baseline": self.baseline.copy()}
        return {**roots, "stationary": start, "softness": self.layout.softness}

    def posterior_details(self, samples: Params) -> dict[str, Any]:
        found = super().posterior_details(samples)
        for name, block in found.items():
            block.resize(self.root.shape)
            found[name] = block.maximum(sparse.eye_array(self.wavelet.n_basis, format="csr"))
        return found

    @property
    def holds_at_stations_only(self) -> bool:
        return self.learning.happened

    def without(self, data: Data, fold: int) -> "Blended":
        if fold < 0:  # the replicates with no values
            return self
        learning, y = self.learning, data.residuals()
        options, folds = Options.of(learning.repeat or {}), cast(Array, learning.folds)
        start = Stationary(**learning.details["start"], surface=None)
        estimator = Relaxed(self.wavelet, data, options, start, self.split(self.baseline))
        root = estimator.root(y[(folds != fold) & (folds >= 0)], int(options.iterations))
        return Blended(self.wavelet, root, self.baseline, vars(start), self.layout.softness)

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, self.root.data, self.baseline.data, self.matern.start

    def split(self, matrix: sparse.csr_array) -> Root:
        width = self.wavelet.n_coupled
        return Root(matrix[:width, :width], matrix.diagonal()[width:])

    @lazy
    def fixed(self) -> tuple[Array, Root]:
        """The baseline's coupled block, dense, and a root that has the learned fine levels."""
        return self.split(self.baseline).coupled.toarray(), self.split(self.root)

    def place(self, points: Array) -> "_Places":
        return _Places(self, points)

    def at(self, params: Params) -> Covariances:
        return _Blend(self, params)


class _Places:
    def __init__(self, field: Blended, points: Array) -> None:
        self._field, self.cells = field, field.matern.cells(points)
        self.nodes, self.repeats = np.unique(
            field.wavelet.nearest_nodes(points), return_inverse=True
        )
        self.network = Network(field.wavelet.transform.rows(self.nodes), field.wavelet.n_coupled)
        self._last: tuple[_Places, Array, Array] | None = None

    def fixed_with(self, other: "_Places") -> tuple[Array, Array]:
        """The covariances of the Matérn, and of the fine levels at the distinct nodes."""
        if (last := self._last) is None or last[0] is not other:
            field, width = self._field, self._field.wavelet.n_coupled
            left, right = (places.network.basis[:, width:] for places in (self, other))
            fine = (left.multiply(field.fixed[1].fine ** 2) @ right.T).toarray()
            self._last = last = other, field.matern.between(self.cells, other.cells), fine
        return last[1:]

    @lazy
    def matern_sampler(self) -> Sampler:
        return self._field.matern.sampler(self.cells)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "matern_sampler"}


class _Blend(Covariances):
    def __init__(self, field: Blended, params: Params) -> None:
        self._field, self._sigma, self._blend = field, params["sigma"], params["blend"]
        self._gated = GatedRoot(
            field.layout, {"sigma": np.ones(()), "threshold": params["threshold"]}
        )
        self._coupled = field.fixed[0] + self._gated.matrix.toarray()

    def _parts(self, first: _Places, second: _Places) -> tuple[Array, Array, Array]:
        """The two covariances, and the second set's loadings."""
        matern, fine = first.fixed_with(second)
        loadings = second.network.coupled @ self._coupled
        if first is second:
            coupled = loadings @ loadings.T
        else:
            coupled = first.network.coupled @ (self._coupled @ loadings.T)
        return matern, (coupled + fine)[first.repeats][:, second.repeats], loadings

    def between(self, first: _Places, second: _Places) -> Array:
        matern, learned, _ = self._parts(first, second)
        return self._sigma**2 * ((1 - self._blend) * matern + self._blend * learned)

    def variance(self, places: _Places) -> Array:
        network, field = places.network, self._field
        learned = row_quadratics(network.coupled, self._coupled @ self._coupled.T)
        learned = (learned + network.fine_variance(field.fixed[1]))[places.repeats]
        matern = field.matern.start.sigma**2
        return self._sigma**2 * ((1 - self._blend) * matern + self._blend * learned)

    def pullback(self, places: _Places, gradient: Array) -> dict[str, Array]:
        *parts, loadings = self._parts(places, places)
        matern, learned = (self._sigma**2 * np.vdot(gradient, part) for part in parts)
        layout, basis = self._field.layout, places.network.coupled[places.repeats]
        by_entry = (basis.T @ (gradient @ loadings[places.repeats]))[
            layout.rows, layout.matrix.indices
        ]
        return {
            "sigma": 2 * ((1 - self._blend) * matern + self._blend * learned) / self._sigma,
            "blend": np.asarray(learned - matern),
            "threshold": 2
            * self._sigma**2
            * self._blend
            * self._gated.pullback(by_entry)["threshold"],
        }

    def sampler(self, places: _Places) -> Sampler:
        network, fine = places.network, self._field.fixed[1].fine[places.network.touched, None]

        def draw(rng: np.random.Generator, count: int) -> Array:
            coupled = self._coupled @ rng.normal(size=(len(self._coupled), count))
            learned = network.evaluate(coupled, fine * rng.normal(size=(fine.size, count)))
            matern = np.sqrt(1 - self._blend) * places.matern_sampler(rng, count)
            return self._sigma * (matern + np.sqrt(self._blend) * learned[places.repeats])

        return draw
