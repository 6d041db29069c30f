"""Isotropic covariances C with their spectral densities f, where C(h) = ∫ exp(iω·h) f(ω) dω."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayesmr.common.checks import as_count, as_finite
from bayesmr.common.gridded import as_spacing
from bayesmr.common.memory import require_memory
from bayesmr.common.ranges import Interval, Range
from bayesmr.common.types import Array
from bayesmr.spectral import pictures
from bayesmr.spectral.process import Process
from bayesmr.stationary import matern
from bayesmr.stationary.circulant import lag_distances

_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, repr=False)
class Isotropic(Process):
    sigma: float = 1.0
    ls: float = 1.0

    _most_dims: ClassVar[float] = np.inf
    _picture = pictures.model

    def covariance(self, distance: Any) -> Array:
        """At distances of any shape."""
        return self.sigma**2 * self._correlation(np.abs(as_finite("distance", distance)) / self.ls)

    def density(self, frequency: Any, dim: int = 2) -> Array:
        """The spectral density in `dim` dimensions, at these lengths of the angular frequency."""
        scaled = np.abs(as_finite("frequency", frequency)) * self.ls
        self.require_dim(as_count("dim", dim))
        return self.sigma**2 * self.ls**dim * self._density(scaled, dim)

    def aliased_density(self, *frequencies: Any, spacing: Any = 1.0) -> Array:
        """The density of the field on a grid: the sum of `density` over each frequency's aliases.

        Give one vector of angular frequencies for each axis. The result has all their combinations.
        It is computed as a sum over lags, which converges much faster.
        """
        steps, reach = as_spacing(spacing, as_count("the number of axes", len(frequencies))), 1.0
        while abs(self._correlation(np.array(reach))) > _NEGLIGIBLE:
            reach *= 1.2
        shape = tuple(math.ceil(reach * self.ls / step) + 1 for step in steps)
        require_memory(40.0 * math.prod(shape), "The sum over lags", "Use density at this range.")
        total = self.lag_table(shape, steps)
        for omega, step, n in zip(frequencies, steps, shape, strict=True):
            lags = np.arange(n)
            waves = np.cos(np.outer(step * lags, as_finite("frequencies", omega)))
            total = np.tensordot(total, waves * np.where(lags, 2, 1)[:, None], (0, 0))
        return total * np.prod(steps / (2 * np.pi))

    def require_dim(self, dim: int) -> None:
        if dim > self._most_dims:
            raise ValueError(
                f"{self.heading} is a covariance in at most {self._most_dims} "
                f"dimension{'s' * (self._most_dims > 1)}, got {dim}."
            )

    def lag_table(self, shape: tuple[int, ...], spacing: Array) -> Array:
        self.require_dim(len(shape))
        return self.covariance(lag_distances(shape, spacing))

    def between(self, first: Array, second: Array) -> Array:
        self.require_dim(first.shape[1])
        return self.covariance(cdist(first, second))

    @abstractmethod
    def _correlation(self, r: Array) -> Array:
        """At distance / ls."""

    @abstractmethod
    def _density(self, w: Array, dim: int) -> Array:
        """Of the correlation with ls = 1."""


@dataclass(frozen=True, repr=False)
class Matern(Isotropic):
    """σ² times `bayesmr.matern`. Its density falls as (2ν / ls² + ω²)^(−ν − d/2).

    Parameters
    ----------
    sigma : float
        The standard deviation.
    ls, nu : float
        The length scale and the smoothness.

    Examples
    --------
    >>> bmr.spectral.Matern(sigma=2, ls=3, nu=0.5).covariance([0, 3]).round(3)
    array([4.   , 1.472])
    """

    nu: float = 0.5

    def _correlation(self, r: Array) -> Array:
        return matern.correlation(r, self.nu)

    def _density(self, w: Array, dim: int) -> Array:
        nu, half = self.nu, dim / 2
        log = special.gammaln(nu + half) - special.gammaln(nu) - half * np.log(2 * np.pi * nu)
        return np.exp(log - (nu + half) * np.log1p(w**2 / (2 * nu)))


@dataclass(frozen=True, repr=False)
class SquaredExponential(Isotropic):
    """σ² exp(−r² / 2), with r = distance / ls: the Matérn's limit for large ν.

    Parameters
    ----------
    sigma, ls : float
        The standard deviation and the length scale.

    Examples
    --------
    >>> bmr.spectral.SquaredExponential().covariance([0, 1]).round(3)
    array([1.   , 0.607])
    """

    def _correlation(self, r: Array) -> Array:
        return np.exp(-(r**2) / 2)

    def _density(self, w: Array, dim: int) -> Array:
        return np.exp(-(w**2) / 2) / (2 * np.pi) ** (dim / 2)


@dataclass(frozen=True, repr=False)
class Spherical(Isotropic):
    """σ² (1 − 3r/2 + r³/2) for r = distance / ls below 1, in up to three dimensions.

    Parameters
    ----------
    sigma, ls : float
        The standard deviation, and the distance at which the covariance ends.

    Examples
    --------
    >>> bmr.spectral.Spherical(ls=2).covariance([0, 1, 2])
    array([1.    , 0.3125, 0.    ])
    """

    _most_dims: ClassVar[float] = 3

    def _correlation(self, r: Array) -> Array:
        return np.maximum(1 - r, 0) ** 2 * (1 + r / 2)

    def _density(self, w: Array, dim: int) -> Array:
        """The Hankel transform over the support, by panels shorter than a wave."""
        nodes, weights = special.roots_legendre(12)
        panels, total = 1 + int(w.max(initial=0) / 4), np.zeros(w.shape)
        for panel in range(panels):
            r = (panel + (nodes + 1) / 2) / panels
            x = w[..., None] * r
            wave = np.cos(x) if dim == 1 else special.j0(x) if dim == 2 else np.sinc(x / np.pi)
            total += wave @ (weights * r ** (dim - 1) * self._correlation(r))
        return total / (2 * panels) / (np.pi, 2 * np.pi, 2 * np.pi**2)[dim - 1]


@dataclass(frozen=True, repr=False)
class Triangular(Isotropic):
    """σ² (1 − r) for r = distance / ls below 1. It is a covariance only on a line: use dim=1.

    Parameters
    ----------
    sigma, ls : float
        The standard deviation, and the distance at which the covariance ends.

    Examples
    --------
    >>> bmr.spectral.Triangular(ls=4).covariance([0, 1, 5])
    array([1.  , 0.75, 0.  ])
    """

    _most_dims: ClassVar[float] = 1

    def _correlation(self, r: Array) -> Array:
        return np.maximum(1 - r, 0)

    def _density(self, w: Array, dim: int) -> Array:
        return np.sinc(w / (2 * np.pi)) ** 2 / (2 * np.pi)


@dataclass(frozen=True, repr=False)
class PoweredExponential(Isotropic):
    """σ² exp(−r^power), with r = distance / ls and a power in (0, 2].

    Its `density` has no closed form, but `aliased_density` gives it on a grid.

    Parameters
    ----------
    sigma, ls : float
        The standard deviation and the length scale.
    power : float
        1 is the exponential, and 2 is smooth.

    Examples
    --------
    >>> bmr.spectral.PoweredExponential(power=1.5).covariance([0, 1]).round(3)
    array([1.   , 0.368])
    """

    power: float = 1.0

    ranges: ClassVar[dict[str, Range]] = {"power": Interval(1e-300, 2.0, "in (0, 2]")}

    def _correlation(self, r: Array) -> Array:
        return np.exp(-(r**self.power))

    def _density(self, w: Array, dim: int) -> Array:
        raise ValueError("The powered exponential has no closed-form density: see aliased_density.")


MODELS: dict[str, type[Isotropic]] = {
    "matern": Matern,
    "squared_exponential": SquaredExponential,
    "spherical": Spherical,
    "triangular": Triangular,
    "powered_exponential": PoweredExponential,
}
