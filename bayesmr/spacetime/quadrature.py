"""The covariance of the space-time class, by numerical Fourier transforms.

Each frequency runs along a ray in the complex plane, on which the oscillating kernel decays. The
trapezoid rule in its logarithm then converges geometrically, with the same nodes for every lag.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array

_DIGITS = 21.0  # natural ones: the error is about exp(−21)
_LEAST_DECAY, _KNOT_STEP, _MOST_DIRECT = 0.1, 0.05, 300


class Shape(NamedTuple):
    """The density's base is Σ weights × (scales² + x²)^powers, for x = ω, τ and ωτ in turn."""

    weights: tuple[float, ...]
    scales: tuple[float, ...]
    powers: tuple[float, ...]
    exponent: float

    def log_density(self, log_omega: Array, log_tau: Array) -> Array:
        """Up to a constant. The logs may be complex."""
        logs, terms = (log_omega, log_tau, log_omega + log_tau), []
        for weight, scale, power, x in zip(*self[:3], logs, strict=True):
            if weight:
                shift = np.maximum(x.real, np.log(scale))
                base = np.exp(2 * (np.log(scale) - shift)) + np.exp(2 * (x - shift))
                terms.append(np.log(weight) + power * (2 * shift + np.log(base)))
        top = np.maximum.reduce([term.real for term in np.broadcast_arrays(*terms)])
        return -self.exponent * (top + np.log(sum(np.exp(term - top) for term in terms)))

    def decays(self, dim: int) -> tuple[float, float]:
        """The least powers at which the mass beyond ω, and beyond τ, falls."""
        (space, time, _), nu = self.powers, self.exponent
        return 2 * space * nu - space / time - dim, 2 * time * nu - dim * time / space - 1

    def corners(self) -> Array:
        """The logs of the frequencies ω and τ at which the base has about doubled."""
        floor = np.dot(self.weights, np.power(self.scales, 2 * np.array(self.powers)))
        return np.log(floor / np.array(self.weights[:2])) / (2 * np.array(self.powers[:2]))


class FourierIntegral:
    """``log_total`` is the log of the density's integral."""

    def __init__(self, shape: Shape, dim: int) -> None:
        if min(decays := shape.decays(dim)) < _LEAST_DECAY:
            raise ParameterError(
                "These parameters are so near the edge of the valid set that the covariance cannot "
                "be computed. Use a larger exponent."
            )
        angle, self._dim = np.pi / 8 / max(1.0, *shape.powers, shape.exponent / 6), dim
        step = 2 * np.pi * angle / _DIGITS
        omega, tau = (
            corner + np.arange(-_DIGITS - 5, 3 + _DIGITS / decay, step) + 1j * angle
            for corner, decay in zip(shape.corners(), decays, strict=True)
        )
        self._omega, self._tau, rows = omega, np.append(tau, tau.conj()), omega[:, None]
        logs = shape.log_density(rows, self._tau) + dim * rows + self._tau
        self._mass = np.exp(logs - (top := logs.real.max()))
        total = self._mass.sum().real
        self._mass /= total
        self.log_total = top + np.log(total * step**2 * (2.0 if dim == 1 else 2 * np.pi))

    def correlation(self, distances: Array, lags: Array) -> Array:
        """For two ascending vectors of distinct values, (distances, lags)."""
        by_lag = _tabulated(lambda t: self._waves(t, self._tau, 1) @ self._mass.T, lags)
        return _tabulated(
            lambda r: (self._waves(r, self._omega, self._dim) @ by_lag.T).real, distances
        )

    @staticmethod
    def _waves(lags: Array, logs: Array, dim: int) -> Array:
        """The decaying continuation of the cosine, or of J₀."""
        x = lags[:, None] * np.exp(np.minimum(logs.real, 600) + 1j * np.abs(logs.imag))
        alive, waves = (x.imag < 40) & (x != 0), (x == 0).astype(complex)
        waves[alive] = np.exp(1j * x[alive]) if dim == 1 else special.hankel1(0, x[alive])
        return np.where(logs.imag > 0, waves, waves.conj())


def _tabulated(function: Callable[[Array], Array], at: Array) -> Array:
    """Many values come from a spline in their logarithm."""
    if at.size <= _MOST_DIRECT:
        return function(at)
    zeros = int(at[0] == 0)
    logs = np.log(at[zeros:])
    knots = np.arange(logs[0] - 3 * _KNOT_STEP, logs[-1] + 4 * _KNOT_STEP, _KNOT_STEP)
    spline = interpolate.make_interp_spline(knots, function(np.exp(knots)), 5)
    return np.concatenate([function(at[:zeros]), spline(logs)])
