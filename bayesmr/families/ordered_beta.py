"""Proportions that may be exactly 0 or 1 (Kubinec, 2023).

Two cuts decide between 0, a value in between, and 1, as for ordered classes. A value in between is
a beta one with the same η.
"""

import numpy as np
from scipy import special

from bayesmr.common.errors import UndeterminedError
from bayesmr.common.ranges import POSITIVE, REAL, Rule
from bayesmr.common.types import Array, Params
from bayesmr.families.beta import Beta, outside
from bayesmr.families.ordinal import GRID, Between, chances
from bayesmr.model.data import Data
from bayesmr.model.family import NONE, Slopes
from bayesmr.model.parameters import Parameter, Shapes, lognormal_parameter, normal_parameter


def _cuts(params: Params) -> Array:
    return params["cut"] + np.array([0.0, params["gap"]])


def _between(params: Params, y: Array, eta: Array | float = 0.0) -> Between:
    return Between(_cuts(params), 1 * (y > 0) + (y >= 1), eta)


def _inside(y: Array) -> tuple[Array, Array]:
    """Which values are between the ends, and the values with a stand-in for the others."""
    inside = (y > 0) & (y < 1)
    return inside, np.where(inside, y, 0.5)


class OrderedBeta(Beta):
    name, link_has_parameters = "ordered_beta", True
    odds = "the odds that {} is above 0, that it is 1, and of its mean in between"

    def __init__(self, data: Data) -> None:
        if not _inside(data.y)[0].any() and not any(bad.any() for bad in outside(data.y).values()):
            raise UndeterminedError(
                f"Every value of {data.name} is 0 or 1. Use the family bernoulli."
            )

    @property
    def rules(self) -> dict[str, Rule]:
        return super().rules | {"cut": Rule(REAL), "gap": Rule(POSITIVE)}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        """The priors are wide, and keep a cut finite if no value is at its end."""
        cut, gap = (
            normal_parameter("cut", (), 3.0, True, -2.0),
            lognormal_parameter("gap", 4.0, 0.8),
        )
        return [*super().parameters(given, scale), cut, gap]

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return outside(y)

    def pulls(self, y: Array, size: Array) -> Array:
        return 1.0 * (y == 1) - (y == 0)

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        each = chances(_cuts(params), eta)
        return each[..., 1] * special.expit(eta) + each[..., 2]

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        return np.interp(mean, self.mean(GRID, size, params), GRID, -np.inf, np.inf)

    def start(self, y: Array, size: Array) -> Array:
        inside, values = _inside(y)
        return np.where(inside, super().start(values, size), np.where(y > 0, 3.0, -3.0))

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        inside, values = _inside(y)
        own = np.where(inside, super().kernel(params, values, size, eta), 0.0)
        return own + _between(params, y, eta).kernel()

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        inside, values = _inside(y)
        return inside * super().constant(params, values, size) + _between(params, y).constant()

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        inside, values = _inside(y)
        own, cuts = super().slopes(params, values, size, eta), _between(params, y, eta).slopes()
        return inside * own[0] + cuts[0], inside * own[1] + cuts[1], inside * own[2] + cuts[2]

    def added_curvature(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        inside, values = _inside(y)
        return inside * super().added_curvature(params, values, size, eta)

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        (inside, values), cuts = _inside(y), _between(params, y, eta).by_cut()
        own = super().by_parameter(params, values, size, eta)["dispersion"]
        return {
            "dispersion": (inside * own[0], inside * own[1], inside * own[2]),
            "cut": (cuts[0].sum(axis=1), cuts[1].sum(axis=1), cuts[2].sum(axis=1)),
            "gap": (cuts[0][:, 1], cuts[1][:, 1], cuts[2][:, 1]),
        }

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        each = chances(_cuts(params), eta)
        found = each[..., 0] + each[..., 1] * super().below(params, y, size, eta)
        return np.where(y >= 1, 1.0, found)

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        which = np.searchsorted(_cuts(params), eta + rng.logistic(size=eta.shape))
        return np.where(which == 1, super().draw(params, size, eta, rng), which / 2)

    def variance_at(self, params: Params, eta: Array) -> Array:
        each, square = chances(_cuts(params), eta), special.expit(eta) ** 2
        second = each[..., 1] * (super().variance_at(params, eta) + square) + each[..., 2]
        return (second - self.mean(eta, eta, params) ** 2).clip(0)
