"""The lattice's parameters as `fit` estimates them, with their default priors."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.ranges import POSITIVE, REAL, SIMPLEX
from bayesmr.lattice.plane import Grids
from bayesmr.lattice.variation import SLOPE_SD
from bayesmr.model.parameters import Parameter, Prior, Shapes, normal_parameter, scale_parameter

if TYPE_CHECKING:
    from bayesmr.lattice.base import LatticeBase

_KAPPA_START, _NU_START, _WIDEST = 1.0, 0.5, 0.5


def default_parameters(lattice: "LatticeBase", given: Shapes, scale: float) -> list[Parameter]:
    levels, per_level, rules = lattice.levels, lattice.per_level, lattice.rules
    if "alpha" in given and "nu" in given:
        raise ValueError("Give alpha or nu, not both: nu determines alpha.")
    parameters = [scale_parameter("sigma", scale / _unit_deviation(lattice), 1.0)]
    if "sar" in rules:
        parameters.append(normal_parameter("sar", given["sar"], 1.0))  # only ever fixed
    else:
        parameters.append(
            _kappa(lattice, given.get("kappa", (levels,) if "kappa" in per_level else ()))
        )
    if "alpha" in given or ("alpha" in per_level and "nu" not in given and levels > 1):
        parameters.append(_alpha(levels))
    elif "nu" in given or levels > 1:
        prior = Prior("Normal", {"mu": 0.75, "sigma": 1.0})
        parameters.append(Parameter("nu", REAL, np.array(_NU_START), (-4.0, 6.0), prior))
    if "anisotropy" in rules:
        parameters.append(normal_parameter("anisotropy", (2,), 1.0))
    if "sigma_slopes" in rules:  # or the surface stands in for the long range, and κ runs away
        parameters = [replace(p, penalized=p.name in ("kappa", "nu")) for p in parameters]
    return parameters + [
        normal_parameter(n, shape, SLOPE_SD, True) for n, shape in lattice.nonstationary.items()
    ]


def _kappa(lattice: "LatticeBase", shape: tuple[int, ...]) -> Parameter:
    """The penalised-complexity prior: κ^(d/2) is exponential.

    A level is like a Matérn field of smoothness 2 − d/2, whose range is √(16 − 4d) / κ spacings.
    The prior puts 5% on a range below one spacing.

    A level whose range nears its lattice's width has little variance at the edges, so normalising
    it makes the field rougher there. Data that are rougher near one edge would reward that by any
    amount. So the prior falls steeply beyond half of the coarsest level's width.
    """
    dim, mesh = lattice.dim, lattice.mesh
    scale = np.sqrt(16 - 4 * dim) / np.log(20) ** (2 / dim)
    prior = Prior("Weibull", {"alpha": dim / 2, "beta": scale})
    if isinstance(mesh, Grids) and lattice.normalize:
        floor = np.sqrt(16 - 4 * dim) / (_WIDEST * max(mesh.shapes[0]))
        prior = Prior("FlooredWeibull", {**prior.arguments, "floor": floor, "shape": shape})
    start = np.full(shape, _KAPPA_START)
    return Parameter("kappa", POSITIVE, start, (1e-3, 1e2), prior, "level" if shape else None)


def _alpha(levels: int) -> Parameter:
    start = 4.0 ** (-_NU_START * np.arange(levels))
    prior = Prior("Dirichlet", {"a": np.ones(levels)})
    return Parameter("alpha", SIMPLEX, start / start.sum(), (1e-7, 1e7), prior, "level")


def _unit_deviation(lattice: "LatticeBase") -> float:
    """The field's standard deviation at the centre for σ = 1, at the starting values."""
    if lattice.normalize or lattice.raw:
        return 1.0
    params = {"sigma": np.array(1.0), "kappa": np.array(_KAPPA_START), "nu": np.array(_NU_START)}
    params |= {"anisotropy": np.zeros(2)} if lattice.anisotropic else {}
    return float(np.sqrt(lattice.variance(lattice.bounds.mean(axis=0)[None], params)[0]))
