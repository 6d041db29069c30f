"""Fitting a mixture, and choosing its number of components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_count, one_of
from bayesmr.common.errors import ConvergenceWarning, warn
from bayesmr.common.gridded import Gridded, as_gridded, require_size
from bayesmr.common.memory import require_memory
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points
from bayesmr.spectral import pictures
from bayesmr.spectral.blocks import Tiling
from bayesmr.spectral.estimation import starting_values
from bayesmr.spectral.kriging import krige_grid
from bayesmr.spectral.likelihood import Whittle, climb
from bayesmr.spectral.local import as_tiling
from bayesmr.spectral.mixture import Mixture
from bayesmr.spectral.models import MODELS

_TAPER = "hann"  # any less, and leakage in so small a block makes the ordinates dependent
_REACH = 1.2  # a kernel's radius, over the distance to its cell's corner


@dataclass(frozen=True, eq=False, repr=False)
class MixtureFit(Result):
    """The result of `fit_mixture`.

    Attributes
    ----------
    mixture : Mixture
        The chosen one.
    noise : float
    standard_errors : DataFrame
        Of the components' free parameters, from the Fisher information.
    criteria : DataFrame
        For each candidate: ``components``, ``loglik``, ``aic`` and ``bic``.

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> bmr.spectral.fit_mixture(field, tiles=[1, 2]).criteria["components"].tolist()
    [1, 4]
    """

    mixture: Mixture
    noise: float
    standard_errors: pd.DataFrame
    criteria: pd.DataFrame
    _grid: Gridded | None = None
    _picture = pictures.mixture_fit

    @property
    def heading(self) -> str:
        table = self.criteria.to_string(float_format="{:.1f}".format)
        return f"{table}\nChosen: {self.mixture.heading.lower()}"

    def summary(self) -> pd.DataFrame:
        """Each component's centre and parameters, with their standard errors."""
        return self.mixture.summary().join(self.standard_errors.add_suffix(" sd"))

    def krige(self, X_new: Any = None) -> xr.Dataset:
        """Predict from the fitted field, as the model's own ``krige`` does.

        `X_new` is measured from the grid's first cell. The default is every cell, gaps included.
        """
        if self._grid is None:
            raise ValueError("Kriging needs the field: use the result of fit_mixture.")
        return krige_grid(self.mixture, self._grid, self.noise, X_new)


def fit_mixture(
    field: Any,
    tiles: Sequence[Any] = (1, 2, 3),
    *,
    criterion: str = "bic",
    model: str = "matern",
    spacing: Any = None,
    nugget: bool = False,
    fixed: Mapping[str, float] | None = None,
    block: int = 16,
) -> MixtureFit:
    """Fit a `Mixture` with one component at the centre of each tile, for several tilings.

    The likelihood is the sum of the debiased Whittle likelihoods of small blocks. They are the same
    for every candidate, so the criteria compare like with like.

    Parameters
    ----------
    field : array_like, shape (nx, ny)
        A full, even grid.
    tiles : sequence of int or (int, int)
        The candidates: each is the number of components along each axis.
    criterion : {"bic", "aic"}
    model, spacing, nugget, fixed
        As for `whittle`. A fixed value holds for every component.
    block : int
        The blocks' least side, in cells. Ranges far beyond it are poorly determined.

    Returns
    -------
    MixtureFit

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> len(bmr.spectral.fit_mixture(field, tiles=[1, 2]).mixture.components)  # it is stationary
    1
    """
    grid = as_gridded("field", field, spacing, (2,))
    one_of("criterion", criterion, ("aic", "bic"))
    layouts = [as_tiling("tiles", t) for t in (tiles if isinstance(tiles, Sequence) else [tiles])]
    if not layouts:
        raise ValueError("tiles must hold at least one candidate.")
    least = as_count("block", block, 4) * np.max(layouts, axis=0)
    require_size("field", grid.values.shape, least, f"for these tiles with blocks of {block}")
    blocks = Tiling(_cut(grid.values, block), _TAPER)
    start, limits = starting_values(grid, model, fixed, nugget)
    common = climb(Whittle(blocks, MODELS[model], grid.spacing), start, limits).params
    rows, fits = [], []
    for layout in layouts:
        count = layout[0] * layout[1]
        require_memory(120.0 * count * grid.values.size, f"A mixture of {count} components")
        geometry = _layout(grid, layout)
        weights = Mixture([MODELS[model]()] * count, *geometry).weights_on_grid(
            grid.values.shape, grid.spacing
        )
        likelihood = Whittle(blocks, MODELS[model], grid.spacing, [_cut(w, block) for w in weights])
        each = {n: v if n == "noise" else np.repeat(v, count) for n, v in common.items()}
        top = climb(likelihood, each, limits)
        if not top.converged:
            warn(f"The mixture on {layout} tiles did not converge.", ConvergenceWarning)
        errors = np.full(top.pressed.size, np.nan)
        inside = top.information[np.ix_(~top.pressed, ~top.pressed)]
        errors[~top.pressed] = np.sqrt(np.diag(np.linalg.pinv(inside, hermitian=True)))
        names = [name for name in limits if name != "noise"]  # which comes last
        spread = {n: top.params[n] * errors[i * count :][:count] for i, n in enumerate(names)}
        mixture = Mixture([likelihood.component(top.params, i) for i in range(count)], *geometry)
        fits.append((mixture, float(top.params["noise"][0]), pd.DataFrame(spread, range(count))))
        penalties = {"aic": 2.0, "bic": np.log(2 * likelihood.counts.sum())}
        scores = {name: cost * errors.size - 2 * top.value for name, cost in penalties.items()}
        rows.append({"components": count, "loglik": top.value, **scores})
    criteria = pd.DataFrame(rows, [f"{a} × {b}" for a, b in layouts])
    return MixtureFit(*fits[int(criteria[criterion].argmin())], criteria, grid)


def _layout(grid: Gridded, layout: tuple[int, int]) -> tuple[Array, float]:
    """The centres and the bandwidth."""
    sides = grid.spacing * grid.values.shape / layout
    axes = zip(layout, sides, grid.spacing, strict=True)
    centres = grid_points([side * (np.arange(n) + 0.5) - step / 2 for n, side, step in axes])
    return centres, _REACH * float(np.linalg.norm(sides)) / 2


def _cut(values: Array, block: int) -> Array:
    """Equal blocks that use all but a few cells at the far edges."""
    a, b = (n // block for n in values.shape)
    p, q = values.shape[0] // a, values.shape[1] // b
    return values[: a * p, : b * q].reshape(a, p, b, q).swapaxes(1, 2).reshape(-1, p, q)
