"""The Bayesian Sampson–Guttorp model, after Damian, Sampson and Guttorp (2001, 2003)."""

from typing import Any, cast

import numpy as np

from bayesmr.api.arrays import checked_settings
from bayesmr.common.checks import as_count, as_response
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Seed
from bayesmr.inference.assembly import assemble
from bayesmr.inference.estimate import sampled_params
from bayesmr.inputs.arrays import Arrays
from bayesmr.results.result import Fit
from bayesmr.spacetime.d_plane import Deformation
from bayesmr.spacetime.deformed import Deformed

_DIMS = {"d_plane": ("station", "axis"), "sd": ("station",), "sd_normals": ("station",)}
_DIMS |= {"warps": ("warp", "axis"), "warp_normals": ("warp", "axis")}


def _data(X: Any, y: Any, knots: int, nu: float) -> Arrays:
    field = Deformed(X, knots, nu)
    values = as_response("y", y, len(field.sites))
    if values.ndim != 2 or len(values) < 2:
        raise ValueError(
            "A deformation is learned from repeated fields: give y as (replicates, n)."
        )
    return Arrays.of(field, X, y, None, "none", None, None)


def deformation_model(X: Any, y: Any, *, knots: int = 25, nu: float = 0.5) -> Any:
    """The PyMC model of a field with the covariance sᵢ sⱼ ρ(|f(xᵢ) − f(xⱼ)|), plus noise.

    f moves each point along a pair of thin-plate splines, in steps too small to fold the plane,
    and then stretches it. log s is a constant, a smooth surface, and a term for each station.

    Parameters
    ----------
    X : array_like, shape (n, 2)
    y : array_like, shape (replicates, n)
        Independent replicates about a zero mean. NaN is missing, and is marginalised.
    knots : int
        Of the splines. More allow finer deformations, and sample more slowly.
    nu : float
        The smoothness of the Matérn correlation ρ.

    Returns
    -------
    pm.Model

    References
    ----------
    The model of Sampson and Guttorp (1992), as described by Guttorp, Fuentes and Sampson (2005),
    "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> X = (rng := np.random.default_rng(0)).random((12, 2))
    >>> covariance = bmr.matern(np.linalg.norm(X - X[:, None], axis=2))
    >>> y = rng.multivariate_normal(np.zeros(12), covariance, 40)
    >>> "d_plane" in bmr.spacetime.deformation_model(X, y, knots=4).named_vars
    True
    """
    from bayesmr.pymc.default_model import default_model  # PyMC loads only when needed
    from bayesmr.pymc.recorded import record

    settings = checked_settings(["bayes"], "bayes", None, None, 4, 1, "auto", None, Workers(), {})
    model = assemble(_data(X, y, knots, nu), settings, np.random.default_rng(0))
    start = model.complete({p.name: p.start for p in model.free})
    field = cast(Deformed, model.field)
    return record(default_model({"": (model, {})}), field.recorded, start, field.identity, _DIMS)


def deformation(
    X: Any,
    y: Any,
    *,
    knots: int = 25,
    nu: float = 0.5,
    draws: int = 500,
    tune: int = 300,
    chains: int = 2,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Deformation:
    """Sample `deformation_model` by NUTS.

    The chains start from the best fit that is reached by bending the undeformed map. The posterior
    may have other modes, which they will not visit.

    Parameters
    ----------
    X, y, knots, nu
        As for `deformation_model`.
    draws, tune, chains, random_seed, cores, progressbar
        As for `bayesmr.sample`.

    Returns
    -------
    Deformation

    References
    ----------
    The model of Sampson and Guttorp (1992), as described by Guttorp, Fuentes and Sampson (2005),
    "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> X = (rng := np.random.default_rng(0)).random((12, 2))
    >>> covariance = bmr.matern(np.linalg.norm(X - X[:, None], axis=2))
    >>> y = rng.multivariate_normal(np.zeros(12), covariance, 40)
    >>> short = {"draws": 20, "tune": 20, "chains": 1, "progressbar": False}
    >>> found = bmr.spacetime.deformation(X, y, knots=4, random_seed=0, **short)
    >>> found.fold_probability
    0.0
    """
    from bayesmr.common.compat import get_group, set_group

    workers, options = Workers(cores, progressbar), {"tune": as_count("tune", tune, 0)}
    settings = checked_settings(
        ["bayes"], "bayes", None, None, draws, chains, "auto", random_seed, workers, options
    )
    fit = Fit.of(_data(X, y, knots, nu), settings, random_seed, None)
    field, posterior = cast(Deformed, fit.field), get_group(fit.idata, "posterior")
    rows = [field.recorded(p) for p in sampled_params(fit.additive, fit.estimate, chains * draws)]
    for name in *rows[0], "warps":
        values = (
            np.array([row[name] for row in rows]) if name in rows[0] else fit.estimate.samples[name]
        )
        dims = _DIMS.get(name, [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)])
        posterior[name] = ("chain", "draw", *dims), values.reshape(chains, draws, *values.shape[1:])
    posterior = posterior.drop_dims(["warps_dim_0", "warps_dim_1"], errors="ignore")
    labels = {dim: np.arange(posterior.sizes[dim]) for dim in ("station", "axis", "warp")}
    set_group(fit.idata, "posterior", posterior.assign_coords(labels))
    return Deformation(fit.idata, field.sites, fit)
