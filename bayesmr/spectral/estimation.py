"""Fitting a stationary model to a grid by the Whittle likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import one_of
from bayesmr.common.errors import ConvergenceWarning, ParameterError, warn
from bayesmr.common.gridded import Gridded, as_gridded, require_size
from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, Rule, check_constants
from bayesmr.common.results import Result
from bayesmr.common.scores import Z95
from bayesmr.common.types import Array, Params
from bayesmr.spectral import pictures
from bayesmr.spectral.blocks import Tiling, embed
from bayesmr.spectral.fourier import Periodogram, from_half
from bayesmr.spectral.kriging import krige_grid
from bayesmr.spectral.likelihood import Top, Whittle, climb
from bayesmr.spectral.models import MODELS, Isotropic
from bayesmr.stationary.circulant import Embedding

_LEAST_SIDE, _LEAST_VALUES, _PILOT_CELLS = 4, 32, 2**16


@dataclass(frozen=True, eq=False, repr=False)
class SpectralFit(Result):
    """The result of `whittle`, `least_squares` or `log_linear`.

    Attributes
    ----------
    params, standard_errors : dict
        A fixed parameter has no entry in the second.
    model : Matern or the like, or None
        The fitted covariance without the noise. A power law has none.
    periodogram, expected : Periodogram
        What was fitted, and the fit. The latter is NaN at the frequencies that were left out.

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> list(bmr.spectral.whittle(field, fixed={"nu": 0.5}).standard_errors)
    ['sigma', 'ls']
    """

    method: str
    params: dict[str, float]
    standard_errors: dict[str, float]
    model: Isotropic | None
    periodogram: Periodogram
    expected: Periodogram
    _grid: Gridded | None = None
    _picture = pictures.fit

    @property
    def heading(self) -> str:
        return f"{self.method} fit of {self.model.heading if self.model else 'a power law'}"

    def summary(self) -> pd.DataFrame:
        """Each ``estimate``, its standard error ``sd``, and 95% limits ``lower`` and ``upper``."""
        table = pd.DataFrame({"estimate": self.params}).assign(sd=pd.Series(self.standard_errors))
        estimate, margin = table["estimate"], Z95 * table["sd"]
        logged = (table.index != "nu") | (self.model is not None)  # a power law's ν is a slope
        with np.errstate(over="ignore"):
            for name, step in ("lower", -margin), ("upper", margin):
                table[name] = np.where(logged, estimate * np.exp(step / estimate), estimate + step)
        return table

    def krige(self, X_new: Any = None) -> xr.Dataset:
        """Predict from the fitted field, as the model's own ``krige`` does.

        `X_new` is measured from the grid's first cell. The default is every cell, gaps included.
        """
        if self.model is None or self._grid is None:
            raise ValueError("Kriging needs a covariance and its field: fit them with whittle.")
        return krige_grid(self.model, self._grid, self.params["noise"], X_new)


def whittle_grid(field: Any, spacing: Any) -> Gridded:
    grid = as_gridded("field", field, spacing, (1, 2, 3), gaps=True)
    require_size("field", grid.values.shape, _LEAST_SIDE, "for the Whittle likelihood")
    if (count := int(np.sum(~np.isnan(grid.values)))) < _LEAST_VALUES:
        raise ValueError(f"field is too small: it needs {_LEAST_VALUES} values, and has {count}.")
    return grid


def model_rules(model: str) -> dict[str, Rule]:
    kind = MODELS[one_of("model", model, list(MODELS))]
    rules = {f.name: Rule(kind.ranges.get(f.name, POSITIVE)) for f in fields(kind)}
    return {**rules, "noise": Rule(NON_NEGATIVE)}


def starting_values(
    grid: Gridded, model: str, fixed: Mapping[str, Any] | None, nugget: bool
) -> tuple[dict[str, Array], dict[str, tuple[float, float]]]:
    """Every parameter's start, and the limits of those that are free."""
    rules = model_rules(model)
    given = check_constants(rules, fixed or {})
    if nugget and "noise" in given:
        raise ValueError("Give nugget=True to estimate the noise, or fix it, not both.")
    given = given if nugget else {"noise": np.zeros(()), **given}
    scale, step = float(np.nanstd(grid.values)), float(grid.spacing.min())
    side = float(np.max(grid.spacing * grid.values.shape))
    usual = {
        "sigma": (scale, 1e-3 * scale, 1e2 * scale),
        "ls": (step * (0.7 if model == "squared_exponential" else 3.0), step / 20, 10 * side),
        "nu": (0.75, 0.05, 8.0),
        "power": (1.0, 0.1, 1.999),
        "noise": (0.1 * scale, 1e-4 * scale, 2 * scale),
    }
    start = {name: np.atleast_1d(given.get(name, usual[name][0])) for name in rules}
    return start, {name: usual[name][1:] for name in rules if name not in given}


