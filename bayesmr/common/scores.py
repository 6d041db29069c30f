"""Scores of normal predictions."""

from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.checks import as_floats, as_probability, require_all
from bayesmr.common.types import Array

Z95 = float(special.ndtri(0.975))
"""Standard deviations on each side of a normal 95% interval."""


def score(observed: Any, mean: Any, sd: Any, *, level: float = 0.95) -> dict[str, float]:
    """Score normal predictions against observations. A NaN observation is left out.

    Parameters
    ----------
    observed : array_like
    mean, sd : array_like
        Of the predictions. Give ``sd_obs`` as `sd`, since an observation has noise.
    level : float

    Returns
    -------
    dict
        ``mae``, ``rmse``, ``crps`` and the ``interval_score``, for which lower is better, and the
        ``coverage``. The last two are for the central interval of probability `level`.

    References
    ----------
    Gneiting and Raftery (2007) define the CRPS and the interval score.

    Examples
    --------
    >>> scores = bmr.score([1.0, 5.0], mean=[1.0, 1.0], sd=[1.0, 1.0])
    >>> scores["mae"], scores["coverage"]
    (2.0, 0.5)
    """
    given = {"observed": observed, "mean": mean, "sd": sd}
    y, mean, sd = np.broadcast_arrays(*(as_floats(*item) for item in given.items()))
    if not (present := ~np.isnan(y)).any():
        raise ValueError("observed has no values to score.")
    require_all("mean", mean, np.isfinite(mean) | ~present, "finite wherever a value is observed")
    require_all("sd", sd, (sd > 0) | ~present, "positive wherever a value is observed")
    error, sd = np.abs(y - mean)[present], sd[present]
    z, reach = error / sd, special.ndtri((1 + as_probability("level", level)) / 2) * sd
    crps = z * special.erf(z / np.sqrt(2)) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    return averaged(error, sd * crps, 2 * reach, error - reach, level)


def averaged(
    error: Array, crps: Array, width: Array, beyond: Array, level: float
) -> dict[str, float]:
    """From each value's own. ``beyond`` is its distance outside its interval, negative inside."""
    return {
        "mae": float(np.abs(error).mean()),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "crps": float(crps.mean()),
        "interval_score": float(np.mean(width + 2 / (1 - level) * beyond.clip(0))),
        "coverage": float(np.mean(beyond <= 0)),
    }
