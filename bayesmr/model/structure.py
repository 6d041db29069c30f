"""A spatial model's geometry, and the field on it. docs/architecture.md says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array, Params
from bayesmr.geometry.frame import Frame
from bayesmr.geometry.projection import Projection
from bayesmr.model.data import Data
from bayesmr.model.settings import Settings
from bayesmr.model.term import Term


class Structure(ABC):
    """Immutable, picklable geometry, with no parameter values in it."""

    frame: Frame
    methods: tuple[str, ...] = ("bayes", "laplace", "ml", "reml", "gcv")

    def _start(self, X: Any, projection: Any = None) -> Array:
        """Record the frame, and return the points."""
        frame, points = Frame.of(X, projection)
        self._set(frame=frame)
        return points

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: make a new one.")

    def changed(self, **attributes: Any) -> Self:
        """A copy with other attributes, and without anything that was computed from the old."""
        other, kind = copy(self), type(self)
        for name in [name for name in vars(self) if isinstance(getattr(kind, name, None), lazy)]:
            del vars(other)[name]
        vars(other).update(attributes)
        return other

    @property
    def projection(self) -> Projection | None:
        """From longitude and latitude to the model's kilometres, if it has one."""
        return self.frame.projection

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.frame.names)

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner of the bounding box, (2, dim); if projected, in km."""
        return self.frame.bounds.copy()

    @property
    def title(self) -> str:
        """The class that the user made."""
        return type(self).__name__

    @property
    def domain(self) -> Array:
        """The corners of the box in which the model is defined, (2, dim)."""
        return np.outer([-np.inf, np.inf], np.ones(self.dim))

    @abstractmethod
    def field(self, data: Data, settings: Settings, rng: np.random.Generator) -> "SpatialTerm":
        """The field to fit to these data. It may learn something from them first."""

    def for_noise_levels(
        self, data: Data, settings: Settings, rng: np.random.Generator
    ) -> "SpatialTerm":
        """A field that has not learned the locations' noise from the values that it scores."""
        return self.field(data, settings, rng)

    def linear_terms(self, points: Array) -> tuple[Array, tuple[str, ...]]:
        """The regressors of a linear trend, and their names."""
        return points, self.frame.names

    def inside(self, name: str, X: Any) -> Array:
        """Checked coordinates, all of which lie in the domain."""
        return self.require_inside(name, self.frame.locations(name, X))

    def require_inside(self, name: str, points: Array) -> Array:
        if not self.contains(points).all():
            raise ValueError(self.outside_message(name, points))
        return points

    def contains(self, points: Array) -> Array:
        lower, upper = self.domain
        return np.all((points >= lower) & (points <= upper), axis=1)

    def outside_message(self, name: str, points: Array) -> str:
        outside = np.flatnonzero(~self.contains(points))
        box = " × ".join(f"[{lower:.6g}, {upper:.6g}]" for lower, upper in self.domain.T)
        title, first = self.title, self.frame.to_user(points[outside[:1]])[0]
        box += " km" * bool(self.projection)
        return (
            f"{outside.size} of the {len(points)} points of {name} lie outside the "
            f"{title.lower()}, which covers {box}; the first is row {outside[0]}, "
            f"{first.tolist()}. To cover them, include them in the X given to {title}."
        )


def require_structure(structure: Any) -> None:
    if not isinstance(structure, Structure):
        raise TypeError(
            f"structure must be such as bmr.Lattice(X), got {type(structure).__name__}."
        )


class Learning(NamedTuple):
    """What a field learned from the data before its parameters were estimated."""

    scored: Array | None = None  # the replicates left for the likelihood, if not all
    details: Mapping[str, Any] = {}
    repeat: Mapping[str, Any] | None = None  # options that make a refit reuse the tuned settings
    folds: Array | None = (
        None  # each replicate's, if each fold is scored by `SpatialTerm.without` it
    )

    @property
    def happened(self) -> bool:
        return self.repeat is not None