def fit_grid(
    grid: Gridded, model: str, start: Params, limits: Mapping[str, Any], taper: str | float
) -> tuple[Whittle, Top]:
    """A large grid starts from the fit to its middle."""
    values, kind = grid.values, MODELS[model]
    if values.size > 4 * _PILOT_CELLS:
        side = round(_PILOT_CELLS ** (1 / values.ndim))
        middle = values[tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in values.shape)]
        if np.isnan(middle).mean() < 0.9 and np.nanstd(middle) > 0:
            start = fit_grid(grid._replace(values=middle), model, start, limits, taper)[1].params
    likelihood = Whittle(Tiling(values[None], taper), kind, grid.spacing)
    return likelihood, climb(likelihood, start, limits)


def whittle(
    field: Any,
    model: str = "matern",
    *,
    spacing: Any = None,
    taper: str | float = "cosine",
    nugget: bool = False,
    fixed: Mapping[str, float] | None = None,
) -> SpectralFit:
    """Estimate a stationary covariance by the debiased Whittle likelihood, in O(N log N).

    The periodogram is compared with its exact expectation, which holds the aliasing, the taper, the
    gaps and the unknown constant mean. Standard errors allow for the dependence of its values.

    Parameters
    ----------
    field : array_like, with one to three axes
        An even grid, with NaN in missing cells. Remove any trend first.
    model : {"matern", "squared_exponential", "spherical", "triangular", "powered_exponential"}
    spacing, taper
        As for `periodogram`.
    nugget : bool
        Estimate ``noise``, the standard deviation of independent errors. Otherwise it is zero.
    fixed : dict
        Parameters to hold at a value, such as ``{"nu": 0.5}``.

    Returns
    -------
    SpectralFit

    Warns
    -----
    ConvergenceWarning
        If the climb did not end, or the range is too long for standard errors.

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes", give
    Whittle's likelihood. The debiased form is from Sykulski and others (2019).

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> found = bmr.spectral.whittle(field, fixed={"nu": 0.5})
    >>> bool(abs(found.params["ls"] - 3) < 2 * found.standard_errors["ls"])
    True
    """
    grid = whittle_grid(field, spacing)
    start, limits = starting_values(grid, model, fixed, nugget)
    likelihood, top = fit_grid(grid, model, start, limits, taper)
    if not top.converged:
        warn("The Whittle likelihood's maximum was not reached.", ConvergenceWarning)
    params = {name: float(value[0]) for name, value in top.params.items()}
    errors = np.full(len(limits), np.nan)
    try:
        errors[~top.pressed] = _log_errors(likelihood, top, grid.spacing)
    except ParameterError as error:
        warn(f"There are no standard errors. {error}", ConvergenceWarning)
    expected = np.where(likelihood.blocks.counts > 0, likelihood.on_grid(top.expected), np.nan)
    return SpectralFit(
        "Whittle",
        params,
        {name: float(params[name] * error) for name, error in zip(limits, errors, strict=True)},
        MODELS[model](**{name: value for name, value in params.items() if name != "noise"}),
        from_half(likelihood.blocks.ordinates[0], grid.values.shape, grid.spacing),
        from_half(expected[0], grid.values.shape, grid.spacing),
        grid,
    )


def _log_errors(likelihood: Whittle, top: Top, spacing: Array) -> Array:
    """The sandwich. Score j is zᵀAⱼz, so the scores' covariance is 2 E[zᵀAⱼCAₖz] for z ~ N(0, C).

    That mean is far steadier than the sample variance of scores, so a few fields are enough.
    """
    blocks, process, free = likelihood.blocks, likelihood.component(top.params), ~top.pressed
    if not free.any():
        return np.empty(0)

    def table(shape: tuple[int, ...]) -> Array:
        values = process.lag_table(shape, spacing)
        values.flat[0] += top.params["noise"][0] ** 2
        return values

    embedding, spectrum = Embedding(table, blocks.shape), embed(table(blocks.shape))[1]
    multipliers = [likelihood.on_grid(slope / top.expected) for slope in top.slopes[free]]
    count = int(np.clip(2**22 // blocks.window.size, 4, 32))
    variance = np.zeros((free.sum(), free.sum()))
    for z in embedding.draw(np.random.default_rng(0), count):
        transformed = blocks.transform(z[None])
        left = [blocks.quadratic(multiplier, transformed) for multiplier in multipliers]
        right = [blocks.convolve(spectrum, blocks.padded_transform(v)).ravel() for v in left]
        variance += 2 / count * np.reshape(left, (len(left), -1)) @ np.transpose(right)
    inverse = np.linalg.pinv(top.information[np.ix_(free, free)], hermitian=True)
    return np.sqrt(np.abs(np.diag(inverse @ variance @ inverse)))
