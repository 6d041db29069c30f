"""What a spatial model must provide. Its methods with an underscore are for this package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.checks import as_locations
from bayesmr.common.memory import require_memory
from bayesmr.common.projection import Projection
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Family
from bayesmr.gaussian.parameters import POSITIVE, Parameter, Rule, check_constants
from bayesmr.linalg import resolve_engine

Shapes = Mapping[str, tuple[int, ...]]


class Request(NamedTuple):
    """What `fit` knows when it asks a structure for its covariance. Arrays are (replicates, n)."""

    points: Array
    y: Array
    residuals: Callable[[], Array]  # about the least-squares mean
    weights: Array
    method: str
    fixed: Mapping[str, Any]
    with_priors: Collection[str]
    options: Mapping[str, Any]
    rng: np.random.Generator
    progressbar: bool
    announce: bool  # false in a refit, whose data the user has already been told about


class Specification(NamedTuple):
    """A structure's answer: the covariance to fit, and whatever it learned from the data first."""

    covariance: "Covariance"
    fixed: Mapping[str, Any]
    scored: Array | None = None  # the replicates left for the likelihood, if not all
    details: Mapping[str, Any] = {}
    repeat: Mapping[str, Any] | None = None  # if it learned: the options that do so alike again
    objective: "Covariance | None" = None  # to maximise in place of the likelihood


class Structure(ABC):
    """Immutable, picklable geometry, with no parameter values in it."""

    projection: Projection | None = None
    _bounds: Array
    _axis_names: tuple[str, ...]
    _named: bool  # whether the user gave those names
    _methods: tuple[str, ...] = ("bayes", "ml", "reml", "gcv")

    def _start(self, X: Any, projection: Any = None) -> Array:
        """Record the bounding box and the coordinates' names, and return the points."""
        if projection is not None and projection is not False:
            chosen = projection if isinstance(projection, Projection) else Projection(X, projection)
            self._set(projection=chosen)
            X = chosen.forward(X)
        points = as_locations("X", X)
        dim = points.shape[1]
        if dim > 3:
            raise ValueError(
                f"X must have shape (n, d) with d of 1, 2 or 3, got {points.shape}. "
                "Each row is one location: should X be transposed?"
            )
        names, usual = column_names(X), ("east", "north") if self.projection else ("x", "y", "z")
        self._set(
            _bounds=np.array([points.min(axis=0), points.max(axis=0)]),
            _named=len(names) == dim,
            _axis_names=names if len(names) == dim else usual[:dim],
        )
        return points

    def _adopt(self, other: "Structure") -> None:
        """Take another structure's box and names."""
        self._set(_bounds=other._bounds, _axis_names=other._axis_names, _named=other._named)
        self._set(projection=other.projection)

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: make a new one.")

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self._bounds.shape[1]

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner of the bounding box, (2, dim); if projected, in km."""
        return self._bounds.copy()

    @property
    def _geographic(self) -> bool:
        """Whether users give longitude and latitude."""
        return self.projection is not None

    @property
    def _user_names(self) -> tuple[str, ...]:
        return self._axis_names if self.projection is None else self.projection.names

    def _to_user(self, points: Array) -> Array:
        return points if self.projection is None else self.projection.inverse(points)

    def _coordinates(self, points: Array, dim: str = "point") -> dict[str, tuple[str, Array]]:
        """For xarray, in the user's terms."""
        axes = zip(self._user_names, self._to_user(points).T, strict=True)
        return {name: (dim, axis) for name, axis in axes}

    def _locations(self, name: str, X: Any) -> Array:
        """Checked coordinates. A table's columns are matched by name where the names agree."""
        if self.projection is not None:
            return self.projection._forward(name, X)
        if self._named and hasattr(X, "columns") and set(column_names(X)) == set(self._axis_names):
            X = X[list(self._axis_names)]
        return as_locations(name, X, self.dim)

    def _linear_terms(self, points: Array) -> tuple[Array, tuple[str, ...]]:
        """The regressors of a linear trend, and their names."""
        return points, self._axis_names

    def _inside(self, name: str, X: Any) -> Array:
        """Checked coordinates, all of which lie in the domain."""
        return self._require_inside(name, self._locations(name, X))

    def _require_inside(self, name: str, points: Array) -> Array:
        if not self._contains(points).all():
            raise ValueError(self._outside_message(name, points))
        return points

    def _contains(self, points: Array) -> Array:
        lower, upper = self._domain
        return np.all((points >= lower) & (points <= upper), axis=1)

    def _outside_message(self, name: str, points: Array) -> str:
        outside = np.flatnonzero(~self._contains(points))
        box = " × ".join(f"[{lower:.6g}, {upper:.6g}]" for lower, upper in self._domain.T)
        kind, first = self._kind, self._to_user(points[outside[:1]])[0]
        box += " km" * bool(self.projection)
        return (
            f"{outside.size} of the {len(points)} points of {name} lie outside the {kind.lower()}, "
            f"which covers {box}; the first is row {outside[0]}, {first.tolist()}. "
            f"To cover them, include them in the X given to {kind}."
        )

    def _require_averages(self) -> None:
        """Raise unless observations may have a support."""
        raise ValueError(f"Observations with a support need a Lattice, not a {self._kind}.")

    @property
    def _labels(self) -> tuple[Any, ...]:
        """What tells apart structures of the same geometry."""
        return self._user_names, self._named, self.projection

    @property
    def _kind(self) -> str:
        """The class that the user made."""
        return type(self).__name__

    @property
    @abstractmethod
    def _domain(self) -> Array:
        """The corners of the box in which the model is defined, (2, dim)."""

    @abstractmethod
    def _specify(self, request: Request) -> Specification: ...


