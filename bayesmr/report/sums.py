"""Whether the held-out predictions add up to their values: all of them, and the highest."""

from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array
from bayesmr.inputs.cautions import family_for_zeros
from bayesmr.results.result import Fit
from bayesmr.results.units import logged

_HIGHEST, _LEAST_ROWS = 0.05, 20
# A sum is off if it strays by more than this share, and further than nearly all simulated sums do.
_LEEWAY_OF_ALL, _LEEWAY_OF_HIGHEST, _TAIL = 0.1, 0.2, 0.005
# Predictions with a very long tail can excuse any sum, so these factors are too much regardless:
# for all but the highest predictions, and for all, which one poorly known row can multiply.
_MOST_OF_THE_REST, _MOST_OF_ALL = 2.0, 10.0
_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 1000, 20, 5_000_000
# Without a value that has so much leverage on the fixed effects, the others say little of it.
_MOST_LEVERAGE = 0.25

_MORE_SPREAD = "lets the counts vary more"
_INSTEAD = {
    "poisson": ("negative_binomial", _MORE_SPREAD),
    "hurdle_poisson": ("hurdle_negative_binomial", _MORE_SPREAD),
    "negative_binomial": ("hurdle_negative_binomial", "fits the absences and the counts apart"),
    "tweedie": ("hurdle_gamma", "fits the absences and the amounts apart"),
    "hurdle_lognormal": (
        "hurdle_gamma",
        "fits the mean of the amounts and not of their logarithms",
    ),
}


class _Sum(NamedTuple):
    predicted: float
    observed: float
    off: bool


def _judged(mean: Array, y: Array, draws: Array, rows: Array, leeway: float) -> _Sum:
    """The sum over the rows of the highest predictions, which may be all the rows.

    Among rows that are alike, the highest held-out predictions are those of the lowest values. So
    chance is judged on a sum that goes on below these rows, with weights that fall smoothly.
    """
    least = min(y.min(), mean.min(), 0.0)
    weights = np.minimum((mean - least + 1e-300) / (mean[rows].min() - least + 1e-300), 1) ** 2
    low, high = np.quantile(draws @ weights, [_TAIL, 1 - _TAIL])
    gap = mean[rows].sum() - y[rows].sum()
    unlikely = y @ weights < low if gap > 0 else y @ weights > high
    large = abs(gap) > leeway * np.abs(y[rows]).sum()
    return _Sum(mean[rows].sum(), y[rows].sum(), bool(large and unlikely))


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
    repeats = int(np.clip(_MOST_VALUES // usable.size, _LEAST_DRAWS, _MOST_DRAWS))
    draws = fit.left_out.draws(np.random.default_rng(0), repeats)[:, usable]
    if fit.data.sides is not None:  # a limit counts as the mean of the draws beyond it
        beyond = fit.data.sides[usable] * (draws - y) > 0
        y = (np.sum(draws * beyond, axis=0) + y) / (beyond.sum(axis=0) + 1)
    top = np.argsort(-mean, kind="stable")[: int(np.ceil(_HIGHEST * count))]
    whole = _judged(mean, y, draws, np.arange(count), _LEEWAY_OF_ALL)
    highest = _judged(mean, y, draws, top, _LEEWAY_OF_HIGHEST)
    size = np.abs(y).sum()
    runaway = (
        whole.predicted - highest.predicted > _MOST_OF_THE_REST * size
        or whole.predicted > _MOST_OF_ALL * size
    )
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
    data, least = fit.data, np.nanmin(fit.data.y)
    family, why = _INSTEAD.get(data.family, (None, ""))
    if data.kind.additive and data.y.ndim == 1 and not logged(fit) and data.sides is None:
        if (family := family_for_zeros(data)) is not None:
            why = "allows for the many zeros"
        elif least >= 0:
            family, why = "gamma" if least else "tweedie", "fits the mean of skewed values"
        elif data.skewed:
            return "Give Model the normal family and transform=None, which fit the mean itself."
    elif least > 0 and family and family.startswith("hurdle"):
        family = None
    if family is None:
        return "Look for a covariate that the formula lacks, or give a covariate a smooth, s(...)."
    return f"Give Model family={family!r}, which {why}. In a command that is --family {family}."
