"""What the planar and the spherical lattice share."""

from collections.abc import Collection, Mapping
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from bayesmr.common.checks import one_of
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.parameters import NON_NEGATIVE, POSITIVE, REAL, SIMPLEX, Parameter, Rule
from bayesmr.gaussian.structure import Covariance, Request, Shapes, Specification
from bayesmr.lattice.autoregression import Autoregression, Sites, System, chunks
from bayesmr.lattice.family import LatticeFamily
from bayesmr.lattice.field import Amplitudes, Field, level_weights
from bayesmr.lattice.general import GeneralSystem
from bayesmr.lattice.grids import Mesh, Regular
from bayesmr.lattice.parameters import default_parameters
from bayesmr.lattice.plane import Grids
from bayesmr.lattice.ranges import mean_range, ratio_and_angle
from bayesmr.lattice.sar import SpectralSystem
from bayesmr.lattice.variation import Variation

_COLUMNS_AT_ONCE = 128


class LatticeBase(Covariance):
    levels: int
    normalize: bool
    per_level: tuple[str, ...]
    anisotropic = False
    _mesh: Mesh
    _variation: Variation
    _raw = False  # the autoregression is given by its weights

    def _finish(
        self, mesh: Mesh, normalize: bool, per_level: Collection[str], nonstationary: Any
    ) -> None:
        names = [per_level] if isinstance(per_level, str) else per_level
        chosen = tuple(sorted({one_of("per_level", name, ("alpha", "kappa")) for name in names}))
        self._set(_mesh=mesh, levels=mesh.levels, normalize=bool(normalize), per_level=chosen)
        self._vary(nonstationary)

    def _vary(self, request: Any) -> None:
        variation = Variation(request, self._mesh, self._bounds, self._axis_names, self.anisotropic)
        self._set(_variation=variation)

    def _changed(self, **attributes: Any) -> "LatticeBase":
        other = copy(self)
        other.__dict__.pop("_system", None)
        other._set(**attributes)
        return other

    def _settings(self) -> str:
        """The end of the repr."""
        unusual = {"anisotropic": self.anisotropic, "nonstationary": self.nonstationary}
        more = "".join(f", {name}={value}" for name, value in unusual.items() if value)
        return f"normalize={self.normalize}, per_level={self.per_level}{more}"

    @property
    def n_basis(self) -> int:
        """The number of basis functions, the buffer's included."""
        return sum(self._mesh.sizes)

    @property
    def spacing(self) -> Array:
        """The distance between the nodes of each level, coarsest first."""
        return self._mesh.spacings.copy()

    @property
    def node_points(self) -> Array:
        """Where each basis function is centred, (n_basis, d), coarsest level first."""
        return self._mesh.nodes.copy()

    @property
    def node_levels(self) -> Array:
        """The level of each basis function."""
        return np.repeat(np.arange(self.levels), self._mesh.sizes)

    @property
    def nonstationary(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter of slopes."""
        return {f"{name}_slopes": self._variation.shape(name) for name in self._variation.surfaces}

    def covariance(self, X1: Any, X2: Any = None, *, sigma: float = 1.0, **params: Any) -> Array:
        """The field's dense covariance between two small sets of points, (n1, n2).

        `X2` defaults to `X1`. The parameters, such as ``kappa`` and ``alpha`` or ``nu``, are those
        of `LatticeNormal`.
        """
        lattice, values = self._arrange(sigma=sigma, **params)
        return lattice._checked_covariance(X1, X2, lattice._constants(values))

    def _arrange(self, **values: Any) -> tuple["LatticeBase", dict[str, Any]]:
        """The lattice that suits the parameters given, and those parameters, if they suffice."""
        given = {name: value for name, value in values.items() if value is not None}
        lattice = self._weighted() if "sar" in given else self
        if unknown := [name for name in given if name not in lattice._rules]:
            raise ValueError(
                f"This lattice has no parameter {unknown[0]}, only {', '.join(lattice._rules)}."
            )
        if "alpha" in given and "nu" in given:
            raise ValueError("Give alpha or nu, not both: nu determines alpha.")
        if self.levels > 1 and "alpha" not in given and "nu" not in given:
            raise ValueError(f"Give alpha, the weights of the {self.levels} levels, or nu.")
        if missing := [name for name in lattice._rules if name not in ("alpha", "nu", *given)]:
            raise ValueError(f"This lattice also needs {' and '.join(missing)}.")
        return lattice, given

    def _weighted(self) -> "LatticeBase":
        if not isinstance(self._mesh, Regular) or self._variation.in_autoregression:
            raise ValueError(
                "sar needs a rectangular lattice whose kappa and anisotropy do not vary."
            )
        return self._changed(_raw=True)

    def _specify(self, request: Request) -> Specification:
        options, lattice = dict(request.options), self
        if "nonstationary" in options:
            (lattice := self._changed())._vary(options.pop("nonstationary"))
        lattice = lattice._weighted() if "sar" in request.fixed else lattice
        return Covariance._specify(lattice, request._replace(options=options))

    def _constants(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """A fit's `params` also hold what is derived, which must then agree."""
        extra = [
            name for name in ("ratio", "angle") if {name, "anisotropy", "kappa"} <= set(values)
        ]
        extra += ["alpha"] * ("alpha" in values and "nu" in values)
        constants = super()._constants({n: v for n, v in values.items() if n not in extra})
        for name in extra:
            if not np.allclose(values[name], implied := self._derived(constants)[name]):
                source = "nu" if name == "alpha" else "anisotropy"
                raise ValueError(
                    f"Give {name} or {source}, not both: this {source} gives {name}={implied}."
                )
        return constants

    @property
    def _rules(self) -> dict[str, Rule]:
        rules = {
            "sigma": Rule(POSITIVE),
            "alpha": Rule(SIMPLEX, ((self.levels,),)),
            "nu": Rule(REAL),
        }
        if self._raw:
            stencil = (3,) * self.dim
            rules["sar"] = Rule(REAL, ((self.levels, *stencil), (self.n_basis, *stencil)))
        else:
            rules["kappa"] = Rule(NON_NEGATIVE, ((), (self.levels,)))
            rules |= {"anisotropy": Rule(REAL, ((2,),))} if self.anisotropic else {}
        return rules | {name: Rule(REAL, (shape,)) for name, shape in self.nonstationary.items()}

    def _parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return default_parameters(self, given, scale)

    def _derived(self, params: Params) -> dict[str, Array]:
        shares = level_weights(params, self.levels)
        derived = {} if "alpha" in params else {"alpha": shares}
        if "anisotropy" in params and "kappa" in params:
            derived |= ratio_and_angle(params["anisotropy"], params["kappa"], shares)
        return derived

    def _remarks(self, params: Params) -> list[str]:
        """Normalising a level whose range exceeds its width roughens it towards the edges."""
        mesh = self._mesh
        if not (isinstance(mesh, Grids) and self.normalize and self.levels > 1) or self._raw:
            return []
        reach = mean_range(np.ravel(params["kappa"])[-1:], np.ones(1), np.ones(1), self.dim)
        if level_weights(params, self.levels)[-1] < 0.5 or reach < max(mesh.shapes[-1]):
            return []
        return [
            "Most of the variance is on the finest level, with a range beyond the lattice. Its "
            "edges then set the field's roughness, and sigma overstates the spread. Fix nu near "
            "0.75, or try a nonstationary lattice."
        ]

    @property
    def _locally_described(self) -> bool:
        return not self._raw and bool(self.anisotropic or self.nonstationary)

    def _local(self, points: Array, params: Params) -> dict[str, Array]:
        if self._raw:
            raise ValueError("Raw SAR weights have no local range: see covariance_maps.")
        field = Amplitudes(self._variation, self.levels, params)
        kappa = params["kappa"] * np.exp(field.varied("kappa", points))[:, None]
        shares = field.shares(points)
        sd = (
            np.linalg.norm(field.amplitude(points), axis=1)
            if self.normalize
            else np.sqrt(self._variance(points, params))
        )
        local = {"range": mean_range(kappa, shares, self._mesh.spacings, self.dim), "sd": sd}
        if self.anisotropic:
            uv = params["anisotropy"] + field.varied("anisotropy", points).reshape(len(points), -1)
            local |= ratio_and_angle(uv, kappa, shares)
        return local

    @property
    def _domain(self) -> Array:
        lower, upper = self._mesh.extent
        return np.array([lower, np.maximum(upper, self._bounds[1])])

    @property
    def _resolution(self) -> float:
        return 2 * float(self._mesh.spacings[-1])

    def _identity(self, points: Array) -> tuple[Any, ...]:
        surfaces = [surface(points) for surface in self._variation.surfaces.values()]
        return (
            repr(self),
            self._labels,
            self._bounds,
            self._raw,
            *self._variation.at_nodes.values(),
            *surfaces,
            points,
        )

    def _family(self, points: Array, weights: Array, engine: str) -> LatticeFamily:
        return LatticeFamily(self, points, weights, engine)

    def _require_averages(self) -> None:
        pass

    def _averaged_family(
        self, points: Array, support: sparse.csr_array, weights: Array, engine: str
    ) -> LatticeFamily:
        return LatticeFamily(self, points, weights, engine, support)

    @lazy
    def _system(self) -> System:
        varies = self._variation.in_autoregression
        mesh, wide = self._mesh, self._raw or self.anisotropic
        if isinstance(mesh, Grids) and not (varies or wide):
            return SpectralSystem(mesh)
        stand_in = isinstance(mesh, Grids) and self.normalize and not (varies or self._raw)
        return GeneralSystem(mesh, self._variation, wide, exact=not stand_in)

    def _field(self, params: Params, autoregression: Autoregression | None = None) -> Field:
        autoregression = autoregression or self._system.autoregression(params)
        return Field(autoregression, self._variation, self.levels, self.normalize, params)

    def _apply(self, first: Array, second: Array, columns: Array, params: Params) -> Array:
        return self._times(self._field(params), first, second, columns)

    def _times(self, field: Field, first: Array, second: Array, columns: Array) -> Array:
        pulled, start = np.zeros((self.n_basis, columns.shape[1])), 0
        for sites in chunks(self._mesh, second):
            pulled += sites.blocks.multiply_transposed(
                field.scale(sites), columns[start:][: len(sites.points)]
            )
            start += len(sites.points)
        return self._evaluate(field, first, field.autoregression.solve(pulled))

    def _evaluate(self, field: Field, points: Array, coefficients: Array) -> Array:
        return np.concatenate([field.evaluate(s, coefficients) for s in chunks(self._mesh, points)])

    def _covariance(self, first: Array, second: Array, params: Params) -> Array:
        field = self._field(params)
        parts = np.array_split(second, -(-len(second) // _COLUMNS_AT_ONCE))
        return np.hstack([self._times(field, first, part, np.eye(len(part))) for part in parts])

    def _variance(self, points: Array, params: Params) -> Array:
        field = self._field(params)

        def at(sites: Sites) -> Array:
            variances = field.autoregression.variances(sites)
            return np.sum(field.scale(sites, variances) ** 2 * variances, axis=1)

        return np.concatenate([at(sites) for sites in chunks(self._mesh, points)])

    def _draw(self, points: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        field = self._field(params)
        return self._evaluate(field, points, field.draw_coefficients(self.n_basis, rng, count))


def require_lattice(lattice: Any) -> LatticeBase:
    if not isinstance(lattice, LatticeBase):
        raise TypeError(f"lattice must be a bmr.Lattice, got {type(lattice).__name__}.")
    return lattice
