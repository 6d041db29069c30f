"""What every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.compat import Trace
from bayesmr.common.types import Array, Params
from bayesmr.geometry.points import evenly_spaced
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.checks import LeaveOneOut
from bayesmr.model.parameters import row_labels, unstacked
from bayesmr.model.prediction import Scenario

CHAIN_CHECKS = ("r_hat", "ess_bulk", "ess_tail")


class Resolution(NamedTuple):
    """The correlation of neighbours' errors, what the model expects, and the verdict.

    The first two are NaN if the model tells every pair of locations apart.
    """

    observed: float
    expected: float
    pvalue: float
    too_coarse: bool


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's answer.

    ``samples`` are the free parameters' posterior draws, or draws from the estimator's normal
    approximation. Predictions average over any ``nodes``, or else over a posterior's samples.
    """

    free: dict[str, Array]
    samples: dict[str, Array]
    beta: Array
    loglik: float
    errors: LeaveOneOut  # at `free`
    table: pd.DataFrame
    problems: list[str] = field(default_factory=list)
    trace: Trace | None = None
    checks: dict[str, Array] | None = None  # leave-one-out, averaged over the posterior
    resolution: Resolution | None = None
    nodes: dict[str, Array] | None = None  # a few balanced draws, for predictions to use instead

    def with_problem(self, text: str) -> "Estimate":
        return replace(self, problems=[*self.problems, text])


def sampled_params(
    model: AdditiveModel, estimate: Estimate | None, count: int
) -> list[dict[str, Array]]:
    """Up to ``count`` evenly spaced samples, with the fixed parameters."""
    samples = estimate.samples if estimate is not None and estimate.free else {}
    total = max((len(values) for values in samples.values()), default=1)
    return [
        model.complete({name: values[i] for name, values in samples.items()})
        for i in evenly_spaced(total, count)
    ]


def reported_samples(model: AdditiveModel, samples: Params) -> Array:
    """Every reported number at each sample of the free parameters, as rows."""
    each = model.reported_each(samples)
    count = max(map(len, each.values()), default=1)
    found = np.hstack([np.empty((count, 0)), *(v.reshape(count, -1) for v in each.values())])
    for j, label in enumerate(row_labels({name: v[0] for name, v in each.items()})):
        if label.rpartition("_")[2] == "angle":  # it repeats every 180°, so keep its draws together
            middle = np.degrees(np.angle(np.exp(2j * np.radians(found[:, j])).mean())) / 2
            found[:, j] = middle + (found[:, j] - middle + 90) % 180 - 90
    return found


def scenarios(model: AdditiveModel, estimate: Estimate | None, count: int) -> list[Scenario]:
    """What a prediction averages over."""
    if estimate is not None and estimate.nodes:
        free = unstacked(estimate.nodes)[:count]
        return [Scenario(model.complete(values), model.data.y) for values in free]
    if estimate is not None and estimate.trace is None:
        return [Scenario(model.complete(estimate.free), model.data.y)]
    return [Scenario(params, model.data.y) for params in sampled_params(model, estimate, count)]


def make_table(model: AdditiveModel, free: Params, columns: Mapping[str, Any]) -> pd.DataFrame:
    """From columns over the reported numbers and then the coefficients."""
    reported, estimated = model.reported(free), {p.name for p in model.free}
    labels = row_labels(reported) + [f"beta[{name}]" for name in model.data.design.names]
    learned = model.learning.happened and not estimated
    given = "set by the estimator" if learned else "fixed"
    notes = [
        "" if name in estimated else given if name in model.fixed else "derived"
        for name, value in reported.items()
        for _ in range(value.size)
    ]
    table = pd.DataFrame({**columns, "note": notes + [""] * model.data.design.width}, index=labels)
    return table if model.data.beta_last else coefficients_first(table)


def coefficients_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.argsort(~table.index.str.startswith("beta["), kind="stable")]


def posterior_table(
    model: AdditiveModel, free: Params, draws: Array, more: Mapping[str, Any]
) -> pd.DataFrame:
    """From draws of the reported numbers and the coefficients, as rows."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    sd = draws.std(axis=0, ddof=1) * (np.ptp(draws, axis=0) > 0)
    columns = {"estimate": draws.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
    return make_table(model, free, {**columns, **more})
