"""A field's values as a function of standard normals, which are then sampled."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayesmr.common.errors import ParameterError
from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import check_proposal
from bayesmr.common.types import Array, Params
from bayesmr.families.normal import Normal
from bayesmr.lattice.base import LatticeBase
from bayesmr.lattice.noncentred import AUTOREGRESSIVE, NonCentred
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.kernel import KernelTerm
from bayesmr.model.rows import Rows
from bayesmr.model.term_draws import TermDraws
from bayesmr.pymc.arguments import current
from bayesmr.pymc.callback import Parametric, Positions, generator
from bayesmr.pymc.conditional import Joint
from bayesmr.pymc.ops import Values
from bayesmr.solvers.as_kernel import AsKernel
from bayesmr.solvers.choice import choose
from bayesmr.solvers.regressions import NUGGET
from bayesmr.solvers.roots import Root, in_order, root_at

# A product with a larger matrix takes longer than the lattice's own sparse one.
_MOST_ENTRIES, _MOST_FUNCTIONS = 10**6, 3000


class FieldValues(Parametric):
    """(normals, inputs, *parameters) to the field at the inputs.

    A bad proposal gives NaN, which every sampler rejects.
    """

    differentiable = True

    def __init__(self, term: Any, names: Iterable[str], inputs: Array) -> None:
        identity = *term.identity, *term.inputs_identity(inputs), inputs
        super().__init__(identity, 2, names, term.rules, term.rough)
        self.term, self._rules, self.rough = term, term.rules, {1, *self.rough}

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [inputs[1][:1]]

    def values(self, *inputs: Array) -> list[Array]:
        normals, places, *params = inputs
        try:
            with np.errstate(all="ignore"):
                return [self._values(normals, places, self._checked(params))]
        except ParameterError:
            return [np.full(len(places), np.nan)]

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> list[Array]:
        normals, places, *params = inputs
        names = [self.names[i - self.first] for i in wanted if i]
        try:
            with np.errstate(all="ignore"):
                found = self._pullback(cotangent, normals, places, self._checked(params), names)
        except ParameterError:
            return [np.zeros(inputs[i].shape) for i in wanted]
        return self.chosen(wanted, found[:1], found[1])

    def _checked(self, params: list[Array]) -> Params:
        check_proposal(self._rules, named := self.named(params))
        return named

    @abstractmethod
    def _values(self, normals: Array, places: Array, params: Params) -> Array: ...

    @abstractmethod
    def _pullback(
        self, gradient: Array, normals: Array, places: Array, params: Params, names: list[str]
    ) -> tuple[Array, Params]:
        """In the normals, and in at least the named parameters."""


class LatticeValues(FieldValues):
    """There is a normal for each basis function, so they determine the field everywhere."""

    def _at(self, places: Array) -> NonCentred:
        return NonCentred(self.term, places)

    def _values(self, normals: Array, places: Array, params: Params) -> Array:
        return self.kept(self._at, places).values(normals, params)

    def _pullback(
        self, gradient: Array, normals: Array, places: Array, params: Params, names: list[str]
    ) -> tuple[Array, Params]:
        deep = any(name in AUTOREGRESSIVE for name in names)
        return self.kept(self._at, places).pullback(gradient, normals, params, deep)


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


class KnotValues(FieldValues):
    """There is a normal for each knot. Elsewhere the field is simulated given the knots.

    The normals are the seed of that simulation, so each posterior draw has its own.
    """

    def __init__(self, term: KernelTerm, names: Iterable[str], batches: list[Array]) -> None:
        super().__init__(term, names, np.vstack(batches))
        self._batches = batches

    @lazy
    def _root(self) -> Root:
        return root_at(self.term, self._batches)

    def _factor(self, *params: Array) -> Any:
        return self._root.factor(self.named(params))

    def _knot_of(self, places: Array) -> Array:
        return matching(self._root.knots, places)

    def _between_knots(self, places: Array) -> tuple[TermDraws, Array]:
        """For the distinct places, and each place's number among those."""
        terms, knots = {"": self.term}, self._root.knots
        data = Data(Rows.at(knots), np.zeros(len(knots)))
        solver = choose(terms, data, "auto", normal=True)
        model = AdditiveModel(data, terms, Normal(data, terms, vector=True), solver, "auto")
        distinct, index = np.unique(places, axis=0, return_inverse=True)
        return TermDraws(model, [("", distinct)]), index.ravel()

    def _values(self, normals: Array, places: Array, params: Params) -> Array:
        at_knots = self._root.times(self.kept(self._factor, *params.values()), normals)
        values = at_knots[index := self.kept(self._knot_of, places)]
        if (new := index < 0).any():
            draws, repeats = self.kept(self._between_knots, places[new])
            noise = np.sqrt(NUGGET * self.term.variance(self._root.knots, params))
            given = {**params, "noise": noise}, at_knots[None], np.zeros(())
            values[new] = draws.draw(*given, generator(normals, places))[0][0, repeats]
        return values

    def _pullback(
        self, gradient: Array, normals: Array, places: Array, params: Params, names: list[str]
    ) -> tuple[Array, Params]:
        if ((index := self.kept(self._knot_of, places)) < 0).any():
            raise ValueError(
                "A field's prior can be sampled only at the places that it was first given. "
                "pm.set_data is for predicting: to fit other places, build the model again."
            )
        factor = self.kept(self._factor, *params.values())
        at_knots = np.bincount(index, gradient, normals.size)
        return self._root.pullback(factor, params, normals, at_knots, bool(names))


