"""The Bayesian Sampson–Guttorp model, after Damian, Sampson and Guttorp (2001, 2003)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from bayesmr.bayes.compat import convergence, get_group
from bayesmr.bayes.sampling import run_chains, warn_unless_converged
from bayesmr.bayes.target import Target
from bayesmr.bayes.term import term
from bayesmr.common.checks import as_count, as_finite, as_locations, as_response
from bayesmr.common.optimize import curvature, maximize
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Seed
from bayesmr.gaussian.parameters import POSITIVE
from bayesmr.spacetime.d_plane import Deformation, Warps, log_density_and_gradient

_SCALARS = ("ls", "sigma", "noise", "bending", "sd_smooth", "sd_rough")
_HIERARCHY = {"bending": "warp_normals", "sd_smooth": "sd_slopes", "sd_rough": "sd_normals"}


def deformation_model(X: Any, y: Any, *, knots: int = 25, nu: float = 0.5) -> pm.Model:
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
    points = as_locations("X", X, 2)
    values = as_response("y", y, len(points))
    if values.ndim != 2 or len(values) < 2:
        raise ValueError(
            "A deformation is learned from repeated fields: give y as (replicates, n)."
        )
    POSITIVE.check("nu", as_finite("nu", nu))
    warps, scale = Warps(points, knots), np.sqrt(np.nanmean(values**2))
    POSITIVE.check("The root mean square of y", scale)
    basis, unit = warps(points), warps.unit(points)
    coords = {"station": range(len(points)), "axis": (0, 1), "warp": range(basis.shape[1])}
    with pm.Model(coords=coords, model=None) as model:
        u, v = pm.Normal("anisotropy", 0.0, 0.3, shape=2)
        r = pt.sqrt(1 + u**2 + v**2)
        stretch = pm.Deterministic("stretch", pt.stack([r + u, v, v, r - u]).reshape((2, 2)))
        bending = pm.HalfNormal("bending", 0.1, initval=0.02)
        normals = pm.Normal("warp_normals", dims=("warp", "axis"))
        weights = pm.Deterministic("warps", bending * normals, dims=("warp", "axis"))
        plane = warps.side * (pt.dot(unit, stretch) + pt.dot(basis, weights))
        pm.Deterministic("d_plane", warps.centre + plane, dims=("station", "axis"))

        surfaces = np.hstack([basis, unit / unit.std()])
        smooth = pm.HalfNormal("sd_smooth", 0.2) * pm.Normal("sd_slopes", shape=surfaces.shape[1])
        rough = pm.HalfNormal("sd_rough", 0.2) * pm.Normal("sd_normals", dims="station")
        sigma = pm.LogNormal("sigma", np.log(scale), 0.7)
        logs = pt.dot(surfaces - surfaces.mean(axis=0), smooth) + rough - rough.mean()
        sd = pm.Deterministic("sd", sigma * pt.exp(logs), dims="station")

        ls = pm.LogNormal("ls", np.log(warps.side / 3), 1.0)
        noise = pm.Exponential("noise", 2 / scale)
        function = partial(log_density_and_gradient, values, float(nu))
        pm.Potential("y", term(function, ("deformation", values, nu), plane / ls, sd, noise))
    return model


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
    model, workers = deformation_model(X, y, knots=knots, nu=nu), Workers(cores, progressbar)
    shape = as_count("chains", chains), as_count("draws", draws, 4)
    tune = as_count("tune", tune, 0)
    with serial_blas():
        rng = np.random.default_rng(random_seed)
        idata = run_chains(model, shape, tune, rng, workers, _near_the_mode(model))
    warn_unless_converged(idata, [*_SCALARS, "d_plane", "sd"])
    rows, points = {}, as_locations("X", X, 2)
    for name in _SCALARS:
        values = get_group(idata, "posterior")[name].values
        spread = [values.std(), *np.quantile(values, [0.025, 0.975])]
        rows[name] = [values.mean(), *spread, *convergence(values)[:2]]
    table = pd.DataFrame(rows, ["estimate", "sd", "lower", "upper", "r_hat", "ess_bulk"]).T
    return Deformation(idata, points, Warps(points, knots), float(nu), table)


def _near_the_mode(model: pm.Model) -> dict[str, Any]:
    """NUTS with the curvature there, and the start.

    A mode over the scales of the normals would be far from typical, so the climb holds them, and
    each round resets them to give their normals a mean square of one.
    """
    target = Target(model)
    point, names = target.start.copy(), target.names
    held = np.isin(names, list(_HIERARCHY))
    for last in False, False, True:
        limits = np.where(held[:, None], point[:, None], [-np.inf, np.inf])
        top = maximize(target.logp_and_gradient, point, limits, tolerance=1e-2)
        values, vectors = np.linalg.eigh(curvature(target.logp_and_gradient, top))
        covariance, point = vectors / np.maximum(np.abs(values), 1.0) @ vectors.T, top.point
        if last:
            break
        for scale, normals in _HIERARCHY.items():
            own = names == normals
            size = np.sqrt(np.mean(point[own] ** 2 + np.diag(covariance)[own]))
            point[own] /= size
            point[names == scale] += np.log(size)
    step = pm.NUTS(potential=QuadPotentialFull(covariance), target_accept=0.85, model=model)
    start = target.expand(point)
    return {"step": step, "initvals": {rv.name: start[rv.name] for rv in model.free_RVs}}
