"""Tests on local spectra. Each p-value is simulated from a null model fitted to the field."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr
from scipy import interpolate

from bayesmr.common.checks import as_count
from bayesmr.common.gridded import Gridded, as_gridded
from bayesmr.common.types import Array, Seed
from bayesmr.geometry.points import grid_points
from bayesmr.spectral.anova import HypothesisTest, sums_of_squares
from bayesmr.spectral.estimation import fit_grid, starting_values
from bayesmr.spectral.local import Windows, analyse
from bayesmr.stationary.circulant import Embedding

_CELLS_AT_ONCE = 2**21
_MOST_NU = 3.0


class _Test:
    def __init__(
        self, field: Any, spacing: Any, tiles: Any, window: int, simulations: int, seed: Seed
    ) -> None:
        self.grid, self._window = as_gridded("field", field, spacing, (2,)), window
        self.windows = Windows(self.grid.values.shape, tiles, window)
        self.anova = analyse(self.grid, self.windows).anova
        self.count, self.rng = as_count("simulations", simulations, 19), np.random.default_rng(seed)

    def stationary_fields(self, grid: Gridded) -> Iterator[Array]:
        """From a Matérn with a nugget. Windows cannot tell ranges far beyond them apart."""
        start, limits = starting_values(grid, "matern", None, True)
        limits["ls"] = limits["ls"][0], 3.0 * self._window * grid.spacing.min()
        limits["nu"] = limits["nu"][0], _MOST_NU
        likelihood, top = fit_grid(grid, "matern", start, limits, "hann")
        process, shape = likelihood.component(top.params), grid.values.shape
        embedding = Embedding(lambda lags: process.lag_table(lags, grid.spacing), shape)
        batch = max(_CELLS_AT_ONCE // grid.values.size, 2)
        for done in range(0, self.count, batch):
            fields = embedding.draw(self.rng, min(batch, self.count - done))
            yield from fields + top.params["noise"] * self.rng.standard_normal(fields.shape)

    def result(
        self, hypothesis: str, squares: Callable[[Array], Array], df: int, fields: Iterator[Array]
    ) -> HypothesisTest:
        tables = np.log([self.windows.spectra(field) for field in fields])
        statistic = float(squares(self.anova.table)) / self.windows.variance
        null, asymptotic = (
            squares(tables) / self.windows.variance,
            scipy.stats.chi2.sf(statistic, df),
        )
        return HypothesisTest(hypothesis, statistic, null, float(asymptotic), self.anova)


def stationarity_test(
    field: Any,
    *,
    spacing: Any = None,
    tiles: Any = 3,
    window: int = 7,
    simulations: int = 199,
    random_seed: Seed = None,
) -> HypothesisTest:
    """Test that the spectrum is the same in every tile.

    The statistic is the sum of squares of the log `local_spectra` between places and of their
    interaction with frequency. It is compared with Gaussian fields from a fitted Matérn with a
    nugget, so heavy tails or skew also count against the hypothesis: transform such data first.

    Parameters
    ----------
    field, spacing, tiles, window
        As for `local_spectra`.
    simulations : int
        The least possible p-value is 1 / (1 + simulations).
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    HypothesisTest

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> rougher = field * np.linspace(1, 3, 48)
    >>> bool(bmr.spectral.stationarity_test(rougher, random_seed=0).pvalue < 0.05)
    True
    """
    test = _Test(field, spacing, tiles, window, simulations, random_seed)
    places, frequencies = test.anova.table.shape
    found = test.result(
        "stationarity",
        lambda table: sums_of_squares(table)[[0, 2]].sum(axis=0),
        (places - 1) * frequencies,
        test.stationary_fields(test.grid),
    )
    logs = test.anova.table.mean(axis=1).reshape(test.windows.tiles) / 2
    centres = [c * step for c, step in zip(test.windows.centres, test.grid.spacing, strict=True)]
    return replace(found, places=xr.DataArray(np.exp(logs - np.median(logs)), centres))


def modulation_test(
    field: Any,
    *,
    spacing: Any = None,
    tiles: Any = 3,
    window: int = 7,
    simulations: int = 199,
    random_seed: Seed = None,
) -> HypothesisTest:
    """Test that the field is a stationary one times a smooth function of place.

    The statistic is the interaction's sum of squares.

    Parameters
    ----------
    field, spacing, tiles, window, simulations, random_seed
        As for `stationarity_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> scaled = field * np.linspace(1, 2, 48)
    >>> bool(bmr.spectral.modulation_test(scaled, random_seed=0).pvalue < 0.05)
    False
    """
    test = _Test(field, spacing, tiles, window, simulations, random_seed)
    values, (places, frequencies) = test.grid.values, test.anova.table.shape
    level = test.anova.table.mean(axis=1).reshape(test.windows.tiles) / 2
    for axis, (centres, n) in enumerate(zip(test.windows.centres, values.shape, strict=True)):
        level = interpolate.make_interp_spline(centres, level, min(centres.size - 1, 1), axis=axis)(
            np.arange(n) if centres.size > 1 else np.full(n, centres[0])
        )
    scale = np.exp(level - level.mean())
    steady = test.grid._replace(values=(values - np.average(values, weights=scale**-2)) / scale)
    return test.result(
        "uniform modulation",
        lambda table: sums_of_squares(table)[2],
        (places - 1) * (frequencies - 1),
        (scale * simulated for simulated in test.stationary_fields(steady)),
    )


def isotropy_test(
    field: Any,
    *,
    spacing: Any = None,
    tiles: Any = 3,
    window: int = 7,
    simulations: int = 199,
    random_seed: Seed = None,
) -> HypothesisTest:
    """Test that the spectrum is the same at frequencies that a turn or a mirror image exchanges.

    The statistic is the sum of squares between such frequencies, which finds an elongation in any
    direction. The cells must be square.

    Parameters
    ----------
    field, spacing, tiles, window, simulations, random_seed
        As for `stationarity_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> stretched = bmr.spectral.Matern(ls=3).simulate((144, 48), random_seed=0)[::3]
    >>> bool(bmr.spectral.isotropy_test(stretched, random_seed=0).pvalue < 0.05)
    True
    """
    test = _Test(field, spacing, tiles, window, simulations, random_seed)
    if np.ptp(test.grid.spacing) > 0.01 * test.grid.spacing.max():
        raise ValueError(f"Isotropy needs square cells, got the spacing {test.grid.spacing}.")
    turned = np.sort(np.abs(grid_points(test.windows.frequencies)), axis=1)
    ring = np.unique(turned, axis=0, return_inverse=True)[1].ravel()
    alike = ring[:, None] == ring

    def squares(table: Array) -> Array:
        means = table.mean(axis=-2)
        return table.shape[-2] * np.sum((means - means @ alike / alike.sum(axis=0)) ** 2, axis=-1)

    fields = test.stationary_fields(test.grid)
    return test.result("isotropy", squares, ring.size - ring.max() - 1, fields)


def randomness_test(
    field: Any,
    *,
    spacing: Any = None,
    tiles: Any = 3,
    window: int = 7,
    simulations: int = 199,
    random_seed: Seed = None,
) -> HypothesisTest:
    """Test that the cells are independent and alike, so that the spectrum is flat.

    The statistic is the sum of squares between frequencies. It is compared with shuffles of the
    cells, so the test is exact for any distribution.

    Parameters
    ----------
    field, spacing, tiles, window, simulations, random_seed
        As for `stationarity_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(48, 48))
    >>> bool(bmr.spectral.randomness_test(noise, random_seed=0).pvalue < 0.05)
    False
    """
    test = _Test(field, spacing, tiles, window, simulations, random_seed)
    return test.result(
        "complete randomness",
        lambda table: sums_of_squares(table)[1],
        test.anova.table.shape[1] - 1,
        (test.rng.permuted(test.grid.values) for _ in range(test.count)),
    )
