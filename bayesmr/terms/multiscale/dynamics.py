"""How a field changes in time. Two times multiply its spatial covariance by a factor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmr.common.ranges import Interval, Rule
from bayesmr.common.types import Array, Params
from bayesmr.geometry.points import gaps
from bayesmr.model.kernel import Direction, Pairs, Placed
from bayesmr.model.parameters import Parameter, Prior

KINDS = ("iid", "ar1", "rw")
_POSITIVE = Interval(0.0, 1 - 1e-12, "from 0 to below 1")
_SIGNED = Interval(-1 + 1e-12, 1 - 1e-12, "between -1 and 1")
# A search begins where the correlation halves in each step, or at most so often in the data's span.
_HALVINGS = 20
_WALK_LOSS = 0.1  # as after five steps


class Dynamics(NamedTuple):
    """Time is counted in the data's typical ``step``, from their first time, the ``origin``.

    "ar1" has the correlation ``rho`` across one step. "rw" has the variance 1 at the origin, and
    gains 1 in each step away from it.
    """

    kind: str
    origin: float
    step: float
    spacing: float = np.inf  # between stations, in extents, if they are visited again
    even: bool = False  # whether the data are whole steps apart, so that rho may be negative
    span: float = 1.0  # the steps from the first time to the last

    @classmethod
    def over(cls, kind: str, times: Array, points: Array, label: str) -> "Dynamics":
        """Where stations are visited again, the step is the gap between visits to one of them."""
        if (distinct := np.unique(times)).size < 2:
            raise ValueError(f"{label} has only one time. Leave out time=, or give more times.")
        visits = np.diff(np.unique(np.column_stack([points, times]), axis=0), axis=0)
        again = visits[~visits[:, :-1].any(axis=1), -1]
        revisited = 2 * again.size >= len(visits)
        step = float(np.median(again if revisited else np.diff(distinct)))
        spacing = float(np.median(gaps(points))) if revisited else np.inf
        steps = (distinct - distinct[0]) / step
        even = bool(np.allclose(steps, steps.round(), 0, 1e-6))
        return cls(kind, float(distinct[0]), step, spacing, even, float(steps[-1]))

    @property
    def rules(self) -> dict[str, Rule]:
        return {"rho": Rule(_SIGNED if self.even else _POSITIVE)} if self.kind == "ar1" else {}

    @property
    def parameters(self) -> list[Parameter]:
        interval, lower = (_SIGNED, -1.0) if self.even else (_POSITIVE, 0.0)
        prior = Prior("Uniform", {"lower": lower, "upper": 1.0})
        start = np.array(0.5 ** min(_HALVINGS / self.span, 1.0))
        rho = Parameter("rho", interval, start, (lower + 1e-4, 1 - 1e-9), prior)
        return [rho] * len(self.rules)

    def steps(self, times: Array) -> Array:
        return ((times - self.origin) / self.step).round(7)

    def between(self, first: Array, second: Array, params: Params) -> Array:
        """What multiplies the covariance in space, for `steps` that broadcast together."""
        gap = np.abs(first - second)
        if self.kind == "rw":
            return 1 + (np.abs(first) + np.abs(second) - gap) / 2
        return _power(params["rho"], gap) if self.kind == "ar1" else 1.0 * (gap == 0)

    def slope(self, first: Array, second: Array, params: Params) -> Array:
        """The derivative of `between` in rho."""
        gap = np.abs(first - second)
        return gap * _power(params["rho"], np.where(gap > 0, gap - 1, 0.0))

    def loss(self, params: Params) -> float:
        """Minus the log of the correlation across a step, roughly."""
        if self.kind == "ar1":
            return float(-np.log(np.abs(params["rho"]).clip(1e-3, 1 - 1e-9)))
        return _WALK_LOSS if self.kind == "rw" else np.inf


class PlacedInTime(Placed):
    """A covariance in space, times the factor for each pair's times."""

    def __init__(self, spatial: Placed, dynamics: Dynamics, steps: Array) -> None:
        self._spatial, self._dynamics, self._steps = spatial, dynamics, steps

    def _ends(self, pairs: Pairs) -> tuple[Array, Array]:
        return self._steps.take(pairs.first), self._steps.take(pairs.second)

    def values(self, pairs: Pairs, params: Params) -> Array:
        return self._spatial.values(pairs, params) * self._dynamics.between(
            *self._ends(pairs), params
        )

    def pullback(self, pairs: Pairs, params: Params, gradient: Array) -> dict[str, Array]:
        factor = self._dynamics.between(*self._ends(pairs), params)
        slopes = self._spatial.pullback(pairs, params, gradient * factor)
        if self._dynamics.rules:
            slopes["rho"] = gradient @ self._by_rho(pairs, params)
        return slopes

    def _by_rho(self, pairs: Pairs, params: Params) -> Array:
        return self._spatial.values(pairs, params) * self._dynamics.slope(
            *self._ends(pairs), params
        )

    def directions(self, pairs: Pairs, params: Params, nearby: Sequence[Params]) -> list[Direction]:
        factor = self._dynamics.between(*self._ends(pairs), params)
        found = self._spatial.directions(pairs, params, nearby)
        found = [each._replace(values=each.values * factor) for each in found]
        if self._dynamics.rules:
            steps = np.array([[p["rho"] - params["rho"] for p in nearby]])
            found.append(Direction(self._by_rho(pairs, params), steps))
        return found


def _power(rho: Array, gap: Array) -> Array:
    """For a negative rho it is the real part, which is a covariance between whole steps too."""
    size = np.exp(gap * np.log(np.abs(rho).clip(1e-300)))
    return size if rho >= 0 else size * np.cos(np.pi * gap)
