"""Stationary space-time covariances, defined by their spectral densities f(ω, τ).

C(h, u) = ∫∫ exp(iω·h + iτu) f dω dτ, in one or two dimensions of space. Grids have time first.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.checks import as_finite
from bayesmr.common.memory import require_memory
from bayesmr.common.ranges import Interval, Range
from bayesmr.common.types import Array
from bayesmr.spacetime import pictures
from bayesmr.spacetime.quadrature import FourierIntegral, Shape
from bayesmr.spectral.process import Process
from bayesmr.stationary import matern
from bayesmr.stationary.circulant import lag_distances

_SHARE = Interval(0.0, 1.0, "from 0 to 1")
_transform = lru_cache(8)(FourierIntegral)


@dataclass(frozen=True, repr=False)
class SpaceTime(Process):
    sigma: float = 1.0

    time_axes: ClassVar[int] = 1
    _picture = pictures.model

    def covariance(self, distance: Any, lag: Any, dim: int = 2) -> Array:
        """At distances in space and lags in time, which broadcast together."""
        distance, lag = np.abs(as_finite("distance", distance)), np.abs(as_finite("lag", lag))
        return self.sigma**2 * self._correlation(distance, lag, self._valid(dim))

    def density(self, frequency: Any, time_frequency: Any, dim: int = 2) -> Array:
        """At lengths of the angular frequency in space, and angular frequencies in time."""
        given = {"frequency": frequency, "time_frequency": time_frequency}
        logs = (np.log(np.maximum(np.abs(as_finite(*item)), 1e-300)) for item in given.items())
        total = _transform(self.shape, self._valid(dim)).log_total
        return self.sigma**2 * np.exp(self.shape.log_density(*logs) - total)

    def _valid(self, dim: int) -> int:
        if dim not in (1, 2):
            raise ValueError(f"A space-time model has 1 or 2 dimensions of space, got {dim!r}.")
        (space, time, _), exponent = self.shape.powers, self.shape.exponent
        if exponent <= (least := (dim / space + 1 / time) / 2):
            raise ValueError(
                f"exponent must exceed {least:g} in {dim} dimensions of space, or the variance is "
                f"infinite; got {exponent:g}."
            )
        return dim

    def _correlation(self, distance: Array, lag: Array, dim: int) -> Array:
        (distances, rows), (lags, columns) = (
            np.unique(v, return_inverse=True) for v in (distance, lag)
        )
        require_memory(24.0 * distances.size * lags.size, "The covariance at these distinct lags")
        table = _transform(self.shape, dim).correlation(distances, lags)
        return table[rows.reshape(distance.shape), columns.reshape(lag.shape)]

    def lag_table(self, shape: tuple[int, ...], spacing: Array) -> Array:
        dim = self._valid(len(shape) - 1)
        lags = spacing[0] * np.arange(shape[0]).reshape(-1, *[1] * dim)
        return self.covariance(lag_distances(shape[1:], spacing[1:]), lags, dim)

    def between(self, first: Array, second: Array) -> Array:
        lags = first[:, :1] - second[:, 0]
        return self.covariance(cdist(first[:, 1:], second[:, 1:]), lags, first.shape[1] - 1)

    def lengths(self, dim: int) -> Array:
        space, time = np.exp(-self.shape.corners())
        return np.array([time, *[space] * (dim - 1)])

    @property
    @abstractmethod
    def shape(self) -> Shape: ...


@dataclass(frozen=True, repr=False)
class SpaceTimeMatern(SpaceTime):
    """f ∝ (1 + w² + t² + separability · w²t²)^(−exponent), with the standard deviation `sigma`.

    Here w = space_scale |ω| and t = time_scale τ. With `separability` 1 it is a Matérn in space
    times one in time. With 0 it is one Matérn in both, of the smoothness exponent − (d + 1) / 2,
    which must be positive.

    Parameters
    ----------
    sigma : float
    space_scale, time_scale : float
        Longer ones give longer ranges.
    exponent : float
    separability : float
        From 0 to 1.

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> cube = bmr.spacetime.SpaceTimeMatern(sigma=3).simulate((64, 16, 16), random_seed=0)
    >>> round(float(cube.std()))
    3
    """

    space_scale: float = 1.0
    time_scale: float = 1.0
    exponent: float = 2.0
    separability: float = 0.0

    ranges: ClassVar[dict[str, Range]] = {"separability": _SHARE}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._valid(1)

    @property
    def shape(self) -> Shape:
        a, b = self.space_scale, self.time_scale
        rest = np.sqrt((1 - self.separability / 3) / 2)  # the constants add up to one
        weights, scales = (a * a, b * b, self.separability * (a * b) ** 2), (rest / a, rest / b)
        return Shape(weights, (*scales, 1 / (np.sqrt(3) * a * b)), (1.0, 1.0, 1.0), self.exponent)

    def _correlation(self, distance: Array, lag: Array, dim: int) -> Array:
        def unit(scaled: Array, dims: int) -> Array:
            nu = self.exponent - dims / 2
            return matern.correlation(scaled / np.sqrt(2 * nu), nu)

        r, t = distance / self.space_scale, lag / self.time_scale
        if self.separability == 1:
            return unit(r, dim) * unit(t, 1)
        if self.separability == 0:
            return unit(np.hypot(r, t), dim + 1)
        return super()._correlation(distance, lag, dim)


@dataclass(frozen=True, repr=False)
class GeneralSpaceTime(SpaceTime):
    """f ∝ (S + T + J)^(−exponent), which may be smoother in space than in time, or the reverse.

    Each term is weight × (offset² + x²)^power: S with x = |ω|, T with x = τ, and J with x = |ω|τ.
    It needs d / space_power + 1 / time_power < 2 exponent. `sigma` is the standard deviation.

    Parameters
    ----------
    sigma : float
    exponent : float
    space_weight, space_offset, space_power : float
        Of S.
    time_weight, time_offset, time_power : float
        Of T.
    joint_weight, joint_offset, joint_power : float
        Of J.

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> bmr.spacetime.GeneralSpaceTime(sigma=2).simulate((8, 4, 4), random_seed=0).shape
    (8, 4, 4)
    """

    exponent: float = 2.0
    space_weight: float = 1.0
    space_offset: float = 1.0
    space_power: float = 1.0
    time_weight: float = 1.0
    time_offset: float = 1.0
    time_power: float = 1.0
    joint_weight: float = 0.0
    joint_offset: float = 1.0
    joint_power: float = 1.0

    ranges: ClassVar[dict[str, Range]] = {"joint_weight": _SHARE}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._valid(1)

    @property
    def shape(self) -> Shape:
        return Shape(
            (self.space_weight, self.time_weight, self.joint_weight),
            (self.space_offset, self.time_offset, self.joint_offset),
            (self.space_power, self.time_power, self.joint_power),
            self.exponent,
        )
