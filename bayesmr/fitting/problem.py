"""What is to be estimated, and what every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.types import Array, Params
from bayesmr.fitting.data import Data
from bayesmr.gaussian.likelihood import Evaluation, LeaveOneOut, Likelihood
from bayesmr.gaussian.parameters import Parameter, require_known, scale_parameter
from bayesmr.gaussian.prediction import Scenario, evenly_spaced
from bayesmr.gaussian.structure import Shapes, Specification


class Problem:
    """A covariance, data, and the split of the parameters into fixed and free."""

    def __init__(
        self, specification: Specification, data: Data, prior_shapes: Shapes, engine: str
    ) -> None:
        structure, fixed, scored = specification[:3]
        self.specification, self.structure, self.data = specification, structure, data
        self.engine = engine
        self.y = data.y if scored is None else np.where(scored[:, None], data.y, np.nan)
        """The values that the likelihood sees."""
        self.fixed = structure._constants(fixed)
        require_known(structure._all_rules, prior_shapes)
        for name, shape in prior_shapes.items():
            structure._all_rules[name].check_shape(f"priors[{name!r}]", shape)
            if name in fixed:
                raise ValueError(f"{name} is in both fixed and priors: choose one.")
        given = {**{name: value.shape for name, value in self.fixed.items()}, **prior_shapes}
        self.free = self._free(given, 1.0)
        self.names = [parameter.name for parameter in self._parameters(given, 1.0)]
        if self.free:
            self._require_enough_values()
            self.free = self._free(given, data.scale())
        self.likelihood = Likelihood(data.family(structure, engine), data.design)

    def _parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        typical = 0.5 * scale / np.sqrt(np.median(1 / self.data.weights[self.data.present]))
        return [*self.structure._parameters(given, scale), scale_parameter("noise", typical, 0.7)]

    def _free(self, given: Shapes, scale: float) -> list[Parameter]:
        return [p for p in self._parameters(given, scale) if p.name not in self.fixed]

    def _require_enough_values(self) -> None:
        unknowns = self.data.design.width + sum(len(p.free_limits) for p in self.free)
        if self.data.count <= unknowns:
            raise ValueError(
                f"Too few points: y has {self.data.count} values, and the model has {unknowns} "
                "parameters and coefficients to estimate."
            )

    def complete(self, free: Params) -> dict[str, Array]:
        """All the parameters, in their usual order."""
        return {name: np.asarray({**self.fixed, **free}[name], float) for name in self.names}

    def reported(self, free: Params) -> dict[str, Array]:
        """All the parameters and what the structure derives from them."""
        params = self.complete(free)
        return {**params, **self.structure._derived(params)}

    def evaluate(self, free: Params) -> Evaluation:
        return self.likelihood.evaluate(self.complete(free), np.atleast_2d(self.y))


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
    approximation. Only with ``idata`` do predictions average over them.
    """

    free: dict[str, Array]
    samples: dict[str, Array]
    beta: Array
    loglik: float
    errors: LeaveOneOut  # at `free`
    table: pd.DataFrame
    problems: list[str] = field(default_factory=list)
    idata: Any = None
    checks: dict[str, Array] | None = None  # leave-one-out, averaged over the posterior
    resolution: Resolution | None = None

    def with_problem(self, problem: str) -> "Estimate":
        return replace(self, problems=[*self.problems, problem])


def sampled_params(
    problem: Problem, estimate: Estimate | None, count: int
) -> list[dict[str, Array]]:
    """Up to ``count`` evenly spaced samples, with the fixed parameters."""
    samples = estimate.samples if estimate is not None and estimate.free else {}
    total = max((len(values) for values in samples.values()), default=1)
    return [
        problem.complete({name: values[i] for name, values in samples.items()})
        for i in evenly_spaced(total, count)
    ]


def scenarios(problem: Problem, estimate: Estimate | None, count: int) -> list[Scenario]:
    """What a prediction averages over."""
    if estimate is not None and estimate.idata is None:
        return [Scenario(problem.complete(estimate.free), problem.data.y)]
    return [Scenario(params, problem.data.y) for params in sampled_params(problem, estimate, count)]


def row_labels(values: Params) -> list[str]:
    """One label for each number: ``sigma``, ``alpha[0]``."""
    return [
        name + (str(list(index)) if index else "")
        for name, value in values.items()
        for index in np.ndindex(np.shape(value))
    ]


def flatten(values: Params) -> Array:
    return np.concatenate([np.ravel(value) for value in values.values()])


def make_table(problem: Problem, free: Params, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each reported number and then for each coefficient."""
    reported, estimated = problem.reported(free), {p.name for p in problem.free}
    labels = row_labels(reported) + [f"beta[{name}]" for name in problem.data.design.names]
    learned = problem.specification.repeat is not None and not estimated
    given = "set by the estimator" if learned else "fixed"
    notes = [
        "" if name in estimated else given if name in problem.fixed else "derived"
        for name, value in reported.items()
        for _ in range(value.size)
    ]
    return pd.DataFrame({**columns, "note": notes + [""] * problem.data.design.width}, index=labels)
