"""The Matérn family."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate, special

from bayesmr.common.checks import as_floats
from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, Rule, check_constants
from bayesmr.common.types import Array

_RULES = {"ls": Rule(POSITIVE), "nu": Rule(POSITIVE)}
_LEAST_TABULATED, _KNOT_STEP = 20_000, 0.004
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

    Returns
    -------
    ndarray
        In the shape of `distance`.

    Examples
    --------
    >>> bmr.matern([0, 1, 2], ls=2).round(3)
    array([1.   , 0.607, 0.368])
    """
    check_constants(_RULES, {"ls": ls, "nu": nu})
    distance = as_floats("distance", distance)
    NON_NEGATIVE.check("distance", distance)
    return correlation(distance / ls, float(nu))


def correlation(scaled: Array, nu: float) -> Array:
    """Of the distance over the length scale."""
    t = np.sqrt(2 * nu) * scaled
    if nu in _POLYNOMIALS:
        return _times_exponential(_POLYNOMIALS[nu], t)
    return _tabulated(partial(_bessel_term, nu=nu, power=nu, order=nu, at_zero=1.0), t)


def log_scale_slope(scaled: Array, nu: float) -> Array:
    """The derivative of `correlation` in the log of the length scale."""
    t = np.sqrt(2 * nu) * scaled
    if nu in _POLYNOMIALS:
        polynomial = _POLYNOMIALS[nu]
        return _times_exponential([*np.polysub(polynomial, np.polyder(polynomial)), 0.0], t)
    return _tabulated(partial(_bessel_term, nu=nu, power=nu + 1, order=nu - 1, at_zero=0.0), t)


def smoothness_slope(scaled: Array, nu: float) -> Array:
    """The derivative of `correlation` in ν.

    SciPy has no derivative of K in its order, so this is a fourth-order difference, good to 1e-9.
    """
    step = 2e-3 * nu

    def slope(at: Array) -> Array:
        a, b, c, d = (
            _bessel_term(np.sqrt(2 * v) * at, v, v, v, 1.0)
            for v in nu + step * np.array([-2, -1, 1, 2])
        )
        return (a - d + 8 * (c - b)) / (12 * step)

    return _tabulated(slope, scaled)


def _times_exponential(polynomial: list[float], t: Array) -> Array:
    out = np.full(np.shape(t), polynomial[0])
    for coefficient in polynomial[1:]:
        out *= t
        out += coefficient
    out *= np.exp(-t)
    return out


def _tabulated(function: Callable[[Array], Array], t: Array) -> Array:
    """Bessel functions are slow, so many values come from a spline in log t, good to 1e-11."""
    positive = t[t > 0] if np.size(t) >= _LEAST_TABULATED else np.empty(0)
    if not positive.size or not np.isfinite(positive.max()):
        return function(t)
    low, high = np.log([positive.min(), positive.max()])
    knots = np.arange(low - 3 * _KNOT_STEP, high + 3 * _KNOT_STEP, _KNOT_STEP)
    pieces = interpolate.CubicSpline(knots, function(np.exp(knots))).c
    place = (np.log(np.maximum(t, positive.min())) - knots[0]) / _KNOT_STEP
    index = place.astype(np.intp)
    offset, out = (place - index) * _KNOT_STEP, pieces[0].take(index)
    for coefficients in pieces[1:]:
        out *= offset
        out += coefficients.take(index)
    out[t == 0] = function(np.zeros(()))
    return out


def _bessel_term(t: Array, nu: float, power: float, order: float, at_zero: float) -> Array:
    """2^(1−ν) t^power K_order(t) / Γ(ν). K overflows only near zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log = (1 - nu) * np.log(2) - special.gammaln(nu) + power * np.log(t) - t
        log = log + np.log(special.kve(order, t))
    return np.where(np.isfinite(log), np.exp(log), at_zero * (t < 1e3))
