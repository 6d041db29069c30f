"""`LatticeField`: a lattice field that is sampled, for any likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.scalar import Identity

from bayesmr.common.digest import digest
from bayesmr.common.errors import ParameterError
from bayesmr.common.parallel import Workers
from bayesmr.common.ranges import check_proposal
from bayesmr.common.types import Array
from bayesmr.lattice.base import LatticeBase, require_lattice
from bayesmr.lattice.noncentred import AUTOREGRESSIVE, NonCentred
from bayesmr.model.prediction import Points
from bayesmr.pymc.callback import shared
from bayesmr.pymc.draws import Inputs
from bayesmr.pymc.ops import FieldValues
from bayesmr.pymc.variable import as_parameter


class FieldCallback:
    """Its methods take the standard normals and then the parameters."""

    rough = ()

    def __init__(self, field: NonCentred, names: tuple[str, ...]) -> None:
        self.field, self.names, self._rules = field, names, field.lattice.rules
        points = field.sites.points
        self.token = digest(
            [
                "field",
                *field.lattice.identity,
                *field.lattice.inputs_identity(points),
                points,
                names,
            ]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _callback_for, (self.field, self.names)

    def _named(self, params: Sequence[Array]) -> dict[str, Array]:
        named = dict(zip(self.names, params, strict=True))
        check_proposal(self._rules, named)
        return named

    def values(self, _: tuple[int, ...], normals: Array, *params: Array) -> list[Array]:
        """NaN for a bad proposal, which every sampler rejects."""
        try:
            with np.errstate(all="ignore"):
                return [self.field.values(normals, self._named(params))]
        except ParameterError:
            return [np.full(len(self.field.sites.points), np.nan)]

    def gradient(
        self, wanted: tuple[int, ...], cotangent: Array, normals: Array, *params: Array
    ) -> list[Array]:
        names = [self.names[i] for i in wanted]
        deep = any(name in AUTOREGRESSIVE for name in names)
        try:
            with np.errstate(all="ignore"):
                pulled, slopes = self.field.pullback(cotangent, normals, self._named(params), deep)
        except ParameterError:
            return [np.zeros(normals.shape), *(np.zeros(params[i].shape) for i in wanted)]
        return [pulled, *(slopes[name] for name in names)]


def _callback_for(field: NonCentred, names: tuple[str, ...]) -> FieldCallback:
    return shared(FieldCallback(field, names))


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
    `predict` and `simulate` give the field at new points. It has the lattice's own levels only, not
    the finer ones that ``Lattice(X)`` adds among crowded locations.

    Parameters
    ----------
    name : str
        Of the variable in the model.
    lattice : Lattice or SphereLattice
    X : array_like, shape (n, d)
        The locations.
    sigma, kappa, alpha, nu, **more : tensor_like
        As for `LatticeNormal`.
    dims : str, optional
        The name of the dimension of the locations.

    Returns
    -------
    TensorVariable, shape (n,)

    References
    ----------
    Nychka, Bandyopadhyay, Hammerling, Lindgren and Sain (2015), "A multi-resolution Gaussian
    process model for the analysis of large spatial data sets".

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)
    >>> with pm.Model() as model:
    ...     field = bmr.LatticeField("u", bmr.Lattice(X, 4, 2), X, sigma=1.0, kappa=1.0, nu=0.5)
    ...     counts = pm.Poisson("counts", pm.math.exp(field), observed=np.arange(30) // 10)
    >>> model.free_RVs
    [u_normals]
    """
    lattice, params = (
        require_lattice(lattice)
        .plain()
        .arrange(sigma=sigma, kappa=kappa, alpha=alpha, nu=nu, **more)
    )
    inputs = [as_parameter(lattice.rules, key, value) for key, value in params.items()]
    callback = _callback_for(NonCentred(lattice, lattice.inside("X", X)), tuple(params))
    normals = pm.Normal(f"{name}_normals", shape=lattice.n_basis)
    return pm.Deterministic(name, FieldValues(callback)(normals, *inputs), dims=dims)


def lattice_fields(model: pm.Model) -> dict[str, Any]:
    """The model's `LatticeField` variables, each with the node that computes it."""
    found = {}
    for variable in (variable for variable in model.deterministics if variable.owner):
        # A copy of a model lacks the identity that pm.Deterministic puts on top.
        top, copied = (
            variable.owner,
            isinstance(getattr(variable.owner.op, "scalar_op", None), Identity),
        )
        copied |= isinstance(top.op, ViewOp)
        if (node := top.inputs[0].owner if copied else top) and isinstance(node.op, FieldValues):
            found[variable.name] = node
    return found


def field_draws(
    node: Any, posterior: xr.Dataset, where: Points, new_mean: Any, count: int, workers: Workers
) -> Array:
    """The field plus ``new_mean`` at evenly spaced draws, (draws, points)."""
    callback, inputs = node.op.callback, Inputs([new_mean, *node.inputs], posterior, "the field")
    lattice = callback.field.lattice
    parts = list(lattice.chunks(where.inside))

    def evaluate(values: list[Array]) -> Array:
        mean, normals, *params = values
        prior = lattice.coefficients(dict(zip(callback.names, params, strict=True)))
        return mean + where.fill(lattice.values(prior, parts, prior.color(normals[:, None]))[:, 0])

    return np.array(list(workers.map(evaluate, inputs.spread(count), "Predicting")))
