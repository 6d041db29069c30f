"""The default priors without PyMC, for the methods that need no sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from bayesmr.common.types import Array
from bayesmr.model.parameters import Prior

# For each: the log-density up to a constant, and the same distribution in SciPy.
_KINDS: dict[str, tuple[Callable[..., Array], Callable[..., Any]]] = {
    "Normal": (
        lambda x, mu, sigma: -(((x - mu) / sigma) ** 2) / 2,
        lambda mu, sigma: stats.norm(mu, sigma),
    ),
    "LogNormal": (
        lambda x, mu, sigma: -(((np.log(x) - mu) / sigma) ** 2) / 2 - np.log(x),
        lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    ),
    "Exponential": (lambda x, lam: -lam * x, lambda lam: stats.expon(scale=1 / lam)),
    "Uniform": (lambda x, **_: 0 * x, lambda lower, upper: stats.uniform(lower, upper - lower)),
    "Weibull": (
        lambda x, alpha, beta: (alpha - 1) * np.log(x) - (x / beta) ** alpha,
        lambda alpha, beta: stats.weibull_min(alpha, scale=beta),
    ),
    "InverseWeibull": (
        lambda x, alpha, beta: -(alpha + 1) * np.log(x) - (beta / x) ** alpha,
        lambda alpha, beta: stats.invweibull(alpha, scale=beta),
    ),
    "Pareto": (
        lambda x, alpha, m: -(alpha + 1) * np.log(x),
        lambda alpha, m: stats.pareto(alpha, scale=m),
    ),
    "Dirichlet": (lambda x, a: (a - 1) * np.log(x), lambda a: stats.dirichlet(a)),
}


def _arguments(prior: Prior) -> dict[str, Any]:
    return {name: value for name, value in prior.arguments.items() if name != "shape"}


def log_density(prior: Prior, value: Array) -> Array:
    return _KINDS[prior.distribution][0](value, **_arguments(prior))


def draw(prior: Prior, shape: tuple[int, ...], count: int, rng: np.random.Generator) -> Array:
    size = count if prior.distribution == "Dirichlet" else (count, *shape)
    return _KINDS[prior.distribution][1](**_arguments(prior)).rvs(size, random_state=rng)
