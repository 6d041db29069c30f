"""Monotone maps from the data's own units to the scale on which a model is normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from bayesmr.common.types import Array

_NODES, _AT_ONCE = 32, 2000  # so many values at all the nodes stay in the cache
_SHIFT = (
    0.05  # of the mean, at most, so that a zero is a small value and not an infinitely small one
)
_SLIGHT = 0.1  # of the largest value: a negative one within this is a small one with an error
_PILED = 0.1  # if this share of the values equal the least, it is a limit such as zero is


class Transform:
    """The identity."""

    def forward(self, y: Array) -> Array:
        return y

    def inverse(self, z: Array) -> Array:
        return z

    def log_slope(self, y: Array) -> Array:
        """The log of the derivative of `forward`."""
        return np.zeros(np.shape(y))

    def by_parameter(self, y: Array) -> dict[str, tuple[Array, Array]]:
        """The derivatives of `forward` and of `log_slope` in each of its parameters."""
        return {}

    def expected(self, mean: Array, variance: Array) -> Array:
        """The mean in the data's units of a value that is normal on the model's scale."""
        return mean

    def moments(self, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        """A new value's mean, the variance of its expectation, and what its noise adds to that."""
        return mean, variance, noise

    def stacked(self, each: Sequence["Transform"], ndim: int) -> "Transform":
        """One transform for arrays of ``ndim`` dimensions whose first runs over these."""
        return self


IDENTITY = Transform()


