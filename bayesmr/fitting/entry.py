"""`fit`."""

from collections.abc import Mapping
from typing import Any

from bayesmr.common.checks import as_count, one_of
from bayesmr.common.errors import ResolutionWarning, warn
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Seed
from bayesmr.fitting import maximum_likelihood
from bayesmr.fitting.data import Data
from bayesmr.fitting.problem import Problem
from bayesmr.fitting.resolution import check_resolution
from bayesmr.fitting.result import Fit
from bayesmr.gaussian.structure import Structure


def fit(
    structure: Structure,
    X: Any,
    y: Any,
    *,
    covariates: Any = None,
    trend: str = "linear",
    weights: Any = None,
    method: str = "bayes",
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 500,
    chains: int = 4,
    engine: str = "auto",
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Fit y = trend + covariates + field + noise.

    Parameters
    ----------
    structure : Lattice
        The covariance model's geometry.
    X : array_like, shape (n, d)
        The locations. They may repeat.
    y : array_like, shape (n,) or (replicates, n)
        NaN is missing. Replicates have independent fields, and share everything else.
    covariates : array_like, shape (n,) or (n, p)
        A table's column names are kept, and matched at prediction.
    trend : {"linear", "constant", "none"}
        A polynomial in the coordinates.
    weights : array_like, shape (n,)
        Observation i has the noise variance ``noise**2 / weights[i]``.
    method : {"bayes", "ml", "reml"}
        The posterior, maximum likelihood or restricted maximum likelihood.
    fixed : dict
        Parameters to hold at a value. If it holds them all, the fit is plain kriging.
    priors : dict
        For "bayes", PyMC distributions that replace default priors, such as
        ``{"kappa": pm.LogNormal.dist(0, 1)}``.
    draws, chains : int
        For "bayes", as in `sample`.
    engine : {"auto", "builtin", "cholmod"}
        The sparse Cholesky factorisation to use.
    random_seed : int or numpy.random.Generator, optional
        For "bayes". The other methods are deterministic.
    cores : int, optional
        Threads for sampling and for prediction. The default is all of them, up to four.
    progressbar : bool
        Whether long work shows a bar, here and in the result's methods.

    Warns
    -----
    ResolutionWarning
        If the data vary on a finer scale than the structure can represent.
    ConvergenceWarning
        If the optimiser or the sampler did not converge.
    """
    if not isinstance(structure, Structure):
        raise TypeError(
            f"structure must be such as bmr.Lattice(X), got {type(structure).__name__}."
        )
    one_of("method", method, ("bayes", "ml", "reml"))
    draws, chains = as_count("draws", draws, 4), as_count("chains", chains)
    fixed, priors = _mapping("fixed", fixed), _mapping("priors", priors)
    if priors and method != "bayes":
        raise ValueError(f"priors are for method='bayes', got method={method!r}.")
    workers, data = Workers(cores, progressbar), Data(structure, X, y, covariates, trend, weights)
    problem = Problem(structure, data, fixed, _prior_shapes(priors), engine)
    if method == "bayes" and problem.free:
        from bayesmr.fitting import bayesian  # PyMC loads only when it is needed

        estimate = bayesian.estimate(problem, priors, draws, chains, random_seed, workers)
    else:
        estimate = maximum_likelihood.estimate(problem, method == "reml", progressbar)
    resolution = None
    if problem.free:  # with all fixed, a misfit says more about the values than about the geometry
        resolution = check_resolution(problem, problem.complete(estimate.free), estimate.errors)
    if resolution is not None and resolution.too_coarse:
        message = (
            "The resolution is too coarse for these data: the leave-one-out errors of neighbours "
            f"have the correlation {resolution.observed:.2f}, where the model expects "
            f"{resolution.expected:.2f}. Fine detail is being treated as noise. "
            + structure._refinement
        )
        warn(message, ResolutionWarning)
        estimate = estimate.with_problem(message)
    return Fit(problem, method, estimate, workers)


def _mapping(name: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict by parameter name, got {type(value).__name__}.")
    return value or {}


def _prior_shapes(priors: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    if not priors:
        return {}
    from bayesmr.bayes.default_model import prior_shape

    return {name: prior_shape(name, prior) for name, prior in priors.items()}
