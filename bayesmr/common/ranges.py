"""The values and shapes that a parameter may take."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from bayesmr.common.checks import as_floats, require_all
from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array, Params


class Range:
    """A set of values, with a smooth map onto it from unconstrained, free coordinates."""

    description = "finite"

    def contains(self, value: Array) -> Array:
        return np.isfinite(value)

    def check(self, name: str, value: Array) -> None:
        require_all(name, value, self.contains(value), self.description)

    def to_free(self, value: Array) -> Array:
        return value

    def from_free(self, free: Array) -> Array:
        return free

    def _slope(self, value: Array) -> Array:
        return np.ones(value.shape)

    def jacobian(self, value: Array) -> Array:
        """d value / d free, for flat vectors."""
        return np.diag(self._slope(value))

    def log_volume(self, values: Array) -> Array:
        """The log of the determinant of `jacobian`, for each row."""
        return np.log(self._slope(values)).sum(axis=-1)


class _Positive(Range):
    description = "positive and finite"

    def contains(self, value: Array) -> Array:
        return np.isfinite(value) & (value > 0)

    def to_free(self, value: Array) -> Array:
        return np.log(value)

    def from_free(self, free: Array) -> Array:
        return np.exp(free)

    def _slope(self, value: Array) -> Array:
        return value


class _PositiveOrInfinite(_Positive):
    description = "positive (infinity is allowed)"

    def contains(self, value: Array) -> Array:
        return value > 0


class _NonNegative(_Positive):
    description = "non-negative and finite"

    def contains(self, value: Array) -> Array:
        return np.isfinite(value) & (value >= 0)


class Simplex(_NonNegative):
    """Only constants are held to their sum: any non-negative weights define a Gaussian.

    Its volume is the product of all the weights, so the `log_volume` that it inherits is right.
    """

    def check(self, name: str, value: Array) -> None:
        super().check(name, value)
        if abs(value.sum() - 1) > 1e-6:
            raise ValueError(f"{name} must sum to 1, but {value.tolist()} sums to {value.sum():g}.")

    def to_free(self, value: Array) -> Array:
        return np.log(value[1:] / value[0])

    def from_free(self, free: Array) -> Array:
        return softmax(np.insert(free, 0, 0.0, axis=-1), axis=-1)

    def jacobian(self, value: Array) -> Array:
        return (np.diag(value) - np.outer(value, value))[:, 1:]


class Above(Range):
    def __init__(self, lower: float) -> None:
        self._lower, self.description = lower, f"at least {lower:g}"

    def contains(self, value: Array) -> Array:
        return (value >= self._lower) & (value < np.inf)

    def to_free(self, value: Array) -> Array:
        return np.log(value - self._lower)

    def from_free(self, free: Array) -> Array:
        return self._lower + np.exp(free)

    def _slope(self, value: Array) -> Array:
        return value - self._lower


class Interval(Range):
    def __init__(self, lower: float, upper: float, description: str) -> None:
        self._lower, self._upper, self.description = lower, upper, description

    def contains(self, value: Array) -> Array:
        return (value >= self._lower) & (value <= self._upper)

    def to_free(self, value: Array) -> Array:
        return logit((value - self._lower) / (self._upper - self._lower))

    def from_free(self, free: Array) -> Array:
        return self._lower + (self._upper - self._lower) * expit(free)

    def _slope(self, value: Array) -> Array:
        return (value - self._lower) * (self._upper - value) / (self._upper - self._lower)


REAL, POSITIVE, NON_NEGATIVE, SIMPLEX = Range(), _Positive(), _NonNegative(), Simplex()
POSITIVE_OR_INFINITE = _PositiveOrInfinite()


class Rule(NamedTuple):
    """The values and the shapes that a parameter may have."""

    range: Range
    shapes: tuple[tuple[int, ...], ...] = ((),)

    def check_shape(self, name: str, shape: tuple[int | None, ...]) -> None:
        """A length of None is not known yet, and passes."""
        for allowed in self.shapes:
            if len(allowed) == len(shape) and all(
                length in (None, wanted) for length, wanted in zip(shape, allowed, strict=True)
            ):
                return
        expected = " or ".join(f"of shape {s}" if s else "a scalar" for s in self.shapes)
        raise ValueError(f"{name} must be {expected}, got shape {shape}.")


def require_known(rules: Mapping[str, Rule], names: Any) -> None:
    for name in names:
        if name not in rules:
            raise ValueError(f"Unknown parameter {name!r}: this model has {', '.join(rules)}.")


def check_constants(rules: Mapping[str, Rule], values: Mapping[str, Any]) -> dict[str, Array]:
    """Values that a user gave, as arrays. A bad one is bad input, and raises."""
    require_known(rules, values)
    checked = {name: as_floats(name, value) for name, value in values.items()}
    for name, value in checked.items():
        rules[name].check_shape(name, value.shape)
        rules[name].range.check(name, value)
    return checked


def check_proposal(rules: Mapping[str, Rule], params: Params) -> None:
    """Values that a sampler or an optimiser proposed. One out of range is a `ParameterError`."""
    for name, value in params.items():
        rules[name].check_shape(name, value.shape)
        if not rules[name].range.contains(value).all():
            raise ParameterError(f"{name} must be {rules[name].range.description}, got {value}.")
