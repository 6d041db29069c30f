"""The default field in time: its covariance in space, times a factor for each pair of times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import Rule
from bayesmr.common.types import Array, Params
from bayesmr.geometry.ordering import UNRELATED
from bayesmr.model.kernel import KernelTerm, Placed
from bayesmr.model.parameters import Parameter, Shapes
from bayesmr.terms.multiscale.covariance import MultiscaleField, rounded
from bayesmr.terms.multiscale.dynamics import Dynamics, PlacedInTime

_FAR = 10.0  # extents. For telling which levels the data resolve, one step counts as so many.
# A step counts as the distance that loses as much correlation, where that loss is this large. But
# the time in which the correlation falls to 1/e counts as no more than so many stations' spacings.
_SHORT_RANGE, _STATIONS_APART = 0.3, 5.0


class FieldInTime(MultiscaleField):
    """The last column of its inputs is the time. Without it, they stand for the first time."""

    dynamics: Dynamics

    @classmethod
    def of(cls, field: MultiscaleField, dynamics: Dynamics) -> "FieldInTime":
        return cls(field.frame, **field.record()).changed(dynamics=dynamics)

    def record(self) -> dict[str, Any]:
        return super().record() | {"dynamics": self.dynamics}

    def __repr__(self) -> str:
        return f"{super().__repr__()}, {self.dynamics.kind} in time"

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, self.dynamics

    @property
    def deviates(self) -> bool:
        """A field in time often has both shifts of the whole region and local ones."""
        return self.adaptive

    @lazy
    def rules(self) -> dict[str, Rule]:
        spatial = self.spatial_rules()
        vectors = {name: rule for name, rule in spatial.items() if name in self.minor}
        return (
            {n: r for n, r in spatial.items() if n not in vectors} | self.dynamics.rules | vectors
        )

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return super().parameters(given, scale) + self.dynamics.parameters

    def _steps(self, inputs: Array) -> Array:
        timed = inputs.shape[1] > self.dim
        return self.dynamics.steps(inputs[:, -1]) if timed else np.zeros(len(inputs))

    def resolving_places(self, inputs: Array) -> Array:
        """Only the values of one time resolve it."""
        return np.column_stack([self.units(inputs), _FAR * self._steps(inputs)])

    def variance(self, points: Array, params: Params) -> Array:
        steps = self._steps(points)
        return super().variance(points, params) * self.dynamics.between(steps, steps, params)

    def times_factor(self, matrix: Array, first: Array, second: Array, params: Params) -> Array:
        (left, rows), (right, columns) = (
            np.unique(self._steps(v), return_inverse=True) for v in (first, second)
        )
        return matrix * self.dynamics.between(left[:, None], right, params)[rows][:, columns]

    def covariances(self, inputs: Array, samples: Params) -> Array:
        return KernelTerm.covariances(self, inputs, samples)

    def _by_rho(self, inputs: Array, params: Params) -> Array:
        steps, index = np.unique(self._steps(inputs), return_inverse=True)
        slope = self.dynamics.slope(steps[:, None], steps, params)
        return self.in_space(inputs, inputs, params) * slope[index][:, index]

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        slopes = super().pullback(inputs, params, gradient)
        if self.dynamics.rules:
            slopes["rho"] = np.sum(gradient * self._by_rho(inputs, params))
        return slopes

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        total = super().changes(inputs, params, nearby, column)
        if self.dynamics.rules:
            steps = [other["rho"] - params["rho"] for other in nearby]
            total += np.outer(self._by_rho(inputs, params) @ column, steps)
        return total

    @property
    def dimension(self) -> int:
        return self.dim + (self.dynamics.kind != "iid")

    @property
    def follows_stations(self) -> bool:
        return self.dynamics.kind != "iid" and self.dynamics.spacing < np.inf

    def positions(self, inputs: Array, params: Params) -> Array:
        times = self._steps(inputs) * rounded(self._step_length(params))
        return np.column_stack([super().positions(inputs, params), times])

    def _step_length(self, params: Params) -> float:
        """A station that is visited again shares its finest levels with its own past, so that must
        count as close as the stations about it."""
        if not (loss := self.dynamics.loss(params)) < np.inf:
            return 2 * UNRELATED
        steps = max(_SHORT_RANGE / loss, 1.0)
        reach = self.distance_at(np.exp(-loss * steps), self.shares(params))
        return min(reach / steps, _STATIONS_APART * loss * self.dynamics.spacing)

    def placed(self, inputs: Array, multiplier: Array, lean: bool) -> Placed:
        return PlacedInTime(
            super().placed(inputs, multiplier, lean), self.dynamics, self._steps(inputs)
        )
