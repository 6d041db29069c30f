"""Whether the held-out predictions add up to their values: all of them, and the highest."""

from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array
from bayesmr.fitting.result import Fit
from bayesmr.inputs.cautions import family_for_zeros

_HIGHEST, _LEAST_ROWS = 0.05, 20
# A sum is off if it strays by more than this share, and further than nearly all simulated sums do.
_LEEWAY_OF_ALL, _LEEWAY_OF_HIGHEST, _TAIL = 0.1, 0.2, 0.005
# A model whose own predictions have a very long tail can excuse any sum. But not this factor.
_MOST_FACTOR = 1.5
_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 1000, 20, 5_000_000
# Without a value that has so much leverage on the fixed effects, the others say little of it.
_MOST_LEVERAGE = 0.25

_AMOUNTS = "family='hurdle_gamma', which fits the absences and the amounts apart"
_COUNTS = "family='hurdle_negative_binomial', which fits the absences and the counts apart"
_WITH_ZEROS = {
    "poisson": "family='negative_binomial', which lets the counts vary more",
    "negative_binomial": _COUNTS,
    "tweedie": _AMOUNTS,
    "hurdle_poisson": "family='hurdle_negative_binomial', which lets the counts vary more",
    "hurdle_gamma": "family='hurdle_lognormal', whose large values have a longer tail",
    "hurdle_lognormal": "family='hurdle_gamma', which fits the mean and not the logarithm",
}


class _Sum(NamedTuple):
    predicted: float
    observed: float
    off: bool


def _judged(mean: Array, y: Array, draws: Array, leeway: float) -> _Sum:
    low, high = np.quantile(draws.sum(axis=1), [_TAIL, 1 - _TAIL])
    large = abs(mean.sum() - y.sum()) > leeway * np.abs(y).sum()
    return _Sum(mean.sum(), y.sum(), bool(large and not low <= y.sum() <= high))


def _usable(fit: Fit) -> Array:
    """The values that can be predicted from the others, in one row."""
    usable = np.isfinite(fit.leave_one_out()["mean"].values.ravel())
    for part in fit.parts.values() if fit.data.y.ndim == 1 else ():
        design, present = part.data.design, part.data.present
        basis = np.linalg.qr(design.matrix[present][:, np.isinf(design.prior_sd)])[0]
        usable[present] &= np.sum(basis**2, axis=1) < _MOST_LEVERAGE
    return usable


def adding_up(fit: Fit) -> tuple[bool | None, str]:
    loo, usable = fit.leave_one_out(), _usable(fit)
    if (count := int(usable.sum())) < _LEAST_ROWS:
        return None, f"The test needs {_LEAST_ROWS} values that the others can predict."
    mean, y = (loo[name].values.ravel()[usable] for name in ("mean", "observed"))
    size = int(np.clip(_MOST_VALUES // usable.size, _LEAST_DRAWS, _MOST_DRAWS))
    draws = fit.left_out.draws(np.random.default_rng(0), size)[:, usable]
    top = np.argsort(-mean, kind="stable")[: int(np.ceil(_HIGHEST * count))]
    whole = _judged(mean, y, draws, _LEEWAY_OF_ALL)
    highest = _judged(mean[top], y[top], draws[:, top], _LEEWAY_OF_HIGHEST)
    runaway = whole.predicted - whole.observed > (_MOST_FACTOR - 1) * np.abs(y).sum()
    text = (
        f"Left out one at a time, {count:,} values that sum to {_shown(whole.observed)} are "
        f"predicted to sum to {_shown(whole.predicted)}. The highest {top.size:,} predictions sum "
        f"to {_shown(highest.predicted)}, and their values to {_shown(highest.observed)}."
    )
    if not (whole.off or highest.off or runaway):
        return True, text
    worst = whole if whole.off or runaway else highest
    side = "high" if worst.predicted > worst.observed else "low"
    return False, f"{text} So totals are likely to be too {side}. {_remedy(fit)}"


def _shown(value: float) -> str:
    return f"{float(f'{value:.4g}'):,.10g}".replace("-", "−")


def _remedy(fit: Fit) -> str:
    data, y = fit.data, fit.data.y[~np.isnan(fit.data.y)]
    if data.family in ("normal", "student_t") and data.y.ndim == 1:
        if (family := family_for_zeros(data)) is not None:
            return f"Give Model family={family!r}, which allows for the many zeros."
        if y.min() > 0:
            return "Give Model family='gamma', which fits the mean of skewed values directly."
        if y.min() == 0:
            return "Give Model family='tweedie', which fits the mean of skewed values directly."
        return "Give Model transform=None and the normal family, which fit the mean directly."
    if data.family in _WITH_ZEROS and (y.min() == 0 or data.family == "poisson"):
        return f"Give Model {_WITH_ZEROS[data.family]}."
    if data.family in ("gamma", "tweedie"):
        return "Give Model the normal family, whose learned transform allows a longer tail."
    return "Look for a covariate that the formula lacks, or give a covariate a smooth, s(...)."
