"""`LatticeField`: a lattice field that is sampled, for any likelihood."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.scalar import Identity

from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.lattice.base import LatticeBase, require_lattice
from bayesmr.model.prediction import Points
from bayesmr.pymc.arguments import as_inputs, as_parameter
from bayesmr.pymc.draws import Inputs
from bayesmr.pymc.latent import latent
from bayesmr.pymc.lattice_values import LatticeValues
from bayesmr.pymc.ops import callback_of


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
    gradient takes O(n + m log m). A small one is then a plain matrix product. For Gaussian data,
    `LatticeNormal` is far faster.

    The parameters, among them ``anisotropy``, ``sar`` and the slopes, are those of `LatticeNormal`.
    `predict` and `simulate` give the field at new points. It has the lattice's own levels only, not
    the finer ones that ``Lattice(X)`` adds among crowded locations.

    Parameters
    ----------
    name : str
        Of the variable in the model.
    lattice : Lattice or SphereLattice
    X : array_like or pm.Data, shape (n, d)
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
    params = {key: as_parameter(lattice.rules, key, value) for key, value in params.items()}
    places = as_inputs("X", lattice, X)
    return pm.Deterministic(name, latent(name, lattice, params).sampled(places), dims=dims)


def _copied(variable: Any) -> Any:
    """What lies under the copies that ``pm.Deterministic`` and others put on top."""
    op = variable.owner and variable.owner.op
    same = isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)
    return _copied(variable.owner.inputs[0]) if same else variable


def lattice_fields(model: pm.Model) -> dict[str, Any]:
    """The model's `LatticeField` variables, each with the node that computes it."""
    values = {variable.name: _copied(variable) for variable in model.deterministics}
    return {n: v.owner for n, v in values.items() if isinstance(callback_of(v), LatticeValues)}


def field_draws(
    node: Any, posterior: xr.Dataset, where: Points, new_mean: Any, count: int, workers: Workers
) -> Array:
    """The field plus ``new_mean`` at evenly spaced draws, (draws, points)."""
    callback, (normals, _, *params) = node.op.callback, node.inputs
    lattice, inputs = callback.term, Inputs([new_mean, normals, *params], posterior, "the field")
    parts = list(lattice.chunks(where.inside))

    def evaluate(values: list[Array]) -> Array:
        mean, normals, *params = values
        prior = lattice.coefficients(callback.named(params))
        return mean + where.fill(lattice.values(prior, parts, prior.color(normals[:, None]))[:, 0])

    return np.array(list(workers.map(evaluate, inputs.spread(count), "Predicting")))
