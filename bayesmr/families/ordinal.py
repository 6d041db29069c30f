"""Ordered classes. A value is above a cut with the probability logistic(η − cut).

The first cut is 0, so the intercept takes its place. The parameters are the ``gaps`` to the next.
"""

import numpy as np
from scipy import special

from bayesmr.common.ranges import POSITIVE, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.family import NONE, Family, Slopes, normal_nodes
from bayesmr.model.parameters import Parameter, Prior, Shapes

MOST_CLASSES = 50
_SPAN = 6.0  # the prior's guess of the log odds from the first cut to the last
GRID = np.linspace(-25, 25, 2001)
"""About the cuts, to tabulate a mean."""


class Between:
    """The probability that a logistic variable about η lies between two cuts, by their numbers."""

    def __init__(self, cuts: Array, above: Array, eta: Array | float = 0.0) -> None:
        """``above`` counts the cuts below each value."""
        ends, self._index = np.concatenate([[-np.inf], cuts, [np.inf]]), above.astype(int)
        self._count, self._width = cuts.size, np.diff(ends)[self._index]
        self._lower, self._upper = ends[self._index] - eta, ends[self._index + 1] - eta

    def kernel(self) -> Array:
        return special.log_expit(self._upper) + special.log_expit(-self._lower)

    def constant(self) -> Array:
        return np.log(-np.expm1(-self._width))

    def slopes(self) -> Slopes:
        lower, upper = _logistic(self._lower), _logistic(self._upper)
        return lower[0] - special.expit(-self._upper), lower[1] + upper[1], -lower[2] - upper[2]

    def by_cut(self) -> Slopes:
        """`Family.by_parameter`, with a last axis of cuts."""
        lower, upper, wider = (
            _logistic(self._lower),
            _logistic(self._upper),
            1 / np.expm1(self._width),
        )
        is_lower, is_upper = (self._index[:, None] == np.arange(self._count) + k for k in (1, 0))
        own, slope, weight = (
            is_lower * of_lower[:, None] + is_upper * of_upper[:, None]
            for of_lower, of_upper in (
                (-lower[0] - wider, special.expit(-self._upper) + wider),
                (lower[1], upper[1]),
                (lower[2], upper[2]),
            )
        )
        return own, slope, weight


def _logistic(x: Array) -> Slopes:
    """With its first two derivatives."""
    p, q = special.expit(x), special.expit(-x)
    return p, p * q, p * q * (q - p)


def chances(cuts: Array, eta: Array) -> Array:
    """Of each class, along a new last axis."""
    return np.diff(special.expit(cuts - eta[..., None]), prepend=0.0, append=1.0)


class Ordinal(Family):
    """The classes are the whole numbers from ``least`` to ``most``."""

    name, odds = "ordinal", "the odds of a higher class of {}"
    discrete = link_has_parameters = True
    derives = ("cuts",)

    def __init__(self, data: Data) -> None:
        self.classes = data.outcomes or numbered(data.y)
        self.least = min(self.classes)
        self.most, self._values = max(self.classes), np.array(list(self.classes))

    @property
    def rules(self) -> dict[str, Rule]:
        return (
            {"gaps": Rule(POSITIVE, ((len(self.classes) - 2,),))} if len(self.classes) > 2 else {}
        )

    @property
    def identity(self) -> tuple[object, ...]:
        return self.name, self.classes

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        count = len(self.classes) - 2
        usual = _SPAN / (count + 2)
        prior = Prior("LogNormal", {"mu": float(np.log(usual)), "sigma": 1.0, "shape": (count,)})
        gaps = Parameter(
            "gaps", POSITIVE, np.full(count, usual), (1e-4, 100.0), prior, penalized=True
        )
        return [gaps] * len(self.rules)

    def derived(self, params: Params) -> dict[str, Array]:
        return {"cuts": self._cuts(params)} if self.rules else {}

    def constants(self, values: Params) -> dict[str, Array]:
        return super().constants(
            {n: v for n, v in values.items() if n != "cuts" or "gaps" not in values}
        )

    def _cuts(self, params: Params) -> Array:
        return np.append(0.0, np.cumsum(params.get("gaps", ())))

    def scale(self, data: Data) -> float:
        return 1.5

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {"is none of the classes": ~np.isin(y, self._values) & ~np.isnan(y)}

    def pulls(self, y: Array, size: Array) -> Array:
        return 1.0 * (y == self.most) - (y == self.least)

    def probabilities(self, params: Params, mean: Array, variance: Array) -> Array:
        nodes, weights = normal_nodes(mean, variance)
        return weights @ chances(self._cuts(params), nodes)

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return self.least + special.expit(eta[..., None] - self._cuts(params)).sum(axis=-1)

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        grid = GRID * (1 + (last := self._cuts(params)[-1]) / 50) + last / 2
        return np.interp(mean, self.mean(grid, size, params), grid, -np.inf, np.inf)

    def start(self, y: Array, size: Array) -> Array:
        return (y - self.least - 0.5) * _SPAN / len(self.classes)

    def _between(self, params: Params, y: Array, eta: Array | float = 0.0) -> Between:
        index = np.clip(np.nan_to_num(y - self.least), 0, len(self.classes) - 1)
        return Between(self._cuts(params), index, eta)

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return self._between(params, y, eta).kernel()

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        return self._between(params, y).constant()

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        return self._between(params, y, eta).slopes()

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        later = np.tri(len(self.classes) - 1, len(self.classes) - 2, -1)  # the cuts after each gap
        own, slope, weight = (part @ later for part in self._between(params, y, eta).by_cut())
        return {"gaps": (own, slope, weight)} if self.rules else {}

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        index = np.clip(np.nan_to_num(y - self.least), 0, len(self.classes) - 1).astype(int)
        return special.expit(np.append(self._cuts(params), np.inf)[index] - eta)

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return self.least + 1.0 * np.searchsorted(
            self._cuts(params), eta + rng.logistic(size=eta.shape)
        )

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        nodes, weights = normal_nodes(mean, variance)
        each, values = chances(self._cuts(params), nodes), self._values - self.least
        expected = (first := each @ values) @ weights
        spread = (first - expected[..., None]) ** 2 @ weights
        return self.least + expected, spread, (each @ values**2 - first**2).clip(0) @ weights


def numbered(y: Array) -> dict[float, str]:
    """The classes of values that are whole numbers in a row, each with its label."""
    found = np.unique(y[~np.isnan(y)])
    if np.any(found % 1) or found.size > MOST_CLASSES:
        raise ValueError(
            f"The family ordinal needs an ordered pandas category, or up to {MOST_CLASSES} whole "
            f"numbers. These are {found.size:,} numbers from {found[0]:g} to {found[-1]:g}."
        )
    if (gaps := np.flatnonzero(np.diff(found) > 1)).size:
        raise ValueError(
            f"The class {found[gaps[0]] + 1:g} is empty. Number the classes in a row, or make the "
            "column an ordered pandas category of those that occur."
        )
    if found.size < 2:
        raise ValueError(f"The family ordinal needs two classes, but every value is {found[0]:g}.")
    return {float(value): f"{value:.0f}" for value in found}
