"""What is known of a parameter before there are data: its range, its start and its prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesmr.common.ranges import POSITIVE, REAL, Range, Simplex
from bayesmr.common.types import Array, Params

Shapes = Mapping[str, tuple[int, ...]]


class Prior(NamedTuple):
    """A PyMC distribution by name, for the layers that do not import PyMC.

    An argument that is text names another parameter.
    """

    distribution: str
    arguments: Mapping[str, Any]
    has_mean: bool = True  # if not, a likelihood that levels off leaves the posterior none

    @property
    def parent(self) -> str | None:
        return next((v for v in self.arguments.values() if isinstance(v, str)), None)


class GivenPrior(NamedTuple):
    """A user's prior. One that was loaded has only a ``record``, and that only if it is simple."""

    shape: tuple[int, ...]
    description: str
    record: Mapping[str, Any] | None
    variable: Any = None


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter to estimate. Maximum likelihood keeps each value within ``limits``."""

    name: str
    range: Range
    start: Array
    limits: tuple[float, float]
    prior: Prior
    dim: str | None = None
    penalized: bool = False  # whether maximum likelihood keeps the prior, as a penalty

    @property
    def free_limits(self) -> Array:
        """The limits in free coordinates, (free size, 2). A simplex's limits are on its ratios."""
        bounded = POSITIVE if isinstance(self.range, Simplex) else self.range
        size = self.range.to_free(self.start.ravel()).size
        return np.tile(bounded.to_free(np.array(self.limits)), (size, 1))


def scale_parameter(name: str, typical: float, start: float, penalized: bool = False) -> Parameter:
    """A standard deviation, with the penalised-complexity prior whose mean is ``typical``."""
    limits = (1e-4 * typical, 1e3 * typical)
    prior = Prior("Exponential", {"lam": 1 / typical})
    return Parameter(name, POSITIVE, np.array(start * typical), limits, prior, penalized=penalized)


def normal_parameter(
    name: str, shape: tuple[int, ...], sd: float, penalized: bool = False, mean: float = 0.0
) -> Parameter:
    prior = Prior("Normal", {"mu": mean, "sigma": sd, "shape": shape})
    limits = (mean - 10 * sd, mean + 10 * sd)
    return Parameter(name, REAL, np.full(shape, mean), limits, prior, penalized=penalized)


def lognormal_parameter(name: str, median: float, sd: float) -> Parameter:
    """It is penalised."""
    prior = Prior("LogNormal", {"mu": float(np.log(median)), "sigma": sd})
    limits = (median * np.exp(-10 * sd), median * np.exp(10 * sd))
    return Parameter(name, POSITIVE, np.array(float(median)), limits, prior, penalized=True)


def row_labels(values: Params) -> list[str]:
    """One label for each number: ``sigma``, ``alpha[0]``."""
    return [
        name + (str(list(index)) if index else "")
        for name, value in values.items()
        for index in np.ndindex(np.shape(value))
    ]


def flatten(values: Params) -> Array:
    return np.concatenate([np.empty(0), *map(np.ravel, values.values())])


def stacked(params: Params, count: int) -> dict[str, Array]:
    """With a first axis that repeats each value."""
    return {name: np.repeat(np.asarray(v)[None], count, axis=0) for name, v in params.items()}


def unstacked(samples: Params) -> list[dict[str, Array]]:
    """From arrays whose first axis runs over some values of the parameters, to each value."""
    return [dict(zip(samples, row, strict=True)) for row in zip(*samples.values(), strict=True)]


def added(*gradients: Mapping[str, Array]) -> dict[str, Array]:
    total: dict[str, Array] = {}
    for gradient in gradients:
        total |= {name: total.get(name, 0.0) + slope for name, slope in gradient.items()}
    return total
