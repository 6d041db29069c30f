"""What the planar and the spherical lattice share."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from bayesmr.common.checks import one_of
from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, REAL, SIMPLEX, Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.cliques import Cliques
from bayesmr.lattice.autoregression import Autoregression, Sites, System
from bayesmr.lattice.coefficients import Amplitudes, LatticeCoefficients, level_weights
from bayesmr.lattice.general import GeneralSystem
from bayesmr.lattice.grids import Mesh, Regular
from bayesmr.lattice.parameters import default_parameters
from bayesmr.lattice.plane import Grids
from bayesmr.lattice.ranges import mean_range, ratio_and_angle, stencil_angle
from bayesmr.lattice.sar import SpectralSystem
from bayesmr.lattice.variation import SLOPE_SD, Variation
from bayesmr.linalg import Pattern
from bayesmr.model.basis import BasisTerm
from bayesmr.model.data import Data
from bayesmr.model.parameters import Parameter, Shapes, unstacked
from bayesmr.model.settings import Settings
from bayesmr.model.structure import NoiseSurface, SpatialTerm

_COLUMNS_AT_ONCE = 128
_MOST_PRODUCTS, _MOST_ENTRIES = 2 * 10**7, 2**17  # for a dense covariance, and in its root


class LatticeBase(BasisTerm, SpatialTerm):
    derives = ("alpha", "ratio", "angle")
    levels: int
    normalize: bool
    per_level: tuple[str, ...]
    anisotropic = False
    mesh: Mesh
    variation: Variation
    raw = False  # the autoregression is given by its weights

    def _finish(
        self, mesh: Mesh, normalize: bool, per_level: Collection[str], nonstationary: Any
    ) -> None:
        names = [per_level] if isinstance(per_level, str) else per_level
        chosen = tuple(sorted({one_of("per_level", name, ("alpha", "kappa")) for name in names}))
        self._set(mesh=mesh, levels=mesh.levels, normalize=bool(normalize), per_level=chosen)
        self._set(variation=self._varying(nonstationary))

    def _varying(self, request: Any) -> Variation:
        return Variation(request, self.mesh, self.bounds, self.frame.names, self.anisotropic)

    def _settings(self) -> str:
        """The end of the repr."""
        unusual = {"anisotropic": self.anisotropic, "nonstationary": self.nonstationary}
        more = "".join(f", {name}={value}" for name, value in unusual.items() if value)
        return f"normalize={self.normalize}, per_level={self.per_level}{more}"

    @property
    def n_basis(self) -> int:
        """The number of basis functions, the buffer's included."""
        return sum(self.mesh.sizes)

    @property
    def spacing(self) -> Array:
        """The distance between the nodes of each level, coarsest first."""
        return self.mesh.spacings.copy()

    @property
    def node_points(self) -> Array:
        """Where each basis function is centred, (n_basis, d), coarsest level first."""
        return self.mesh.nodes.copy()

    @property
    def node_levels(self) -> Array:
        """The level of each basis function."""
        return np.repeat(np.arange(self.levels), self.mesh.sizes)

    @property
    def nonstationary(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter of slopes."""
        return {f"{name}_slopes": self.variation.shape(name) for name in self.variation.surfaces}

    def covariance(self, X1: Any, X2: Any = None, *, sigma: float = 1.0, **params: Any) -> Array:
        """The field's dense covariance between two small sets of points, (n1, n2).

        `X2` defaults to `X1`. The parameters, such as ``kappa`` and ``alpha`` or ``nu``, are those
        of `LatticeNormal`.
        """
        params.pop("noise_slopes", None)  # a fit's own, which is no part of the field
        lattice, values = self.arrange(sigma=sigma, **params)
        return lattice.checked_covariance(X1, X2, lattice.constants(values))

    def arrange(self, **values: Any) -> tuple["LatticeBase", dict[str, Any]]:
        """The lattice that suits the parameters given, and those parameters, if they suffice."""
        given = {name: value for name, value in values.items() if value is not None}
        lattice = self.suiting(given)
        if unknown := [name for name in given if name not in lattice.rules]:
            raise ValueError(
                f"This lattice has no parameter {unknown[0]}, only {', '.join(lattice.rules)}."
            )
        if "alpha" in given and "nu" in given:
            raise ValueError("Give alpha or nu, not both: nu determines alpha.")
        if self.levels > 1 and "alpha" not in given and "nu" not in given:
            raise ValueError(f"Give alpha, the weights of the {self.levels} levels, or nu.")
        if missing := [
            name for name in lattice.rules if name not in ("alpha", "nu", "detail", *given)
        ]:
            raise ValueError(f"This lattice also needs {' and '.join(missing)}.")
        return lattice, given

    def plain(self) -> Self:
        """Without any finer levels that it has in places."""
        return self

    def suiting(self, given: Collection[str]) -> "LatticeBase":
        """Weights that are given level by level leave no room for other levels."""
        if "sar" in given:
            return self.plain().weighted()
        return self.plain() if "alpha" in given and "nu" not in given else self

    def weighted(self) -> "LatticeBase":
        if not isinstance(self.mesh, Regular) or self.variation.in_autoregression:
            raise ValueError(
                "sar needs a rectangular lattice whose kappa and anisotropy do not vary."
            )
        return self.changed(raw=True)

    def field(self, data: Data, settings: Settings, rng: np.random.Generator) -> SpatialTerm:
        options, lattice = dict(settings.options), self
        if "nonstationary" in options:
            lattice = self.changed(variation=self._varying(options.pop("nonstationary")))
        if lattice.nonstationary or data.rows.support is not None:
            lattice = lattice.plain()
        lattice = lattice.suiting({*settings.fixed, *settings.priors})
        return SpatialTerm.field(lattice, data, replace(settings, options=options), rng)

    def constants(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """A fit's `params` also hold what is derived, which must then agree."""
        extra = [
            name for name in ("ratio", "angle") if {name, "anisotropy", "kappa"} <= set(values)
        ]
        extra += ["alpha"] * ("alpha" in values and "nu" in values)
        constants = super().constants({n: v for n, v in values.items() if n not in extra})
        for name in extra:
            if name == "angle" and np.allclose(
                values[name], stencil_angle(constants["anisotropy"])
            ):
                continue  # as the `params` of earlier releases have it
            if not np.allclose(values[name], implied := self.derived(constants)[name]):
                source = "nu" if name == "alpha" else "anisotropy"
                raise ValueError(
                    f"Give {name} or {source}, not both: this {source} gives {name}={implied}."
                )
        return constants

    @property
    def rules(self) -> dict[str, Rule]:
        rules = {
            "sigma": Rule(POSITIVE),
            "alpha": Rule(SIMPLEX, ((self.levels,),)),
            "nu": Rule(REAL),
        }
        if self.raw:
            stencil = (3,) * self.dim
            rules["sar"] = Rule(REAL, ((self.levels, *stencil), (self.n_basis, *stencil)))
        else:
            rules["kappa"] = Rule(NON_NEGATIVE, ((), (self.levels,)))
            rules |= {"anisotropy": Rule(REAL, ((2,),))} if self.anisotropic else {}
        return rules | {name: Rule(REAL, (shape,)) for name, shape in self.nonstationary.items()}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return default_parameters(self, given, scale)

    def derived(self, params: Params) -> dict[str, Array]:
        shares = level_weights(params, self.levels)
        derived = {} if "alpha" in params else {"alpha": shares}
        if "anisotropy" in params and "kappa" in params:
            derived |= ratio_and_angle(params["anisotropy"], params["kappa"], shares)
        return derived

    def remarks(self, params: Params) -> list[str]:
        """Normalising a level whose range exceeds its width roughens it towards the edges."""
        mesh = self.mesh
        if not (isinstance(mesh, Grids) and self.normalize and self.levels > 1) or self.raw:
            return []
        reach = mean_range(np.ravel(params["kappa"])[-1:], np.ones(1), np.ones(1), self.dim)
        if level_weights(params, self.levels)[-1] < 0.5 or reach < max(mesh.shapes[-1]):
            return []
        return [
            "Most of the variance is on the finest level, with a range beyond the lattice. Its "
            "edges then set the field's roughness, and sigma overstates the spread. Fix nu near "
            "0.75, or try bmr.Model."
        ]

    @property
    def locally_described(self) -> bool:  # type: ignore[override]
        return not self.raw and bool(self.anisotropic or self.nonstationary)

    def local(self, points: Array, params: Params) -> dict[str, Array]:
        if self.raw:
            raise ValueError("Raw SAR weights have no local range: see covariance_maps.")
        field = Amplitudes(self.variation, self.levels, params)
        kappa = params["kappa"] * np.exp(field.varied("kappa", points))[:, None]
        shares = field.shares(points)
        sd = (
            np.linalg.norm(field.amplitude(points), axis=1)
            if self.normalize
            else np.sqrt(self.variance(points, params))
        )
        local = {"range": mean_range(kappa, shares, self.mesh.spacings, self.dim), "sd": sd}
        if self.anisotropic:
            uv = params["anisotropy"] + field.varied("anisotropy", points).reshape(len(points), -1)
            local |= ratio_and_angle(uv, kappa, shares)
        return local

    @property
    def noise_surface(self) -> NoiseSurface | None:
        if (surface := self.variation.surfaces.get("sigma")) is None:
            return None
        return NoiseSurface(surface, self.variation.shape("sigma")[0], SLOPE_SD / 2)

    @property
    def domain(self) -> Array:
        lower, upper = self.mesh.extent
        return np.array([lower, np.maximum(upper, self.bounds[1])])

    @property
    def resolution(self) -> float:
        return 2 * float(self.mesh.spacings[-1])

    @property
    def identity(self) -> tuple[Any, ...]:
        return repr(self), *self.frame.identity, self.raw, *self.variation.at_nodes.values()

    def inputs_identity(self, inputs: Array) -> list[Array]:
        return [surface(inputs) for surface in self.variation.surfaces.values()]

    @lazy
    def system(self) -> System:
        varies = self.variation.in_autoregression
        mesh, wide = self.mesh, self.raw or self.anisotropic
        if isinstance(mesh, Grids) and not (varies or wide):
            return SpectralSystem(mesh)
        stand_in = isinstance(mesh, Grids) and self.normalize and not (varies or self.raw)
        return GeneralSystem(mesh, self.variation, wide, not stand_in, self.engine)

    @property
    def pattern(self) -> Pattern:
        return self.system.pattern

    def basis(self, inputs: Array) -> Sites:
        return Sites(self.mesh, inputs)

    def cliques(self, inputs: Array) -> Cliques:
        return self.mesh.cliques(inputs)

    def coefficients(
        self, params: Params, autoregression: Autoregression | None = None
    ) -> LatticeCoefficients:
        autoregression = autoregression or self.system.autoregression(params)
        return LatticeCoefficients(
            autoregression, self.variation, self.levels, self.normalize, params
        )

    def between(self, first: Array, second: Array, params: Params) -> Array:
        prior = self.coefficients(params)
        parts = np.array_split(second, -(-len(second) // _COLUMNS_AT_ONCE))
        return np.hstack([self._times(prior, first, part, np.eye(len(part))) for part in parts])

    def stacks(self, rows: int) -> bool:
        small = rows**2 * self.n_basis <= _MOST_PRODUCTS and rows * self.n_basis <= _MOST_ENTRIES
        plain = self.complete and not self.nonstationary
        return small and plain and isinstance(self.system, SpectralSystem)

    def covariances(self, inputs: Array, samples: Params) -> Array:
        shares = np.array([level_weights(one, self.levels) for one in unstacked(samples)])
        total = np.zeros((len(shares), len(inputs), len(inputs)))
        roots = cast(SpectralSystem, self.system).roots(self.basis(inputs), samples["kappa"])
        for root, share in zip(roots, shares.T, strict=True):
            variances = np.einsum("bij,bij->bi", root, root) if self.normalize else 1.0
            root *= (samples["sigma"][:, None] * np.sqrt(share[:, None] / variances))[..., None]
            total += root @ root.swapaxes(1, 2)
        return total

    def variance(self, points: Array, params: Params) -> Array:
        prior = self.coefficients(params)

        def at(sites: Sites) -> Array:
            variances = prior.autoregression.variances(sites)
            return np.sum(prior.scale(sites, variances) ** 2 * variances, axis=1)

        return np.concatenate([at(sites) for sites in self.chunks(points)])


def require_lattice(lattice: Any) -> LatticeBase:
    if not isinstance(lattice, LatticeBase):
        raise TypeError(f"lattice must be a bmr.Lattice, got {type(lattice).__name__}.")
    return lattice