class NoiseSurface(NamedTuple):
    """The log of the noise varies as regressors(points) · (sigma_slopes + noise_slopes)."""

    regressors: Callable[[Array], Array]
    size: int  # of noise_slopes, which may stop short of the last regressors
    sd: float  # of the prior on each of noise_slopes
    combined: Callable[[Array, Array], Array] | None = None  # that product, in less memory

    def height(self, points: Array, slopes: Array) -> Array:
        return self.combined(points, slopes) if self.combined else self.regressors(points) @ slopes


class SpatialTerm(Structure, Term):
    """A term whose inputs are places. It needs only its parameters' values to give a covariance."""

    engine = "auto"
    stationary = True  # or meant to be, so that one correlation curve describes it
    locally_described = False  # whether `local` has anything to add to the parameters
    learning = Learning()
    held: Mapping[str, Any] | None = None  # the parameters to hold, if not just the user's
    objective: "SpatialTerm | None" = None  # whose density to maximise, in place of the likelihood

    def field(self, data: Data, settings: Settings, rng: np.random.Generator) -> "SpatialTerm":
        if settings.options:
            raise TypeError(f"Unknown option {next(iter(settings.options))!r} for a {self.title}.")
        return self.using(settings.engine)

    def covering(self, inputs: Array) -> Self:
        """The field itself, which can predict at any inputs in its domain."""
        return self  # nothing here calls it, but it is a released name

    def using(self, engine: str) -> Self:
        """With every factorisation of its own on this engine."""
        return self if engine == self.engine else self.changed(engine=engine)

    @abstractmethod
    def between(self, first: Array, second: Array, params: Params) -> Array:
        """The dense covariance between two small sets of points, the smaller second."""

    @abstractmethod
    def variance(self, points: Array, params: Params) -> Array: ...

    @property
    @abstractmethod
    def resolution(self) -> float:
        """Neighbours nearer than this may share variation that the model takes for noise."""

    @property
    @abstractmethod
    def refinement(self) -> str:
        """What to tell a user whose data are finer than the model."""

    def apply(self, first: Array, second: Array, columns: Array, params: Params) -> Array:
        parts = np.array_split(first, min(1 + len(first) * len(second) // 2**22, len(first)))
        return np.concatenate([self.between(second, part, params).T @ columns for part in parts])

    def checked_covariance(self, X1: Any, X2: Any, params: Params) -> Array:
        first = self.inside("X1", X1)
        second = first if X2 is None else self.inside("X2", X2)
        require_memory(32.0 * len(first) * len(second), "A dense covariance", "Use fewer points.")
        if len(first) < len(second):
            return self.between(second, first, params).T
        return self.between(first, second, params)

    def local(self, points: Array, params: Params) -> dict[str, Array]:
        """The range, standard deviation and shape about each point."""
        raise ValueError(f"A {self.title} has no local parameters: see covariance_maps.")

    @property
    def holds_at_stations_only(self) -> bool:
        """Whether it was learned from them, so that another model should predict other places."""
        return False

    @property
    def noise_surface(self) -> "NoiseSurface | None":
        """If its standard deviation varies, how the noise's follows."""
        return None

    def without(self, data: Data, fold: int) -> "SpatialTerm":
        """As learned from the replicates of the other folds."""
        raise NotImplementedError

    def other_starts(self) -> list[Params]:
        """Values that are worth a look before an optimiser sets out from the usual ones."""
        return []

    def part(self, centre: Array) -> "SpatialTerm | None":
        """The same model on a smaller box about a point, if its parameters mean the same there."""
        return None

    def remarks(self, params: Params) -> list[str]:
        """What a reader of the report should know about these estimates."""
        return []

    def learned(self) -> dict[str, Any]:
        """What a fit's `params` holds that is too large for its summary."""
        return {}

    def posterior_details(self, samples: Params) -> dict[str, Any]:
        """What a fit's `details` gains from posterior draws of the free parameters."""
        return {}
