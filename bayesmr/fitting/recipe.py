"""Everything about a fit but its data, so that it can be run again on other values."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from bayesmr import __version__
from bayesmr.common.errors import ResolutionWarning, warn
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Params
from bayesmr.fitting import gcv, maximum_likelihood
from bayesmr.fitting.data import Data
from bayesmr.fitting.problem import Estimate, Problem
from bayesmr.fitting.resolution import advice, check_resolution
from bayesmr.gaussian.parameters import GivenPrior
from bayesmr.gaussian.structure import Covariance, Request, Specification, Structure

_PACKAGES = ("pymc", "pytensor", "arviz", "numpy", "scipy", "numba", "pyproj")


@cache
def _versions() -> dict[str, str]:
    return {"bayesmr": __version__, "Python": platform.python_version()} | {
        name: version(name) for name in _PACKAGES
    }


class Member(NamedTuple):
    """One of several plausible covariances."""

    covariance: Covariance
    params: Params


@dataclass(frozen=True, eq=False)
class Recipe:
    structure: Structure
    method: str
    fixed: Mapping[str, Any]
    priors: Mapping[str, GivenPrior]
    options: Mapping[str, Any]
    engine: str
    draws: int
    chains: int
    workers: Workers
    announce: bool = True
    seed: int | None = None  # if the user gave a number
    versions: Mapping[str, str] = field(default_factory=_versions)

    def run(self, data: Data, rng: np.random.Generator) -> tuple[Problem, Estimate | None]:
        """EM needs no likelihood, which can cost more than EM itself, so that is left for later."""
        problem = self.problem(data, rng)
        return problem, None if self.method == "em" else self.estimate(problem, rng)

    def again(self, problem: Problem) -> "Recipe":
        """For quiet refits, one to a thread, with whatever was tuned kept as it is."""
        options = problem.specification.repeat or self.options
        return replace(self, options=options, workers=Workers(1, False), announce=False)

    def specify(self, data: Data, rng: np.random.Generator) -> Specification:
        if data.support is not None:
            self.structure._require_averages()
        request = Request(
            data.points, data.replicates, data.residuals, data.weights, self.method, self.fixed,
            list(self.priors), self.options, rng, self.workers.progressbar, self.announce,
        )  # fmt: skip
        return self.structure._specify(request)

    def problem(self, data: Data, rng: np.random.Generator) -> Problem:
        shapes = {name: prior.shape for name, prior in self.priors.items()}
        return Problem(self.specify(data, rng), data, shapes, self.engine)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.method == "bayes" and problem.free:
            from bayesmr.fitting import bayesian

            found = bayesian.estimate(
                problem, self.priors, (self.chains, self.draws), rng, self.workers, self.announce
            )
        elif self.method == "gcv" and problem.free:
            found = gcv.estimate(problem, self.workers.progressbar)
        else:
            found = maximum_likelihood.estimate(
                problem, self.method == "reml", self.workers.progressbar
            )
        # With all fixed, a misfit says more about the values than about the geometry.
        estimated = problem.free or problem.specification.repeat is not None
        return _with_resolution(problem, found) if estimated and self.announce else found


def _with_resolution(problem: Problem, estimate: Estimate) -> Estimate:
    resolution = check_resolution(problem, problem.complete(estimate.free), estimate.errors)
    if resolution is not None and resolution.too_coarse:
        message = f"The resolution is too coarse for these data. {advice(problem, resolution)}"
        warn(message, ResolutionWarning)
    return replace(estimate, resolution=resolution)
