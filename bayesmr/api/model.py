"""`Model`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmr.api.arrays import checked_settings
from bayesmr.common.frames import as_pandas
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Seed
from bayesmr.families.registry import FAMILIES, HURDLES, require_family
from bayesmr.geometry.systems import has_geometry
from bayesmr.inference.assembly import assemble
from bayesmr.inputs.columns import as_frame, as_table, numbers
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography, placed, with_geometry
from bayesmr.inputs.hurdle import Hurdle, tabular
from bayesmr.inputs.responses import as_sides
from bayesmr.inputs.source import require_same_index
from bayesmr.model.structure import Structure, require_structure
from bayesmr.results.hurdle import assembled_parts, kind_of_fit
from bayesmr.results.result import Fit

METHODS: tuple[str, ...] = ("auto", "bayes", "laplace", "ml", "reml")


class Model:
    """A model of one column of a table, written as a formula.

    Parameters
    ----------
    formula : str
        Such as ``"zinc ~ sqrt(dist) + C(ffreq) + field(x, y)"``. Beside fixed effects and their
        interactions it may hold ``field(x, y)``, ``field(x, y, time=t)``, ``s(x)``,
        ``(1 | group)`` and ``offset(x)``.
        It is never run as Python.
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
        the values that are.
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
        formula: str,
        table: Any,
        *,
        family: str = "normal",
        presence: str | None = None,
        trials: Any = None,
        weights: Any = None,
        censored: Any = None,
        censored_above: Any = None,
        structure: Structure | None = None,
        crs: Any = None,
        lonlat: bool | None = None,
        transform: str | None = "auto",
    ) -> None:
        parsed, table = Formula(formula), as_pandas(table)
        require_family(family, trials, FAMILIES)
        if presence is not None and family not in HURDLES:
            raise ValueError(f"presence is for a hurdle family, not {family}.")
        main = parsed.main_field or parsed.for_presence(presence).main_field
        if transform is not None and transform != "auto":
            raise ValueError(
                f"transform must be 'auto' or None, got {transform!r}. For another, "
                "write it in the formula, as log(zinc)."
            )
        if lonlat not in (None, True, False):
            raise ValueError(f"lonlat must be True, False or None, got {lonlat!r}.")
        if structure is not None:
            require_structure(structure)
            if crs is not None or lonlat is not None:
                raise ValueError(
                    "A structure has its own projection, so it takes no crs or lonlat."
                )
        if main is None and not (structure is None and crs is None and lonlat is None):
            raise ValueError(
                "structure, crs and lonlat are for a field(...), and the formula has none."
            )
        if has_geometry(table) and main is not None:
            columns = [argument.text for argument in main.arguments]
            if structure is None:
                table, crs = placed(table, columns, crs)
            else:
                table = with_geometry("table", table, columns, structure.frame.user_crs)
        if family != "normal" and weights is not None:
            raise ValueError(
                "weights are for the normal family. For an exposure, use offset(log(...))."
            )
        column, sizes = (
            trials if isinstance(trials, str) else None,
            weights if trials is None else trials,
        )
        if isinstance(sizes, str):
            sizes = numbers(as_table("table", table, [sizes])[sizes])
        require_same_index(table=table, weights=sizes, censored=censored, above=censored_above)
        if censored is not None or censored_above is not None:
            if family != "normal" or weights is not None:
                raise ValueError("censored is for the normal family, without weights.")
            count = len(as_frame("table", table))
            family, sizes = "censored", as_sides(table, censored, censored_above, count)
        given = Geography(crs, lonlat), structure, transform is not None
        self._data = tabular(
            parsed, table, sizes, *given, family=family, trials=column, presence=presence
        )

    def __repr__(self) -> str:
        return f"Model({self._data.formula.text!r}) of {self._data.count:,} values"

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
