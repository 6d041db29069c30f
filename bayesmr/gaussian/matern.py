"""The Matérn family."""

from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.checks import as_floats
from bayesmr.common.types import Array
from bayesmr.gaussian.parameters import NON_NEGATIVE, POSITIVE, Rule, check_constants

_RULES = {"ls": Rule(POSITIVE), "nu": Rule(POSITIVE)}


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
    t = np.sqrt(2 * nu) * distance / ls
    with np.errstate(divide="ignore", invalid="ignore"):
        log = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(t) - t
        log = log + np.log(special.kve(nu, t))
    return np.where(np.isfinite(log), np.exp(log), t < 1e3)  # Kᵥ overflows only near zero
