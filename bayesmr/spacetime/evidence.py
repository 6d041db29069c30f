"""The posterior probability that a space-time covariance is separable."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmr.common.checks import as_probability
from bayesmr.common.errors import ConvergenceWarning, warn
from bayesmr.common.gridded import as_gridded, require_size, require_time_first
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.spacetime import pictures
from bayesmr.spacetime.models import SpaceTimeMatern
from bayesmr.spectral.blocks import Tiling
from bayesmr.spectral.likelihood import Top, Whittle, climb

PRIOR_SD = 1.5
"""Of the log of each parameter."""

_LEAST_SIDE = 6


@dataclass(frozen=True, eq=False, repr=False)
class Separability(Result):
    """The result of `separability_probability`. Its dicts have one entry for each region.

    Attributes
    ----------
    log_odds : dict
        The posterior log odds of separability.
    separable, nonseparable : dict
        The posterior mode of each `SpaceTimeMatern`.

    Examples
    --------
    >>> cube = bmr.spacetime.SpaceTimeMatern(separability=0).simulate((48, 12, 12), random_seed=0)
    >>> [bool(odds < 0) for odds in bmr.spacetime.separability_probability(cube).log_odds.values()]
    [True]
    """

    log_odds: dict[Any, float]
    separable: dict[Any, SpaceTimeMatern]
    nonseparable: dict[Any, SpaceTimeMatern]
    _picture = pictures.odds

    @property
    def probability(self) -> float:
        """That every region is separable, if they are independent."""
        return float(np.prod(special.expit(list(self.log_odds.values()))))

    @property
    def heading(self) -> str:
        return "Posterior probability of separability, with the more probable model"

    def summary(self) -> pd.DataFrame:
        """By region, the ``probability``, the ``log_odds`` and the better model's parameters."""
        rows = {}
        for region, odds in self.log_odds.items():
            model = (self.separable if odds > 0 else self.nonseparable)[region].summary()["value"]
            rows[region] = {"probability": special.expit(odds), "log_odds": odds, **model}
        return pd.DataFrame(rows).T.drop(columns="separability")


def separability_probability(
    cube: Any,
    regions: Any = None,
    *,
    spacing: Any = None,
    prior: float = 0.5,
    nugget: bool = False,
) -> Separability:
    """Weigh `SpaceTimeMatern` with separability 1 against the same with 0.

    Each model's evidence is Laplace's approximation under the debiased Whittle likelihood. The
    scales, σ and the smoothness have wide log-normal priors in the data's units. The answer
    says which of the two is nearer the data; `separability_test` assumes neither.

    Parameters
    ----------
    cube : array_like, shape (time, nx, ny)
        An even grid about a constant mean, with NaN in missing cells.
    regions : array_like, shape (nx, ny), optional
        A label for each cell. Each region is then judged by itself.
    spacing : three floats, optional
        The default is that of the labelled axes, or 1.
    prior : float
        The prior probability of separability.
    nugget : bool
        Also estimate independent noise.

    Returns
    -------
    Separability

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> cube = bmr.spacetime.SpaceTimeMatern(separability=0).simulate((48, 12, 12), random_seed=0)
    >>> bool(max(bmr.spacetime.separability_probability(cube).log_odds.values()) < -3)
    True
    """
    require_time_first("cube", cube)
    grid = as_gridded("cube", cube, spacing, (3,), gaps=True)
    prior_odds = special.logit(as_probability("prior", prior))
    labels = np.full(grid.values.shape[1:], "all") if regions is None else np.asarray(regions)
    if labels.shape != grid.values.shape[1:] or pd.isna(labels).any():
        raise ValueError(
            f"regions must give a label to each of {grid.values.shape[1:]} cells, "
            f"got {labels.shape}."
        )
    result = Separability({}, {}, {})
    for region in np.unique(labels).tolist():
        inside = labels == region
        rows, columns = (slice(at.min(), at.max() + 1) for at in np.nonzero(inside))
        values = np.where(inside, grid.values, np.nan)[:, rows, columns]
        require_size(f"Region {region!r}", values.shape, _LEAST_SIDE, "for the Whittle likelihood")
        as_gridded(f"Region {region!r}", values, None, (3,), gaps=True)
        result.log_odds[region] = prior_odds
        for sign, models in (1, result.separable), (-1, result.nonseparable):
            likelihood, top = posterior_mode(values, grid.spacing, sign > 0, nugget)
            result.log_odds[region] += sign * log_evidence(top)
            models[region] = likelihood.component(top.params)  # type: ignore[assignment]
    return result


def _model(separability: float, nu: float, **others: float) -> SpaceTimeMatern:
    """ν is the smoothness in space."""
    return SpaceTimeMatern(
        exponent=nu + 1.5 - separability / 2, separability=separability, **others
    )


def prior_centre(values: Array, spacing: Array, nugget: bool) -> dict[str, Array]:
    scale, sides = np.nanstd(values), np.sqrt(values.shape) * spacing / 2
    centre = {"sigma": scale, "space_scale": sides[1:].mean(), "time_scale": sides[0], "nu": 1.0}
    return {
        name: np.array([value]) for name, value in {**centre, "noise": nugget * scale / 5}.items()
    }


def posterior_mode(
    values: Array, spacing: Array, separable: bool, nugget: bool
) -> tuple[Whittle, Top]:
    centre = prior_centre(values, spacing, nugget)
    limits = {name: (1e-3 * value[0], 1e3 * value[0]) for name, value in centre.items() if value[0]}
    likelihood = Whittle(Tiling(values[None], 0.5), partial(_model, float(separable)), spacing)
    top = climb(likelihood, centre, limits | {"nu": (0.501 * separable + 1e-3, 6.0)}, PRIOR_SD**-2)
    if not top.converged:
        warn("A posterior mode was not reached, so the odds are rough.", ConvergenceWarning)
    return likelihood, top


def log_evidence(top: Top) -> float:
    return float(top.value - np.linalg.slogdet(PRIOR_SD**2 * top.information)[1] / 2)
