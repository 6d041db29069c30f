"""Everything about a fit but its data, so that it can be run again on other values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesmr.common.errors import ResolutionWarning, warn
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Params
from bayesmr.fitting import gcv, maximum_likelihood
from bayesmr.fitting.data import Data
from bayesmr.fitting.problem import Estimate, Problem
from bayesmr.fitting.resolution import check_resolution
from bayesmr.gaussian.structure import Covariance, Request, Specification, Structure


class Member(NamedTuple):
    """One of several plausible covariances."""

    covariance: Covariance
    params: Params


@dataclass(frozen=True, eq=False)
class Recipe:
    structure: Structure
    method: str
    fixed: Mapping[str, Any]
    priors: Mapping[str, Any]
    options: Mapping[str, Any]
    engine: str
    draws: int
    chains: int
    workers: Workers
    announce: bool = True

    def run(self, data: Data, rng: np.random.Generator) -> tuple[Problem, Estimate | None]:
        """EM needs no likelihood, which can cost more than EM itself, so that is left for later."""
        problem = self.problem(data, rng)
        return problem, None if self.method == "em" else self.estimate(problem, rng)

    def again(self, problem: Problem) -> "Recipe":
        """For quiet refits, one to a thread, with whatever was tuned kept as it is."""
        options = problem.specification.repeat or self.options
        return replace(self, options=options, workers=Workers(1, False), announce=False)

    def specify(self, data: Data, rng: np.random.Generator) -> Specification:
        if data.support is not None and not isinstance(self.structure, Covariance):
            raise ValueError(
                f"Observations with a support need a Lattice, not a {self.structure._kind}."
            )
        request = Request(
            data.points, data.replicates, data.residuals, data.weights, self.method, self.fixed,
            list(self.priors), self.options, rng, self.workers.progressbar, self.announce,
        )  # fmt: skip
        return self.structure._specify(request)

    def problem(self, data: Data, rng: np.random.Generator) -> Problem:
        shapes = {}
        if self.priors:
            from bayesmr.bayes.default_model import prior_shape  # PyMC loads only when needed

            shapes = {name: prior_shape(name, prior) for name, prior in self.priors.items()}
        return Problem(self.specify(data, rng), data, shapes, self.engine)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.method == "bayes" and problem.free:
            from bayesmr.fitting import bayesian

            found = bayesian.estimate(
                problem, self.priors, self.draws, self.chains, rng, self.workers
            )
        elif self.method == "gcv" and problem.free:
            found = gcv.estimate(problem, self.workers.progressbar)
        else:
            found = maximum_likelihood.estimate(
                problem, self.method == "reml", self.workers.progressbar
            )
        # With all fixed, a misfit says more about the values than about the geometry.
        return _with_resolution(problem, found) if problem.free and self.announce else found


def _with_resolution(problem: Problem, estimate: Estimate) -> Estimate:
    resolution = check_resolution(problem, problem.complete(estimate.free), estimate.errors)
    if resolution is None or not resolution.too_coarse:
        return estimate
    message = (
        "The resolution is too coarse for these data: the leave-one-out errors of neighbours "
        f"have the correlation {resolution.observed:.2f}, where the model expects "
        f"{resolution.expected:.2f}. Fine detail is being treated as noise. "
        + problem.structure._refinement
    )
    warn(message, ResolutionWarning)
    return estimate.with_problem(message)