def matching(knots: Array, places: Array) -> Array:
    """The knot at each place, or −1."""
    known, asked = (pd.MultiIndex.from_arrays(list(points.T)) for points in (knots, places))
    return known.get_indexer(asked)


class Latent:
    """A field whose normals are variables of the enclosing model."""

    def __init__(self, name: str, term: Any, params: Mapping[str, Any]) -> None:
        self._name, self._term, self._params = name, term, params
        self._normals: list[Any] = []
        self._batches: list[Array] = []
        # Apart, so that a log-density never has to simulate at the places of a prediction.
        self._sampled, self._predicted = Joint(self._values), Joint(self._values)

    def sampled(self, inputs: Any) -> Any:
        """The values at inputs that a likelihood may use."""
        new = np.unique(current("X", inputs), axis=0)
        if isinstance(self._term, LatticeBase):
            if not self._batches:
                self._extend(new, self._term.n_basis)
        else:
            new = new[matching(np.vstack(self._batches), new) < 0] if self._batches else new
            if len(new):
                self._extend(in_order(self._term, new), len(new))
        return self._sampled.add(inputs)

    def predicted(self, inputs: Any) -> Any:
        return self._predicted.add(inputs)

    def _extend(self, batch: Array, size: int) -> None:
        number = f"_{len(self._batches) + 1}" * bool(self._batches)
        self._normals.append(pm.Normal(f"{self._name}_normals{number}", shape=size))
        self._batches.append(batch)

    def _values(self, requests: list[Any]) -> list[Any]:
        term, batches = self._term, list(self._batches)
        callback: FieldValues
        if isinstance(term, LatticeBase):
            callback = LatticeValues(term, self._params, batches[0])
        else:
            kernel = term if isinstance(term, KernelTerm) else AsKernel(term, np.vstack(batches))
            callback = KnotValues(kernel, self._params, batches)
        values = Values(callback)(_joined(self._normals), _joined(requests), *self._params.values())
        if len(requests) == 1:
            return [values]
        found, start = [], 0
        for inputs in requests:
            end = start + inputs.shape[0]
            found.append(pt.specify_shape(values[start:end], inputs.type.shape[:1]))
            start = end
        return found


def _joined(tensors: list[Any]) -> Any:
    if all(isinstance(tensor, Constant) for tensor in tensors):
        return pt.constant(np.concatenate([tensor.data for tensor in tensors]))
    return pt.concatenate(tensors) if len(tensors) > 1 else tensors[0]
