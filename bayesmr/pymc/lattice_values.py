"""A lattice field at any places, as a function of one standard normal for each basis function."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayesmr.common.errors import ParameterError
from bayesmr.common.ranges import check_proposal
from bayesmr.common.types import Array
from bayesmr.lattice.base import LatticeBase
from bayesmr.lattice.noncentred import AUTOREGRESSIVE, NonCentred
from bayesmr.pymc.callback import Parametric, Positions
from bayesmr.pymc.ops import Values

# A product with a larger matrix takes longer than the lattice's own sparse one.
_MOST_ENTRIES, _MOST_FUNCTIONS = 10**6, 3000


class LatticeValues(Parametric):
    """(normals, places, *parameters) to the field. A bad proposal gives NaN, and is rejected."""

    differentiable = True

    def __init__(self, lattice: LatticeBase, names: Iterable[str], places: Array) -> None:
        identity = *lattice.identity, *lattice.inputs_identity(places), places
        super().__init__(identity, 2, names, lattice.rules)
        self.term, self._rules, self.rough = lattice, lattice.rules, {1}

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [inputs[1][:1]]

    def _at(self, places: Array) -> NonCentred:
        return NonCentred(self.term, places)

    def values(self, *inputs: Array) -> list[Array]:
        normals, places, *params = inputs
        try:
            check_proposal(self._rules, named := self.named(params))
            with np.errstate(all="ignore"):
                return [self.kept(self._at, places).values(normals, named)]
        except ParameterError:
            return [np.full(len(places), np.nan)]

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> list[Array]:
        normals, places, *params = inputs
        deep = any(self.names[i - self.first] in AUTOREGRESSIVE for i in wanted if i)
        try:
            check_proposal(self._rules, named := self.named(params))
            with np.errstate(all="ignore"):
                pulled, slopes = self.kept(self._at, places).pullback(
                    cotangent, normals, named, deep
                )
        except ParameterError:
            return [np.zeros(inputs[i].shape) for i in wanted]
        return self.chosen(wanted, [pulled], slopes)


@register_canonicalize
@node_rewriter([Values])
def _lattice_as_a_matrix(_fgraph: Any, node: Any) -> list[Any] | None:
    """At constant places and with a constant autoregression, only the levels' scales vary."""
    if not isinstance(callback := node.op.callback, LatticeValues):
        return None
    (normals, places, *rest), lattice = node.inputs, callback.term
    params, size = callback.named(rest), lattice.n_basis
    shape = {name: value for name, value in params.items() if name not in ("sigma", "alpha", "nu")}
    constant = all(isinstance(value, Constant) for value in (places, *shape.values()))
    if not constant or lattice.nonstationary:
        return None
    if size > _MOST_FUNCTIONS or size * len(places.data) > _MOST_ENTRIES:
        return None
    ones = {"sigma": np.ones(()), "alpha": np.ones(lattice.levels)}
    try:
        matrix = NonCentred(lattice, places.data).matrix(
            {name: np.asarray(value.data) for name, value in shape.items()} | ones
        )
    except ParameterError:
        return None
    shares = params.get("alpha", pt.ones(1))
    if "nu" in params:
        shares = pt.special.softmax(-np.log(4) * params["nu"] * np.arange(lattice.levels))
    sigma = pt.switch(params["sigma"] > 0, params["sigma"], np.nan)
    return [pt.dot(matrix, (sigma * pt.sqrt(shares))[lattice.node_levels] * normals)]
