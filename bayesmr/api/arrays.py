"""`fit`."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmr.common.checks import as_count, one_of
from bayesmr.common.frames import as_pandas
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Seed
from bayesmr.inputs.arrays import Arrays
from bayesmr.linalg import resolve_engine
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure, require_structure
from bayesmr.results.result import Fit


def fit(
    structure: Structure,
    X: Any,
    y: Any,
    *,
    covariates: Any = None,
    trend: str = "linear",
    weights: Any = None,
    support: Any = None,
    noise: str = "common",
    method: str = "bayes",
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 500,
    chains: int = 4,
    engine: str = "auto",
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
    executor: Any = None,
    **options: Any,
) -> Fit:
    """Fit y = trend + covariates + field + noise.

    Parameters
    ----------
    structure : Lattice, SphereLattice, Wavelet or Taper
        The covariance model's geometry.
    X : array_like, shape (n, d)
        The locations. They may repeat.
    y : array_like, shape (n,) or (replicates, n)
        NaN is missing. Replicates have independent fields, and share everything else.
    covariates : array_like, shape (n,), (n, p) or (replicates, n, p)
        A table's column names are kept, and matched at prediction. Its text and its categories
        are classes. In a dict, any column may have the shape (replicates, n).
    trend : {"linear", "constant", "none", "by_location"}
        A polynomial in the coordinates, or for replicates a mean for each location, which is
        kriged at new places.
    weights : array_like, shape (n,)
        Observation i has the noise variance ``noise**2 / weights[i]``.
    support : sparse matrix, shape (observations, n)
        For a lattice: each observation is this row times the field at `X`, such as an average over
        an area. Then `y`, `covariates` and `weights` have one value for each row.
    noise : {"common", "by_location"}
        With replicates, "by_location" learns a noise level for each location, shrunk to a common
        one. ``details`` then has ``noise_by_location`` and ``noise_spread``.
    method : {"bayes", "laplace", "ml", "reml", "gcv", "em"}
        The posterior, a quick approximation to it, maximum likelihood, restricted maximum
        likelihood, the noise ratio by generalised cross-validation, or a wavelet's EM.
    fixed : dict
        Parameters to hold at a value. If it holds them all, the fit is plain kriging.
    priors : dict
        For a posterior, PyMC distributions that replace default priors, such as
        ``{"kappa": pm.LogNormal.dist(0, 1)}``.
    draws, chains : int
        For "bayes", as in `sample`.
    engine : {"auto", "builtin", "cholmod"}
        The sparse Cholesky factorisation to use.
    random_seed : int or numpy.random.Generator, optional
        For a posterior, and for a Monte Carlo E step. Everything else is deterministic.
    cores : int, optional
        Threads for sampling and for prediction. The default is all of them, up to four.
    progressbar : bool
        Whether long work shows a bar, here and in the result's methods.
    executor : concurrent.futures.Executor or distributed.Client, optional
        For "bayes", as in `sample`. The result does not keep it: its methods take their own.
    **options
        Settings of the structure's own estimator, which its docstring lists.

    Returns
    -------
    Fit
        It has the estimates, and predicts, checks, reports and saves.

    Warns
    -----
    ResolutionWarning
        If the data vary on a finer scale than the structure can represent.
    ConvergenceWarning
        If the optimiser or the sampler did not converge.

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::5]
    >>> X, y = rain[["x", "y"]], np.log(rain["precip"])
    >>> fit = bmr.fit(bmr.Lattice(X, 6, 2), X, y, covariates=rain[["elevation"]], method="ml")
    >>> bool(fit.summary().loc["beta[elevation]", "lower"] > 0)  # it rains more higher up
    True
    """
    require_structure(structure)
    settings = checked_settings(
        structure.methods, method, fixed, priors, draws, chains, engine, random_seed,
        Workers(cores, progressbar), options,
    )  # fmt: skip
    settings = replace(settings, noise=one_of("noise", noise, ("common", "by_location")))
    X, y, covariates = map(as_pandas, (X, y, covariates))
    data = Arrays.of(structure, X, y, covariates, trend, weights, support)
    return Fit.of(data, settings, random_seed, executor)


def checked_settings(
    methods: Sequence[str], method: str, fixed: Any, priors: Any, draws: int, chains: int,
    engine: str, random_seed: Seed, workers: Workers, options: Mapping[str, Any],
) -> Settings:  # fmt: skip
    one_of("method", method, methods)
    resolve_engine(engine)
    draws, chains = as_count("draws", draws, 4), as_count("chains", chains)
    fixed, priors = _mapping("fixed", fixed), _mapping("priors", priors)
    if priors and method not in ("auto", "bayes", "laplace"):
        raise ValueError(f"priors are for method='bayes' or 'laplace', got method={method!r}.")
    seed = int(random_seed) if isinstance(random_seed, int | np.integer) else None
    if priors:
        from bayesmr.pymc.priors import check_prior  # PyMC loads only when needed

        priors = {name: check_prior(name, prior) for name, prior in priors.items()}
    fixed, options = deepcopy((fixed, options))  # refits must not see later changes
    return Settings(method, fixed, priors, options, engine, draws, chains, workers, seed=seed)


def _mapping(name: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict by parameter name, got {type(value).__name__}.")
    return dict(value or {})
