"""The lattice's parameters as `fit` estimates them, with their default priors."""

from collections.abc import Collection

import numpy as np

from bayesmr.gaussian.parameters import (
    POSITIVE,
    REAL,
    SIMPLEX,
    Parameter,
    Prior,
    scale_parameter,
)
from bayesmr.gaussian.structure import Shapes
from bayesmr.lattice.field import Field, Sites
from bayesmr.lattice.grids import Grids

_KAPPA_START, _NU_START = 1.0, 0.5


def default_parameters(
    grids: Grids, normalize: bool, per_level: Collection[str], given: Shapes, scale: float
) -> list[Parameter]:
    if "alpha" in given and "nu" in given:
        raise ValueError("Give alpha or nu, not both: nu determines alpha.")
    kappa_shape = given.get("kappa", (grids.levels,) if "kappa" in per_level else ())
    parameters = [
        scale_parameter("sigma", scale / _unit_deviation(grids, normalize), 1.0),
        _kappa(grids.dim, kappa_shape),
    ]
    if "alpha" in given or ("alpha" in per_level and "nu" not in given and grids.levels > 1):
        parameters.append(_alpha(grids.levels))
    elif "nu" in given or grids.levels > 1:
        prior = Prior("Normal", {"mu": 0.75, "sigma": 1.0})
        parameters.append(Parameter("nu", REAL, np.array(_NU_START), (-4.0, 6.0), prior))
    return parameters


def _kappa(dim: int, shape: tuple[int, ...]) -> Parameter:
    """The penalised-complexity prior: κ^(d/2) is exponential.

    A level is like a Matérn field of smoothness 2 − d/2, whose range is √(16 − 4d) / κ spacings.
    The prior puts 5% on a range below one spacing.
    """
    scale = np.sqrt(16 - 4 * dim) / np.log(20) ** (2 / dim)
    prior = Prior("Weibull", {"alpha": dim / 2, "beta": scale})
    start = np.full(shape, _KAPPA_START)
    return Parameter("kappa", POSITIVE, start, (1e-3, 1e2), prior, "level" if shape else None)


def _alpha(levels: int) -> Parameter:
    start = 4.0 ** (-_NU_START * np.arange(levels))
    prior = Prior("Dirichlet", {"a": np.ones(levels)})
    return Parameter("alpha", SIMPLEX, start / start.sum(), (1e-7, 1e7), prior, "level")


def _unit_deviation(grids: Grids, normalize: bool) -> float:
    """The field's standard deviation at the centre for σ = 1, at the starting values."""
    params = {"sigma": np.array(1.0), "kappa": np.array(_KAPPA_START), "nu": np.array(_NU_START)}
    centre = Sites(grids, grids.extent.mean(axis=0)[None])
    return 1.0 if normalize else float(np.sqrt(Field(grids, False, params).variance(centre)[0]))
