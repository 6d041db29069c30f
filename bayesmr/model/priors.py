"""The default priors without PyMC, for the methods that need no sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmr.common.types import Array
from bayesmr.model.parameters import Prior


def _mixture_density(x: Array, sigma: Array, weights: Array) -> Array:
    """Of a vector whose entries share one of several standard deviations."""
    logs = (
        np.log(weights) - x.shape[-1] * np.log(sigma) - np.sum(x**2, -1)[..., None] / sigma**2 / 2
    )
    return np.logaddexp.reduce(logs, axis=-1, keepdims=True)


def _mixture_draws(rng: np.random.Generator, size: Any, sigma: Array, weights: Array) -> Array:
    return rng.normal(size=size) * rng.choice(sigma, (size[0], 1), p=weights)


# For each: the log-density up to a constant, and draws of a size.
_KINDS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "Normal": (
        lambda x, mu, sigma: -(((x - mu) / sigma) ** 2) / 2,
        lambda rng, size, mu, sigma: rng.normal(mu, sigma, size),
    ),
    "LogNormal": (
        lambda x, mu, sigma: -(((np.log(x) - mu) / sigma) ** 2) / 2 - np.log(x),
        lambda rng, size, mu, sigma: rng.lognormal(mu, sigma, size),
    ),
    "Exponential": (lambda x, lam: -lam * x, lambda rng, size, lam: rng.exponential(1 / lam, size)),
    "Uniform": (
        lambda x, **_: 0 * x,
        lambda rng, size, lower, upper: rng.uniform(lower, upper, size),
    ),
    "Weibull": (
        lambda x, alpha, beta: (alpha - 1) * np.log(x) - (x / beta) ** alpha,
        lambda rng, size, alpha, beta: beta * rng.weibull(alpha, size),
    ),
    "InverseWeibull": (
        lambda x, alpha, beta: -(alpha + 1) * np.log(x) - (beta / x) ** alpha,
        lambda rng, size, alpha, beta: beta / rng.weibull(alpha, size),
    ),
    "Pareto": (
        lambda x, alpha, m: -(alpha + 1) * np.log(x),
        lambda rng, size, alpha, m: m * (1 + rng.pareto(alpha, size)),
    ),
    "NormalMixture": (_mixture_density, _mixture_draws),
    "Dirichlet": (lambda x, a: (a - 1) * np.log(x), lambda rng, size, a: rng.dirichlet(a, size)),
}


def _arguments(prior: Prior) -> dict[str, Any]:
    return {name: value for name, value in prior.arguments.items() if name != "shape"}


def log_density(prior: Prior, value: Array) -> Array:
    return _KINDS[prior.distribution][0](value, **_arguments(prior))


def draw(prior: Prior, shape: tuple[int, ...], count: int, rng: np.random.Generator) -> Array:
    size = count if prior.distribution == "Dirichlet" else (count, *shape)
    return _KINDS[prior.distribution][1](rng, size, **_arguments(prior))
