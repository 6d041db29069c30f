"""How a field changes in time. Two times multiply its spatial covariance by a factor."""

from typing import NamedTuple

import numpy as np

from bayesmr.common.ranges import Interval, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.parameters import Parameter, Prior

KINDS = ("iid", "ar1", "rw")
_CORRELATIONS = Interval(0.0, 1 - 1e-12, "from 0 to below 1")


class Dynamics(NamedTuple):
    """Time is counted in the data's typical ``step``, from their first time, the ``origin``.

    "ar1" has the correlation ``rho`` across one step. "rw" has the variance 1 at the origin, and
    gains 1 in each step away from it.
    """

    kind: str
    origin: float
    step: float

    @classmethod
    def over(cls, kind: str, times: Array, points: Array, label: str) -> "Dynamics":
        """Where stations are visited again, the step is the gap between visits to one of them."""
        if (distinct := np.unique(times)).size < 2:
            raise ValueError(f"{label} has only one time. Leave out time=, or give more times.")
        parts = distinct // 10_000, distinct // 100 % 100, distinct % 100
        if all(
            np.all((low <= v) & (v <= high) & (v % 1 == 0))
            for v, low, high in zip(parts, (1800, 1, 1), (2200, 12, 31), strict=True)
        ):
            raise ValueError(
                f"The times of {label}, such as {distinct[0]:.0f}, look like dates. As numbers "
                "they would jump at the end of each month: write them like 2024-07-31."
            )
        visits = np.diff(np.unique(np.column_stack([points, times]), axis=0), axis=0)
        again = visits[~visits[:, :-1].any(axis=1), -1]
        gaps = again if 2 * again.size >= len(visits) else np.diff(distinct)
        return cls(kind, float(distinct[0]), float(np.median(gaps)))

    @property
    def rules(self) -> dict[str, Rule]:
        return {"rho": Rule(_CORRELATIONS)} if self.kind == "ar1" else {}

    @property
    def parameters(self) -> list[Parameter]:
        prior = Prior("Uniform", {"lower": 0.0, "upper": 1.0})
        rho = Parameter("rho", _CORRELATIONS, np.array(0.5), (1e-4, 1 - 1e-5), prior)
        return [rho] * len(self.rules)

    def steps(self, times: Array) -> Array:
        return ((times - self.origin) / self.step).round(7)

    def factor(self, first: Array, second: Array, params: Params) -> Array:
        """For times that broadcast together."""
        first, second = self.steps(first), self.steps(second)
        gap = np.abs(first - second)
        if self.kind == "rw":
            return 1 + (np.abs(first) + np.abs(second) - gap) / 2
        return params["rho"] ** gap if self.kind == "ar1" else 1.0 * (gap == 0)

    def by_rho(self, times: Array, params: Params) -> Array:
        """The derivative of the log of `factor` among some times."""
        return np.abs(np.subtract.outer(*[self.steps(times)] * 2)) / params["rho"]

    def chain(self, steps: Array, params: Params) -> tuple[Array, Array, Array]:
        """For ascending ``steps``: the precision's diagonal, the entries below it, and log|Q|."""
        gaps = np.diff(steps)
        if self.kind == "rw":
            diagonal = np.append(1 / gaps, 0) + np.append(0, 1 / gaps) + (steps == 0)
            return diagonal, -1 / gaps, -np.log(gaps).sum()
        rho = params["rho"] ** gaps if self.kind == "ar1" else np.zeros(gaps.size)
        odds = rho**2 / (1 - rho**2)
        return (
            1 + np.append(odds, 0) + np.append(0, odds),
            -rho / (1 - rho**2),
            -np.log1p(-(rho**2)).sum(),
        )

    def chain_by_rho(self, steps: Array, params: Params) -> tuple[Array, Array, Array]:
        """The derivatives of `chain`."""
        rho = params["rho"] ** (gaps := np.diff(steps))
        rate, rest = gaps * rho / params["rho"], 1 - rho**2
        odds = 2 * rho * rate / rest**2
        return np.append(odds, 0) + np.append(0, odds), -(1 + rho**2) * rate / rest**2, odds @ rest