@dataclass(frozen=True, eq=False)
class Power(Transform):
    """Box and Cox's transform of values that are positive or nearly so, or else Yeo and Johnson's.

    It passes through ``centre`` with the slope 1, so the model's scale has the data's units there,
    and ``power`` 1 changes nothing. Beyond ``low`` and ``high`` it goes on as a straight line, so
    that every power has finite means. ``power`` may be an array.
    """

    centre: float
    scale: float
    low: float  # −∞ if it ends at the floor instead
    high: float
    ties: Sequence[Sequence[float]] = ()  # an extreme value that repeats, and the end of its span
    floor: float = 0.0  # where Box and Cox's ends, or −∞ if it goes on below ``low``
    power: Array | float = 1.0

    @classmethod
    def suiting(cls, y: Array) -> "Power":
        y = np.sort(y[~np.isnan(y)])
        if y[0] < 0 and max(_PILED * y.size, 4) < np.sum(y == 0):
            # Beside a mass of zeros, a slightly negative value can lie within their shift.
            plain = cls.suiting(y.clip(0))
            if -y[0] < (plain.scale - plain.centre) / 2:
                return replace(plain, floor=float(y[0]))
        ties = []
        for ordered in y, y[::-1]:
            if 1 < (count := np.sum(ordered == ordered[0])) < y.size:
                rest = ordered[count:]
                ties.append((float(ordered[0]), float(rest[min(count, rest.size // 2)])))
        floor = float(y[0]) if max(_PILED * y.size, 4) < np.sum(y == y[0]) < y.size else 0.0
        if y[0] < floor and (y[y.size // 2] <= 0 or -y[0] > _SLIGHT * y[-1]):
            return cls(float(np.median(y)), _bend(y), float(y[0]), float(y[-1]), ties)
        # The values at the floor or below it must not become outliers. So they get as much room as
        # the same number of values above it.
        room = float(y[min(2 * int(np.sum(y <= floor)), y.size) - 1] - floor)
        if y[0] < floor:
            low = max(-float(y[0]), room)
            typical = float(np.exp(np.log(y.clip(low)).mean()))
            return cls(typical, typical, low, float(y[-1]), ties, -np.inf)
        above = y - floor
        shift = min(_SHIFT * above.mean(), room) * (above[0] == 0) if above.any() else 1.0
        typical = float(np.exp(np.log(above + shift).mean()))
        return cls(float(floor + typical - shift), typical, -np.inf, float(y[-1]), ties, floor)

    @property
    def signed(self) -> bool:
        """Whether it is Yeo and Johnson's."""
        return self.low > -np.inf and self.floor > -np.inf

    @property
    def floor_is_measured(self) -> bool:
        """Whether several values lie at the floor, which shows it to be a true limit."""
        return any(value <= max(self.floor, 0) for value, _ in self.ties)

    def at(self, power: Array) -> "Power":
        return replace(self, power=power)

    def _log(self, y: Any) -> tuple[Array, Array]:
        """A signed logarithm of the nearest value within the ends, and the distance beyond it."""
        inside = np.clip(y, self.low, self.high)
        if self.signed:
            x = (inside - self.centre) / self.scale
            return np.sign(x) * np.log1p(np.abs(x)), y - inside
        shifted = np.where(y < self.floor, 0.0, inside + (self.scale - self.centre))
        with np.errstate(divide="ignore"):
            return np.log(shifted / self.scale), y - inside

    def _exponent(self, side: Array) -> Array:
        exponent = np.where(side < 0, self.power - 2, self.power) if self.signed else self.power
        return np.where(exponent == 0, 1e-100, exponent)  # the limit is the logarithm

    def forward(self, y: Any) -> Array:
        """An impossible value becomes −∞."""
        log, beyond = self._log(y)
        exponent, line = self._exponent(log), beyond * np.exp(self._log_tangent(y))
        z = self.centre + self.scale * np.expm1(exponent * log) / exponent + line
        return np.where(np.isneginf(log), -np.inf, z)

    def inverse(self, z: Array) -> Array:
        ends = [(self.high, np.maximum), *[(self.low, np.minimum)] * (self.low > -np.inf)]
        line = np.zeros(())
        for end, side in ends:
            if np.any(beyond := side(z - self.forward(end), 0.0)):
                z, line = z - beyond, line + beyond * np.exp(-self._log_tangent(end))
        exponent = self._exponent(x := (z - self.centre) / self.scale)
        with np.errstate(divide="ignore", over="ignore"):
            log = np.log1p(np.maximum(exponent * x, -1.0)) / exponent
            if self.signed:
                y = self.centre + self.scale * np.sign(log) * np.expm1(np.abs(log))
            else:
                y = np.maximum(self.scale * np.exp(log) - (self.scale - self.centre), self.floor)
        return np.clip(y, self.low, self.high) + line

    def _log_tangent(self, y: Any) -> Array:
        log = self._log(y)[0]
        return (self.power - 1) * np.where(np.isneginf(log), 0.0, log)

    def log_slope(self, y: Array) -> Array:
        """Many equal values at an end, such as dry days, take the mean slope over their span.

        They stand for a range of values, and their density would otherwise grow without limit as
        the transform steepened there.
        """
        found = self._log_tangent(y)
        for value, end in self.ties:
            chord = (self.forward(end) - self.forward(value)) / (end - value)
            found = np.where(y == value, np.log(chord), found)
        return found

    def _by_power(self, y: Any) -> Array:
        log, beyond = self._log(y)
        curve = self.scale * log * special.hyp1f1(2, 3, self._exponent(log) * log) / 2
        return log * (curve + beyond * np.exp(self._log_tangent(y)))

    def by_parameter(self, y: Array) -> dict[str, tuple[Array, Array]]:
        return {"power": self.by_power(y)}

    def by_power(self, y: Array) -> tuple[Array, Array]:
        """The derivatives of `forward` and of `log_slope` in the power."""
        found = self._log(y)[0]
        for value, end in self.ties:
            rise = self.forward(end) - self.forward(value)
            found = np.where(
                y == value, (self._by_power(end) - self._by_power(value)) / rise, found
            )
        return self._by_power(y), found

    def expected(self, mean: Array, variance: Array) -> Array:
        sd, (nodes, weights) = np.sqrt(variance), _hermite(_NODES // 2)
        parts = (w * self.inverse(mean + x * sd) for x, w in zip(nodes, weights[0], strict=True))
        return sum(parts, np.zeros(()))

    def moments(self, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        """By Mehler's formula, averaging over the noise damps each Hermite component."""
        if np.size(mean) > _AT_ONCE and np.ndim(self.power) == 0:
            flat = np.reshape(np.broadcast_arrays(mean, variance, noise), (3, -1))
            parts = np.array_split(flat, -(-flat.shape[1] // _AT_ONCE), axis=1)
            first, kept, added = np.hstack([self.moments(*part) for part in parts]).reshape(
                3, *np.broadcast(mean, variance, noise).shape
            )
            return first, kept, added
        total, (nodes, weights) = variance + noise, _hermite(_NODES)
        values = self.inverse(mean + np.multiply.outer(nodes, np.sqrt(total)))
        first, *rest = np.tensordot(weights, values, 1)
        share, kept = variance / np.maximum(total, np.finfo(float).tiny), np.zeros(())
        for component in rest[::-1]:
            kept = share * (kept + component**2)
        return first, kept, np.maximum(np.sum(np.square(rest), axis=0) - kept, 0.0)

    def stacked(self, each: Sequence[Transform], ndim: int) -> Transform:
        powers = [t.power for t in each if isinstance(t, Power)]
        return self.at(np.array(powers).reshape((-1, *[1] * (ndim - 1))))


def _bend(y: Array) -> float:
    """How far from the median Yeo and Johnson's curve bends.

    The standard deviation of skewed values would leave most of them on the straight part. Only an
    extreme power could then fit them, and its inverse would give the long tail far too much weight.
    """
    low, middle, high = np.quantile(y, [0.1, 0.5, 0.9])
    return float(min(y.std(), 1.5 * min(middle - low, high - middle)) or y.std()) or 1.0


@cache
def _hermite(count: int) -> tuple[Array, Array]:
    """Gauss's nodes for a standard normal, and the weights of each orthonormal polynomial."""
    nodes, weights = hermite_e.hermegauss(count)
    norms = np.sqrt([float(factorial(k)) for k in range(count)])
    return nodes, (hermite_e.hermevander(nodes, count - 1) / norms).T * weights / weights.sum()
