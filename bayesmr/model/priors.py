"""The default priors without PyMC, for the methods that need no sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special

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


def mixing_divergences(share: Any, variances: Array, xp: Any = np) -> Any:
    """Of N(0, 1 − share + share · variance) from N(0, 1), with a last axis for the variances."""
    change = share[..., None] * (variances - 1)
    return (change - xp.log1p(change)) / 2


def mixing_distance(share: Any, variances: Array, counts: Array, xp: Any = np) -> tuple[Any, Any]:
    """For a vector with so many of each variance: √(2 · divergence), and its slope in the share.

    ``xp`` is NumPy or PyTensor.
    """
    share = xp.maximum(share, 1e-6)  # below this the divergence loses its digits
    distance = xp.sqrt(2 * xp.sum(counts * mixing_divergences(share, variances, xp), axis=-1))
    slopes = counts * (variances - 1) ** 2 / (1 + share[..., None] * (variances - 1))
    return distance, share * xp.sum(slopes, axis=-1) / (2 * distance)


def mixing_density(share: Any, rate: float, variances: Array, counts: Array, xp: Any = np) -> Any:
    """The log-density of a share whose `mixing_distance` is exponential, as far as it reaches."""
    distance, slope = mixing_distance(share, variances, counts, xp)
    most = mixing_distance(np.ones(()), variances, counts)[0]
    return xp.log(slope) - rate * distance - np.log(most * special.exprel(-rate * most))


def mixing_draws(rng: np.random.Generator, size: Any, rate: float, **shape: Array) -> Array:
    shares = special.expit(np.linspace(-14, 14, 500))
    distances = mixing_distance(shares, **shape)[0]
    mass = distances * special.exprel(-rate * distances)
    return np.interp(rng.random(size) * mass[-1], mass, shares)


def floored_density(x: Any, alpha: float, beta: float, floor: float, xp: Any = np) -> Any:
    """Of a Weibull density times exp(−(floor / x)⁸), up to a constant."""
    return (alpha - 1) * xp.log(x) - (x / beta) ** alpha - (floor / x) ** 8


def floored_mass(alpha: float, beta: float, floor: float) -> tuple[Array, Array]:
    """Some values, and the integral of that density up to each."""
    x = np.geomspace(floor / 2, floor + beta * 40 ** (1 / alpha), 4000)
    density = np.exp(floored_density(x, alpha, beta, floor))
    return x, integrate.cumulative_simpson(density, x=x, initial=0)


def floored_draws(rng: np.random.Generator, size: Any, **shape: float) -> Array:
    x, mass = floored_mass(**shape)
    return np.interp(rng.random(size) * mass[-1], mass, x)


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
    "FlooredWeibull": (floored_density, floored_draws),
    "MixingShare": (mixing_density, mixing_draws),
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
