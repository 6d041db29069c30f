"""`Model`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmr.api.arrays import checked_settings
from bayesmr.api.model_data import Arguments
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Seed
from bayesmr.inference.assembly import assemble
from bayesmr.inputs.hurdle import Hurdle
from bayesmr.model.structure import Structure
from bayesmr.results.hurdle import assembled_parts
from bayesmr.results.kinds import kind_of_fit
from bayesmr.results.result import Fit

METHODS: tuple[str, ...] = ("auto", "bayes", "laplace", "ml", "reml")


class Model:
    """A model of one column of a table, written as a formula.

    Parameters
    ----------
    formula : str or list of str
        Such as ``"zinc ~ sqrt(dist) + C(ffreq) + field(x, y)"``. Beside fixed effects and their
        interactions it may hold ``field(x, y)``, ``field(x, y, time=t)``, ``s(x)``,
        ``(1 | group)``, ``bym2(district)`` and ``offset(x)``. It is never run as Python.
        A list has one formula for each of several responses, whose fields and errors are then
        correlated. The fit gives each by its name, as ``fit["zinc"]``. `family`, `trials`,
        `censored` and `censored_above` may then be lists too.
    table : DataFrame, GeoDataFrame or dict of columns
        Of pandas, polars or Arrow. Text and categories are classes, and dates count in days. A row
        whose response is NaN, or that has no trials or no weight, changes nothing. If a
        GeoDataFrame lacks the field's columns, they are its points, with their reference system.
    family : str
        The family of the values: "normal", "bernoulli", "binomial", "poisson", "negative_binomial",
        "gamma", "tweedie", "student_t", "beta", "ordered_beta" (which allows exact 0s and 1s) or
        "ordinal". Proportions and classes have a logit link, and counts and amounts a log link.
        "hurdle_gamma", "hurdle_lognormal", "hurdle_poisson" and
        "hurdle_negative_binomial" fit one model to whether a value is above zero, and another to
        the values that are. With "points", the table has a row for each point of a pattern, and the
        formula has no left side. Predictions are then of the points in a unit of area.
    presence : str, optional
        For a hurdle, the first part's formula, such as ``"~ depth + field(x, y)"``. The default is
        the main formula without its offsets. That part's parameters begin with ``presence_``.
    trials : str, int or array_like
        For a binomial, the column or the numbers of trials. A prediction is of one trial, and so a
        probability, unless its table has that column.
    weights : str or array_like, optional
        A column, or a number for each row. Row i has the noise variance ``noise**2 / weights[i]``.
    censored, censored_above : str or array_like, optional
        A column that is true or 1 where the truth is below the value, or above it. Values that are
        written like ``"<0.1"`` need neither.
    adjacency : table, matrix or libpysal weights, optional
        For ``bym2(id)``, the neighbours: two columns of ids, or a matrix whose rows the ids number.
        An island is paired with itself. A GeoDataFrame of polygons needs none.
    cells : DataFrame or GeoDataFrame, optional
        For the family "points", what covers the window and holds the covariates: the centres of an
        even grid, any centres with a column ``area``, or polygons.
    structure : Lattice, SphereLattice or Taper, optional
        The covariance of every field, in place of the default that adapts to the data.
    crs : str, int or pyproj.CRS, optional
        For longitude and latitude, the projection to use. For planar coordinates, the reference
        system that they are in, which `Fit.surface` then records.
    lonlat : bool, optional
        Whether a field's coordinates are degrees. By default their names tell.
    transform : {"auto", None}
        "auto" learns a power transform of the response, if there is a default field, no offset,
        and no function on the left of the formula. Results are in the units of the left side.

    Raises
    ------
    ValueError
        If the formula does not parse, a column is absent or has a gap, or a term is confounded.

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[:300]
    >>> fit = bmr.Model("precip ~ elevation + field(longitude, latitude)", rain).fit(random_seed=0)
    >>> list(fit.predict(rain[:3]))
    ['mean', 'sd', 'sd_obs']
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        table: Any,
        *,
        family: str | Sequence[str] = "normal",
        presence: str | None = None,
        trials: Any = None,
        weights: Any = None,
        censored: Any = None,
        censored_above: Any = None,
        adjacency: Any = None,
        cells: Any = None,
        structure: Structure | None = None,
        crs: Any = None,
        lonlat: bool | None = None,
        transform: str | None = "auto",
    ) -> None:
        given = Arguments(
            family, presence, trials, weights, censored, censored_above, adjacency, cells,
            structure, crs, lonlat, transform,
        )  # fmt: skip
        self._data = given.read(formula, table)

    def __repr__(self) -> str:
        return f"Model({self._data.description['Formula']!r}) of {self._data.count:,} values"

    def fit(
        self,
        method: str = "auto",
        *,
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        draws: int = 500,
        chains: int = 4,
        engine: str = "auto",
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
        executor: Any = None,
    ) -> Fit:
        """Estimate the parameters.

        Parameters
        ----------
        method : {"auto", "bayes", "laplace", "ml", "reml"}
            "bayes" samples the posterior, and "laplace" approximates it in seconds. "auto" takes
            "bayes" where a count of operations says that it is quick; the result's ``method``
            tells which it took. With "ml" and "reml", a default field keeps its priors.
        fixed, priors, draws, chains, engine, random_seed, cores, progressbar, executor
            As for `bayesmr.fit`. The parameters have the names in `Fit.summary`.

        Returns
        -------
        Fit
            Its methods take a table of new rows in place of coordinates and covariates.
        """
        workers = Workers(cores, progressbar)
        settings = checked_settings(
            METHODS, method, fixed, priors, draws, chains, engine, random_seed, workers, {}
        )
        return kind_of_fit(self._data).of(self._data, settings, random_seed, executor)

    def to_pymc(
        self,
        *,
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        engine: str = "auto",
    ) -> Any:
        """The ``pm.Model`` that "bayes" samples, to sample yourself or to build on.

        Its observed variable is ``y``, with the terms and the coefficients integrated out.
        `bayesmr.predict` takes a table of new rows for it. A hurdle has two, ``presence_y`` and
        ``positive_y``. Inside another model, the variables join that one, which is returned.

        Samplers record the coefficients as ``y_beta``. ``y_field`` is the main field at the data,
        and ``y_mu`` is all of the linear predictor but its fields. To draw those given the data,
        name them to ``pm.sample_posterior_predictive``.
        """
        from bayesmr.pymc.default_model import add_to_model  # PyMC loads only when needed

        settings = checked_settings(
            METHODS, "bayes", fixed, priors, 500, 4, engine, None, Workers(), {}
        )
        rng = np.random.default_rng(0)
        if isinstance(self._data, Hurdle):
            parts = assembled_parts(self._data, settings, rng)
        else:
            parts = {"": (assemble(self._data, settings, rng), settings)}
        return add_to_model({key: (model, own.priors) for key, (model, own) in parts.items()})
