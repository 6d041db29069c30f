"""The two-way analysis of variance behind the tests, and their result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayesmr.common.checks import as_finite, require_all
from bayesmr.common.ranges import POSITIVE
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.spectral import pictures

EFFECTS = ("places", "frequencies", "interaction")
_CLEAR_EXCESS = 3  # times its expectation. The χ² test itself rejects too readily.


def sums_of_squares(table: Array) -> Array:
    """Of tables (..., places, frequencies): one sum for each of `EFFECTS`, on a first axis."""
    centred = table - table.mean(axis=(-2, -1), keepdims=True)
    rows, columns = centred.mean(axis=-1, keepdims=True), centred.mean(axis=-2, keepdims=True)
    parts = np.broadcast_arrays(rows, columns, centred - rows - columns)
    return np.array([np.sum(part**2, axis=(-2, -1)) for part in parts])


@dataclass(frozen=True, eq=False, repr=False)
class Anova(Result):
    """An analysis of variance.

    Attributes
    ----------
    table : ndarray, shape (places, frequencies)
        What was analysed: log spectra, or transformed coherencies.
    variance : float or None
        Of one entry, if it is known. Then the tests are χ², and otherwise F.

    Examples
    --------
    >>> bmr.spectral.spectral_anova(np.exp([[0, 1, 2], [3, 4, 5.5]])).table
    array([[0. , 1. , 2. ],
           [3. , 4. , 5.5]])
    """

    table: Array
    variance: float | None
    _picture = pictures.anova

    @property
    def heading(self) -> str:
        return "Analysis of variance, with asymptotic p-values"

    @property
    def sums_of_squares(self) -> dict[str, float]:
        """For "places", "frequencies" and "interaction"."""
        return dict(zip(EFFECTS, sums_of_squares(self.table).tolist(), strict=True))

    def summary(self) -> pd.DataFrame:
        """Each effect's ``df``, ``sum_of_squares``, ``statistic`` and asymptotic ``pvalue``."""
        (m, n), squares = self.table.shape, sums_of_squares(self.table)
        df = np.array([m - 1, n - 1, (m - 1) * (n - 1)])
        if self.variance is None:
            statistic = np.append((squares / df)[:2] / (squares / df)[2], np.nan)
            pvalue = scipy.stats.f.sf(statistic, df, df[2])
        else:
            pvalue = scipy.stats.chi2.sf(statistic := squares / self.variance, df)
        columns = {"df": df, "sum_of_squares": squares, "statistic": statistic, "pvalue": pvalue}
        return pd.DataFrame(columns, list(EFFECTS))


def spectral_anova(spectra: Any, variance: float | None = None) -> Anova:
    """Analyse the logs of local spectra by place and by frequency.

    Parameters
    ----------
    spectra : array_like, shape (places, frequencies)
    variance : float, optional
        Of each log, if it is known. The tests are then χ², and otherwise F.

    Returns
    -------
    Anova

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> bmr.spectral.spectral_anova(np.exp([[0, 1, 2], [3, 4, 5.5]])).summary()["df"].tolist()[:3]
    [1, 2, 2]
    """
    table = as_finite("spectra", spectra)
    if table.ndim != 2 or min(table.shape) < 2:
        raise ValueError(f"spectra needs at least 2 places by 2 frequencies, got {table.shape}.")
    require_all("spectra", table, table > 0, "positive")
    if variance is not None:
        POSITIVE.check("variance", as_finite("variance", variance))
    return Anova(np.log(table), variance)


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(Result):
    """A test by simulation.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis.
    statistic : float
        Large values speak against it.
    null : ndarray
        The statistic of each simulation under it.
    asymptotic_pvalue : float
        From the χ² or F distribution. It rejects too often for most fields: use `pvalue`.
    anova : Anova
    places : xarray.DataArray or None
        For stationarity: each tile's standard deviation at short distances, over the typical one.

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> test = bmr.spectral.randomness_test(field, simulations=99, random_seed=0)
    >>> test.null.shape, test.pvalue
    ((99,), 0.01)
    """

    hypothesis: str
    statistic: float
    null: Array
    asymptotic_pvalue: float
    anova: Anova
    places: xr.DataArray | None = None
    _picture = pictures.test

    @property
    def pvalue(self) -> float:
        """The share of simulations, the data among them, with a statistic at least as large."""
        return float((1 + np.sum(self.null >= self.statistic)) / (1 + self.null.size))

    @property
    def heading(self) -> str:
        verdict = "rejected" if self.pvalue <= 0.05 else "not rejected"
        return f"Test of {self.hypothesis}: {verdict} at 5%, from {self.null.size} simulations"

    @property
    def finding(self) -> str:
        """If stationarity was rejected, where the field differs and what to try."""
        if self.places is None or self.pvalue > 0.05:
            return ""
        tiles = self.places.to_series()
        high, low = ("({:.4g}, {:.4g})".format(*at) for at in (tiles.idxmax(), tiles.idxmin()))
        text = (
            f"The field varies most in the tile about {high}, by {tiles.max():.2f} times the "
            f"typical amount, and least about {low}, by {tiles.min():.2f} times. "
        )
        interaction = self.anova.summary().loc["interaction"]
        if interaction["statistic"] < _CLEAR_EXCESS * interaction["df"]:
            return (
                text + "It is mainly the variance that differs: try bmr.Model, whose field adapts."
            )
        return text + "Its range or smoothness differs too: try spectral.fit_mixture."

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.finding}".strip()

    def summary(self) -> pd.DataFrame:
        names = ("statistic", "pvalue", "asymptotic_pvalue")
        return pd.DataFrame({name: getattr(self, name) for name in names}, [self.hypothesis])
