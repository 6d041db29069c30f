"""`Field`: a spatial field for a PyMC model of your own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmr.api.field_state import (
    FieldState,
    as_times,
    default_term,
    district_term,
    structured_term,
)
from bayesmr.api.marginal import Marginal
from bayesmr.common.checks import as_finite
from bayesmr.common.frames import as_pandas
from bayesmr.inputs.geography import Geography
from bayesmr.model.structure import Structure
from bayesmr.pymc.arguments import as_tensor, deterministic


class FieldSum:
    """Fields, each times a number, an array or a tensor."""

    # So that an array or a column times a field is left to the field.
    __array_ufunc__, __pandas_priority__ = None, 5000

    def __init__(self, multipliers: Mapping[FieldState, Any]) -> None:
        self._multipliers = dict(multipliers)

    def __repr__(self) -> str:
        return " + ".join(f"Field({field.name!r})" for field in self._multipliers)

    def __add__(self, other: Any) -> "FieldSum":
        if isinstance(other, int) and other == 0:  # the start of Python's sum
            return self
        if not isinstance(other, FieldSum):
            raise TypeError("Only a field can be added to a field. Give anything else as mu.")
        mine, theirs = self._multipliers, other._multipliers
        return FieldSum(mine | {f: v + mine[f] if f in mine else v for f, v in theirs.items()})

    def __mul__(self, other: Any) -> "FieldSum":
        if isinstance(other, FieldSum):
            raise TypeError("A product of fields is not Gaussian. Multiply their priors instead.")
        factor = as_tensor(other)
        factor = as_finite("A field's multiplier", other) if factor is None else factor
        return FieldSum({field: factor * value for field, value in self._multipliers.items()})

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "FieldSum":
        return self * -1

    def __sub__(self, other: Any) -> "FieldSum":
        return self + -other

    def marginal_likelihood(
        self,
        name: str,
        y: Any,
        *,
        mu: Any = 0.0,
        family: str = "normal",
        X: Any = None,
        time: Any = None,
        trials: Any = None,
        weights: Any = None,
        censored: Any = None,
        censored_above: Any = None,
        design: Any = None,
        beta_sd: Any = None,
        transform: str | None = None,
        dims: Any = None,
        **params: Any,
    ) -> Any:
        """Add the likelihood of `y` to the model, with the fields integrated out.

        That is exact for normal errors, and by Laplace's method for the other families. It leaves
        the sampler only a few parameters, so it is much faster than `prior`.

        Parameters
        ----------
        name : str
            Of the observed variable.
        y : array_like or pm.Data, shape (n,)
            NaN is marginalised, never imputed. With normal errors it may be (replicates, n), and
            each replicate has its own fields.
        mu : tensor_like, scalar or (n,)
            The mean, on the scale of the family's link or of the transform.
        family : str
            As for `Model`. For a hurdle, give "bernoulli" to one field, and to another "gamma",
            "lognormal", "truncated_poisson" or "truncated_negative_binomial".
        X, time : array_like, optional
            Where and when the values are, if not at the fields' own places and times.
        trials : int or array_like, shape (n,)
            For a binomial.
        censored, censored_above : array_like of bool, shape (n,)
            Where the truth is below the value, or above it.
        weights, design, beta_sd
            As for `LatticeNormal`.
        transform : {None, "auto"}
            "auto" estimates a power transform of normal values, as `Model` does. It leaves a
            typical value and its slope unchanged, so `mu` keeps the data's units near there.
        dims : str or sequence of str, optional
        **params : tensor_like
            The family's own: ``noise``, which may have a value for each row, ``dispersion``,
            ``power``, ``df``, ``cut``, ``gap`` or ``gaps``. One that is not given gets its default
            prior, as ``{name}_noise``.

        Returns
        -------
        TensorVariable
            The observed variable.
        """
        self._require_timed(time)
        given = (
            family,
            trials,
            weights,
            (censored, censored_above),
            design,
            beta_sd,
            transform,
            params,
        )
        return Marginal(self._multipliers, X, time, *given).observe(name, y, mu, dims)

    def conditional(
        self,
        name: str,
        X_new: Any,
        *,
        time: Any = None,
        mu: Any = 0.0,
        pred_noise: bool = False,
        dims: Any = None,
    ) -> Any:
        """The field at new places, given the data, for ``pm.sample_posterior_predictive``.

        It follows `marginal_likelihood` or `prior`. All the conditionals of one likelihood are
        drawn jointly with each other and with its coefficients, so any expression of them is right.

        Parameters
        ----------
        name : str
            Of the new variable.
        X_new : array_like or pm.Data, shape (n_new, d)
        time : scalar, array_like or pm.Data, optional
            Needed if a field changes in time.
        mu : tensor_like
            It is added to the result. With a design, include ``design_new @ model["y_beta"]``.
        pred_noise : bool
            After `marginal_likelihood`, draw new observations in the data's units, each of weight
            1 or of one trial. Otherwise the result is on the scale of `mu`.
        dims : str or sequence of str, optional

        Returns
        -------
        TensorVariable, shape (n_new,) or (replicates, n_new)
        """
        for field in self._multipliers:
            field.require_same_model()
            if field.predicted is None:
                raise ValueError(
                    f"The field {field.name!r} is in no likelihood yet: call marginal_likelihood "
                    "or prior first."
                )
        likelihoods = {field.likelihood for field in self._multipliers}
        if pred_noise and (None in likelihoods or len(likelihoods) > 1):
            raise ValueError("pred_noise needs fields that one marginal_likelihood integrates out.")
        inputs = self._inputs("X_new", X_new, time)
        total = self._total({f: f.predicted(v) for f, v in inputs.items() if f.predicted})
        total = total + (as_finite("mu", mu) if as_tensor(mu) is None else mu)
        return deterministic(
            name, likelihoods.pop().observations(total) if pred_noise else total, dims
        )

    def prior(self, name: str, X: Any = None, *, time: Any = None, dims: Any = None) -> Any:
        """The field's values themselves, for any likelihood, or for several that share it.

        The model gains standard normals, ``{field}_normals``, and the values are a deterministic
        of them. It may be called again for other places of the same field.

        Parameters
        ----------
        name : str
            Of the new variable.
        X : array_like or pm.Data, shape (n, d), optional
            The default is the field's own places. If it is a ``pm.Data``, then ``pm.set_data`` and
            ``pm.sample_posterior_predictive`` predict at other places.
        time : scalar, array_like or pm.Data, optional
            Needed with `X` if a field changes in time.
        dims : str, optional

        Returns
        -------
        TensorVariable, shape (n,)
        """
        inputs = self._inputs("X", X, time)
        return deterministic(name, self._total({f: f.sampled(v) for f, v in inputs.items()}), dims)

    def _require_timed(self, time: Any) -> None:
        if time is not None and all(field.time is None for field in self._multipliers):
            raise ValueError("time is for a field that changes in time: give it to bmr.Field too.")

    def _inputs(self, label: str, X: Any, time: Any) -> dict[FieldState, Any]:
        self._require_timed(time)
        found = {field: field.inputs(label, X, time) for field in self._multipliers}
        for field, multiplier in self._multipliers.items():
            shape = multiplier.shape if as_tensor(multiplier) is None else multiplier.type.shape
            n = found[field].type.shape[0]
            if len(shape) > 1 or (shape and n and shape[0] not in (None, 1, n)):
                raise ValueError(
                    f"{label} has {n} rows, but what multiplies {field.name!r} has shape {shape}. "
                    "Write the sum again with the multiplier's values at those rows."
                )
        return found

    def _total(self, values: Mapping[FieldState, Any]) -> Any:
        each = [value * self._multipliers[field] for field, value in values.items()]
        return sum(each[1:], each[0])


class Field(FieldSum):
    """A Gaussian field with mean zero, to use in a PyMC model as one would use ``pm.gp``.

    Fields can be added, and multiplied by a column to give a coefficient that varies in space. A
    sum has the same three methods. A parameter that is not given gets its default prior when the
    field is first used, as a variable such as ``{name}_sigma``. The default priors follow the
    data's scale in `marginal_likelihood`, and expect a standard deviation near 1 in `prior`.

    Parameters
    ----------
    name : str
        It begins the names of the field's variables.
    X : array_like, DataFrame or GeoDataFrame, shape (n, d)
        The region that the field is laid out for, and the default places of its values. Columns
        named as longitude and latitude are projected, as in `Model`.
    structure : Lattice, SphereLattice, Wavelet or Taper, optional
        The covariance, in place of the default field of `Model`.
    stationary : bool
        Make the default field an isotropic Matérn field, with ``sigma``, ``nu`` and ``range``.
    time : array_like, shape (n,), optional
        Numbers or dates, for a default field that changes in time.
    dynamics : {"ar1", "iid", "rw"}
        How it changes.
    crs, lonlat
        As for `Model`.
    adjacency : optional
        As for `Model`. With it, `X` holds districts' ids, and the field is that of ``bym2``, with
        the parameters ``sigma`` and ``phi``.
    **params : tensor_like
        Any parameters, as numbers or random variables. The default field has ``sigma``, ``range``
        in the map's units (or ``kappa``), ``nu``, ``anisotropy``, ``rho`` and others that
        `Fit.summary` lists. A structure has those of `LatticeNormal`, `WaveletNormal` or
        `TaperedNormal`, and a wavelet needs ``root``.

    Examples
    --------
    >>> X = np.linspace(0, 1, 60)
    >>> y = np.sin(6 * X) + 0.1 * np.random.default_rng(0).normal(size=60)
    >>> with pm.Model():
    ...     field = bmr.Field("field", X, stationary=True, nu=2.0)
    ...     _ = field.marginal_likelihood("y", y, noise=0.1)
    ...     idata = bmr.sample(150, random_seed=0)
    ...     _ = field.conditional("peak", [0.25])
    ...     drawn = pm.sample_posterior_predictive(idata, var_names=["peak"], random_seed=0)
    >>> round(float(drawn["posterior_predictive"]["peak"].mean()))
    1
    """

    def __init__(
        self,
        name: str,
        X: Any,
        *,
        structure: Structure | None = None,
        stationary: bool = False,
        time: Any = None,
        dynamics: str = "ar1",
        crs: Any = None,
        lonlat: bool | None = None,
        adjacency: Any = None,
        **params: Any,
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be text, and X comes second; got {type(name).__name__}.")
        params, time = {n: v for n, v in params.items() if v is not None}, as_times(time)
        X = as_pandas(X)
        term: Any
        if adjacency is not None:
            if stationary or any(v is not None for v in (structure, time, crs, lonlat)):
                raise ValueError("With adjacency, a field takes only its sigma and its phi.")
            term = district_term(X, adjacency)
        elif structure is None:
            term = default_term(X, time, dynamics, stationary, Geography(crs, lonlat))
        elif stationary or not (time is None and crs is None and lonlat is None):
            raise ValueError("stationary, time, crs and lonlat are for the default field only.")
        else:
            term = structured_term(structure, X, params)
        super().__init__({FieldState(name, term, X, time, params): np.ones(())})
