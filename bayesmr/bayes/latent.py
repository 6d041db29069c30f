"""`LatticeField`: a latent lattice field for any likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesmr.bayes.draws import Inputs
from bayesmr.bayes.kernel import digest, shared
from bayesmr.bayes.ops import FieldValues
from bayesmr.bayes.variable import as_parameter
from bayesmr.common.errors import ParameterError
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.gaussian.parameters import check_proposal
from bayesmr.gaussian.prediction import Points
from bayesmr.lattice.autoregression import chunks
from bayesmr.lattice.base import LatticeBase, require_lattice
from bayesmr.lattice.latent import AUTOREGRESSIVE, Latent


class FieldKernel:
    """Its methods take the standard normals and then the parameters."""

    rough = ()

    def __init__(self, latent: Latent, names: tuple[str, ...]) -> None:
        self.latent, self.names, self._rules = latent, names, latent.lattice._rules
        self.token = digest(["field", *latent.lattice._identity(latent.sites.points), names])

    def __reduce__(self) -> tuple[Any, ...]:
        return _kernel_for, (self.latent, self.names)

    def _named(self, params: Sequence[Array]) -> dict[str, Array]:
        named = dict(zip(self.names, params, strict=True))
        check_proposal(self._rules, named)
        return named

    def values(self, _: tuple[int, ...], normals: Array, *params: Array) -> list[Array]:
        """NaN for a bad proposal, which every sampler rejects."""
        try:
            with np.errstate(all="ignore"):
                return [self.latent.values(normals, self._named(params))]
        except ParameterError:
            return [np.full(len(self.latent.sites.points), np.nan)]

    def gradient(
        self, wanted: tuple[int, ...], cotangent: Array, normals: Array, *params: Array
    ) -> list[Array]:
        names = [self.names[i] for i in wanted]
        deep = any(name in AUTOREGRESSIVE for name in names)
        try:
            with np.errstate(all="ignore"):
                pulled, slopes = self.latent.pullback(cotangent, normals, self._named(params), deep)
        except ParameterError:
            return [np.zeros(normals.shape), *(np.zeros(params[i].shape) for i in wanted)]
        return [pulled, *(slopes[name] for name in names)]


def _kernel_for(latent: Latent, names: tuple[str, ...]) -> FieldKernel:
    return shared(FieldKernel(latent, names))


def LatticeField(
    name: str,
    lattice: LatticeBase,
    X: Any,
    *,
    sigma: Any,
    kappa: Any = None,
    alpha: Any = None,
    nu: Any = None,
    dims: Any = None,
    **more: Any,
) -> Any:
    """A zero-mean lattice field at X, (n,), to use in any likelihood, such as that of counts.

    It is non-centred: the model gains the standard normals ``{name}_normals``, one for each basis
    function, and the field is a deterministic of them. With a constant κ on a plain lattice, a
    gradient takes O(n + m log m). For Gaussian data, `LatticeNormal` is far faster.

    The parameters, among them ``anisotropy``, ``sar`` and the slopes, are those of `LatticeNormal`.
    `predict` and `simulate` give the field at new points.
    """
    lattice, params = require_lattice(lattice)._arrange(
        sigma=sigma, kappa=kappa, alpha=alpha, nu=nu, **more
    )
    inputs = [as_parameter(lattice._rules, key, value) for key, value in params.items()]
    kernel = _kernel_for(Latent(lattice, lattice._inside("X", X)), tuple(params))
    normals = pm.Normal(f"{name}_normals", shape=lattice.n_basis)
    return pm.Deterministic(name, FieldValues(kernel)(normals, *inputs), dims=dims)


def latent_fields(model: pm.Model) -> dict[str, Any]:
    """The model's `LatticeField` variables, each with the node that computes it."""
    nodes = {variable.name: variable.owner.inputs[0].owner for variable in model.deterministics}
    return {name: node for name, node in nodes.items() if node and isinstance(node.op, FieldValues)}


def field_draws(
    node: Any, posterior: xr.Dataset, where: Points, new_mean: Any, count: int, workers: Workers
) -> Array:
    """The field plus ``new_mean`` at evenly spaced draws, (draws, points)."""
    kernel, inputs = node.op.kernel, Inputs([new_mean, *node.inputs], posterior, "the field")
    lattice = kernel.latent.lattice
    parts = list(chunks(lattice._mesh, where.inside))

    def evaluate(values: list[Array]) -> Array:
        mean, normals, *params = values
        field = lattice._field(dict(zip(kernel.names, params, strict=True)))
        coefficients = field.autoregression.color(normals[:, None])
        return mean + where.fill(
            np.concatenate([field.evaluate(s, coefficients)[:, 0] for s in parts])
        )

    return np.array(list(workers.map(evaluate, inputs.spread(count), "Predicting")))
