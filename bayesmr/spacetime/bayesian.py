"""The Bayesian Sampson–Guttorp model, after Damian, Sampson and Guttorp (2001, 2003)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_count, as_finite, as_locations, as_response
from bayesmr.common.parallel import Workers
from bayesmr.common.ranges import POSITIVE
from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Seed
from bayesmr.spacetime.d_plane import Deformation, Warps, log_density_and_gradient

_SCALARS = ("ls", "sigma", "noise", "bending", "sd_smooth", "sd_rough")


def deformation_model(X: Any, y: Any, *, knots: int = 25, nu: float = 0.5) -> Any:
    """The PyMC model of a field with the covariance sᵢ sⱼ ρ(|f(xᵢ) − f(xⱼ)|), plus noise.

    f is a stretch of determinant 1 plus a pair of thin-plate splines, whose prior penalises the
    bending energy. log s is a constant, a smooth surface, and a term for each station.

    Parameters
    ----------
    X : array_like, shape (n, 2)
    y : array_like, shape (replicates, n)
        Independent replicates about a zero mean. NaN is missing, and is marginalised.
    knots : int
        Of the splines. More allow finer deformations, and sample more slowly.
    nu : float
        The smoothness of the Matérn correlation ρ.
    """
    from bayesmr.bayes.deformation import build_model  # PyMC loads only when needed

    points = as_locations("X", X, 2)
    values = as_response("y", y, len(points))
    if values.ndim != 2 or len(values) < 2:
        raise ValueError(
            "A deformation is learned from repeated fields: give y as (replicates, n)."
        )
    POSITIVE.check("nu", as_finite("nu", nu))
    warps, scale = Warps(points, knots), np.sqrt(np.nanmean(values**2))
    POSITIVE.check("The root mean square of y", scale)
    function = partial(log_density_and_gradient, values, float(nu))
    geometry = warps(points), warps.unit(points), warps.centre, warps.side
    return build_model(*geometry, scale, function, ("deformation", values, nu))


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
    """Sample `deformation_model` by NUTS. The other arguments are those of `bayesmr.sample`.

    The chains start from the best fit that is reached by bending the undeformed map. The posterior
    may have other modes, with other folds, which they will not visit.
    """
    from bayesmr.bayes.compat import convergence, get_group
    from bayesmr.bayes.deformation import near_the_mode
    from bayesmr.bayes.sampling import run_chains, warn_unless_converged

    model, workers = deformation_model(X, y, knots=knots, nu=nu), Workers(cores, progressbar)
    shape = as_count("chains", chains), as_count("draws", draws, 4)
    tune = as_count("tune", tune, 0)
    with serial_blas():
        rng = np.random.default_rng(random_seed)
        idata = run_chains(model, shape, tune, rng, workers, near_the_mode(model))
    warn_unless_converged(idata, [*_SCALARS, "d_plane", "sd"])
    rows, points = {}, as_locations("X", X, 2)
    for name in _SCALARS:
        values = get_group(idata, "posterior")[name].values
        spread = [values.std(), *np.quantile(values, [0.025, 0.975])]
        rows[name] = [values.mean(), *spread, *convergence(values)[:2]]
    table = pd.DataFrame(rows, ["estimate", "sd", "lower", "upper", "r_hat", "ess_bulk"]).T
    return Deformation(idata, points, Warps(points, knots), float(nu), table)
