"""The priors of `spacetime.deformation_model`, and where its chains start."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from bayesmr.bayes.potential import Function, potential
from bayesmr.bayes.target import Target
from bayesmr.common.optimize import curvature, maximize
from bayesmr.common.types import Array

_HIERARCHY = {"bending": "warp_normals", "sd_smooth": "sd_slopes", "sd_rough": "sd_normals"}


def build_model(
    basis: Array,
    unit: Array,
    centre: Array,
    side: float,
    scale: float,
    density: Function,
    identity: Any,
) -> pm.Model:
    """``basis`` holds the splines at the stations, whose places are ``centre + side * unit``."""
    coords = {"station": range(len(unit)), "axis": (0, 1), "warp": range(basis.shape[1])}
    with pm.Model(coords=coords, model=None) as model:
        u, v = pm.Normal("anisotropy", 0.0, 0.3, shape=2)
        r = pt.sqrt(1 + u**2 + v**2)
        stretch = pm.Deterministic("stretch", pt.stack([r + u, v, v, r - u]).reshape((2, 2)))
        bending = pm.HalfNormal("bending", 0.1, initval=0.02)
        normals = pm.Normal("warp_normals", dims=("warp", "axis"))
        weights = pm.Deterministic("warps", bending * normals, dims=("warp", "axis"))
        plane = side * (pt.dot(unit, stretch) + pt.dot(basis, weights))
        pm.Deterministic("d_plane", centre + plane, dims=("station", "axis"))

        surfaces = np.hstack([basis, unit / unit.std()])
        smooth = pm.HalfNormal("sd_smooth", 0.2) * pm.Normal("sd_slopes", shape=surfaces.shape[1])
        rough = pm.HalfNormal("sd_rough", 0.2) * pm.Normal("sd_normals", dims="station")
        sigma = pm.LogNormal("sigma", np.log(scale), 0.7)
        logs = pt.dot(surfaces - surfaces.mean(axis=0), smooth) + rough - rough.mean()
        sd = pm.Deterministic("sd", sigma * pt.exp(logs), dims="station")

        ls = pm.LogNormal("ls", np.log(side / 3), 1.0)
        noise = pm.Exponential("noise", 2 / scale)
        pm.Potential("y", potential(density, identity, plane / ls, sd, noise))
    return model


def near_the_mode(model: pm.Model) -> dict[str, Any]:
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
