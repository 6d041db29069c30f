"""NUTS for a model in which long normal vectors have their standard deviations as parameters."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from bayesmr import __version__
from bayesmr.common.compat import InferenceData, get_group, set_group
from bayesmr.common.optimize import Maximum, curvature, maximize
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import serial_blas
from bayesmr.pymc.sampling import run_chains
from bayesmr.pymc.target import Target
from bayesmr.samplers.diagnostics import warn_unless_converged

_ROUNDS = 4


def sample_hierarchy(
    model: pm.Model,
    scales: Mapping[str, str],
    shape: tuple[int, int],
    tune: int,
    rng: np.random.Generator,
    workers: Workers,
) -> InferenceData:
    """``scales`` names each vector's standard deviation."""
    with serial_blas():
        idata = run_chains(model, shape, tune, rng, workers, _near_the_mode(model, scales))
    attrs = {
        "sampler": "nuts",
        "sampler_note": "it is hierarchical",
        "bayesmr_version": __version__,
    }
    set_group(idata, "posterior", get_group(idata, "posterior").assign_attrs(attrs))
    warn_unless_converged(idata, [rv.name for rv in model.free_RVs])
    return idata


def _near_the_mode(model: pm.Model, scales: Mapping[str, str]) -> dict[str, Any]:
    """NUTS with the curvature there, and the start.

    A mode over the scales would be far from typical, so each climb holds them, and an EM step then
    moves them.
    """
    target = Target(model)
    point, names, root = target.start.copy(), target.names, np.eye(target.size)
    held = np.isin(names, list(scales.values()))
    root = root[:, ~held]
    for _ in range(_ROUNDS):

        def whitened(step: Any, point: Any = point, root: Any = root) -> tuple[float, Any]:
            value, gradient = target.logp_and_gradient(point + root @ step)
            return value, gradient @ root

        point = point + root @ maximize(whitened, np.zeros(root.shape[1]), tolerance=1e-2).point
        top = Maximum(point, *target.logp_and_gradient(point))
        precision = curvature(target.logp_and_gradient, top)
        root = np.eye(target.size)[:, ~held] @ _inverse_root(precision[np.ix_(~held, ~held)])
        typical = point.copy()  # with each vector as long as it is expected to be
        vectors = np.isin(names, list(scales))
        typical[vectors] = np.copysign(np.hypot(point, np.linalg.norm(root, axis=1)), point)[
            vectors
        ]
        limits = np.where(held[:, None], [-np.inf, np.inf], typical[:, None])
        point[held] = maximize(partial(_among, target, held), typical, limits, 1e-2).point[held]
    root, start = _inverse_root(precision), target.expand(point)
    step = pm.NUTS(potential=QuadPotentialFull(root @ root.T), target_accept=0.8, model=model)
    return {"step": step, "initvals": {rv.name: start[rv.name] for rv in model.free_RVs}}


def _among(target: Target, free: Any, point: Any) -> tuple[float, Any]:
    value, gradient = target.logp_and_gradient(point)
    return value, gradient * free


def _inverse_root(precision: Any) -> Any:
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1.0))