class Covariance(Structure):
    """A structure that needs only its parameters' values to give a field."""

    _stationary = True  # or meant to be, so that one correlation curve describes it

    def _specify(self, request: Request) -> Specification:
        if request.options:
            raise TypeError(f"Unknown option {next(iter(request.options))!r} for a {self._kind}.")
        return Specification(self, request.fixed)

    def _constants(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """Check some parameter values that a user gave, the noise perhaps among them."""
        return check_constants(self._all_rules, values)

    @property
    def _all_rules(self) -> dict[str, Rule]:
        return {**self._rules, "noise": self._rules.get("noise", Rule(POSITIVE))}

    def _derived(self, params: Params) -> dict[str, Array]:
        """Quantities that follow from the parameters and are reported beside them."""
        return {}

    @property
    def _locally_described(self) -> bool:
        """Whether `_local` has anything to add to the parameters."""
        return False

    def _local(self, points: Array, params: Params) -> dict[str, Array]:
        """The field's range, standard deviation and shape about each point."""
        raise ValueError(f"A {self._kind} has no local parameters: see covariance_maps.")

    def _averaged_family(
        self, points: Array, support: sparse.csr_array, weights: Array, engine: str
    ) -> "FieldFamily":
        """For observations that are ``support`` times the field at the points."""
        self._require_averages()
        raise NotImplementedError

    def _part(self, centre: Array) -> "Covariance | None":
        """The same model on a smaller box about a point, if its parameters mean the same there."""
        return None

    def _apply(self, first: Array, second: Array, columns: Array, params: Params) -> Array:
        """The covariance between two sets of points, times the columns."""
        parts = np.array_split(first, min(1 + len(first) * len(second) // 2**22, len(first)))
        return np.concatenate(
            [self._covariance(second, part, params).T @ columns for part in parts]
        )

    def _remarks(self, params: Params) -> list[str]:
        """What a reader of the report should know about these estimates."""
        return []

    def _learned(self) -> dict[str, Any]:
        """What a fit's `params` holds that is too large for its summary."""
        return {}

    def _posterior_details(self, samples: Params) -> dict[str, Any]:
        """What a fit's `details` gains from posterior draws of the free parameters."""
        return {}

    def _checked_covariance(self, X1: Any, X2: Any, params: Params) -> Array:
        first = self._inside("X1", X1)
        second = first if X2 is None else self._inside("X2", X2)
        require_memory(32.0 * len(first) * len(second), "A dense covariance", "Use fewer points.")
        if len(first) < len(second):
            return self._covariance(second, first, params).T
        return self._covariance(first, second, params)

    @property
    @abstractmethod
    def _rules(self) -> dict[str, Rule]:
        """The values that each of the field's parameters may take."""

    @property
    @abstractmethod
    def _resolution(self) -> float:
        """The distance below which the model cannot represent variation."""

    @property
    @abstractmethod
    def _refinement(self) -> str:
        """What to tell a user whose data are finer than the model."""

    @abstractmethod
    def _parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        """The field's parameters for data of standard deviation ``scale``.

        ``given`` holds those that the user fixed or gave a prior, which may decide among
        parameterisations.
        """

    @abstractmethod
    def _family(self, points: Array, weights: Array, engine: str) -> "FieldFamily": ...

    @abstractmethod
    def _covariance(self, first: Array, second: Array, params: Params) -> Array:
        """The field's dense covariance between two small sets of points, the smaller second."""

    @abstractmethod
    def _variance(self, points: Array, params: Params) -> Array: ...

    @abstractmethod
    def _draw(self, points: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        """Unconditional draws of the field, (n, count)."""


class FieldFamily(Family):
    """A structure's field at some points, plus noise of variance ``noise**2 / weights``.

    Its Gaussians, once observed, are `Conditioned`.
    """

    support: sparse.csr_array | None = None  # if the data are functionals of the field

    def __init__(self, structure: Covariance, points: Array, weights: Array, engine: str) -> None:
        self.structure, self.points, self.weights = structure, points, weights
        self.engine = resolve_engine(engine)
        self.size, self.rules = len(weights), structure._all_rules

    @abstractmethod
    def toward(self, targets: Array) -> "FieldFamily":
        """The same family, prepared to predict at ``targets``, which lie in the domain."""


def column_names(table: Any) -> tuple[str, ...]:
    """The names of a DataFrame's columns, or a Series' name, if they are distinct strings."""
    names = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return tuple(map(str, names)) if named else ()


def require_volume(points: Array) -> None:
    """Two opposite corners give a box; more points must not lie in a line or plane."""
    sides, dim = np.ptp(points, axis=0), points.shape[1]
    if not sides.any():
        raise ValueError("Too few points: X has only one distinct location, so it spans no box.")
    if sides.all() and len(points) == 2:
        return
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if (rank := np.sum(spread > 1e-9 * spread[0])) < dim:
        raise ValueError(
            f"The points of X are {'collinear' if rank == 1 else 'coplanar'}: they span {rank} of "
            f"{dim} dimensions. Give their {rank}-dimensional coordinates instead."
        )


def grid_points(axes: list[Array]) -> Array:
    """Every combination of the axes' coordinates, in C order."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
