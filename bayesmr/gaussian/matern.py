"""The Matérn family."""

from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.checks import as_floats
from bayesmr.common.types import Array
from bayesmr.gaussian.parameters import NON_NEGATIVE, POSITIVE, Rule, check_constants

_RULES = {"ls": Rule(POSITIVE), "nu": Rule(POSITIVE)}
_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}  # times exp(−t)


def matern(distance: Any, *, ls: float = 1.0, nu: float = 0.5) -> Array:
    """The Matérn correlation 2^(1−ν) tᵛ Kᵥ(t) / Γ(ν), with t = √(2ν) · distance / ls as in PyMC.

    Parameters
    ----------
    distance : array_like
        Non-negative distances, of any shape.
    ls : float
        The length scale.
    nu : float
        The smoothness: 0.5 gives exp(−distance / ls), and 1 the Whittle correlation.
    """
    check_constants(_RULES, {"ls": ls, "nu": nu})
    distance = as_floats("distance", distance)
    NON_NEGATIVE.check("distance", distance)
    return correlation(distance / ls, float(nu))


def correlation(scaled: Array, nu: float) -> Array:
    """Of the distance over the length scale."""
    t = np.sqrt(2 * nu) * scaled
    if nu in _POLYNOMIALS:
        return np.polyval(_POLYNOMIALS[nu], t) * np.exp(-t)
    return _bessel_term(t, nu, nu, nu, 1.0)


def log_scale_slope(scaled: Array, nu: float) -> Array:
    """The derivative of `correlation` in the log of the length scale."""
    t = np.sqrt(2 * nu) * scaled
    if nu in _POLYNOMIALS:
        polynomial = _POLYNOMIALS[nu]
        return t * np.polyval(np.polysub(polynomial, np.polyder(polynomial)), t) * np.exp(-t)
    return _bessel_term(t, nu, nu + 1, nu - 1, 0.0)


def _bessel_term(t: Array, nu: float, power: float, order: float, at_zero: float) -> Array:
    """2^(1−ν) t^power K_order(t) / Γ(ν). K overflows only near zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log = (1 - nu) * np.log(2) - special.gammaln(nu) + power * np.log(t) - t
        log = log + np.log(special.kve(order, t))
    return np.where(np.isfinite(log), np.exp(log), at_zero * (t < 1e3))
