"""A field whose values are sampled, as a function of standard normals in the enclosing model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.lattice.base import LatticeBase
from bayesmr.model.kernel import KernelTerm
from bayesmr.pymc.arguments import current
from bayesmr.pymc.conditional import Joint
from bayesmr.pymc.knot_values import AtPlaces, RootValues, level_scales, matching
from bayesmr.pymc.lattice_values import LatticeValues
from bayesmr.pymc.ops import Values
from bayesmr.solvers.as_kernel import AsKernel
from bayesmr.solvers.roots import in_order
from bayesmr.terms.districts import Districts
from bayesmr.terms.multiscale.level_basis import LevelBasis, has_constant_levels

# With about this many places, a product with their basis costs what a sparse factor does.
_MOST_ON_LEVELS = 500
_INTEGRATE = "Use marginal_likelihood, which is sparse."


class Latent(ABC):
    def __init__(self, name: str, term: Any, params: Mapping[str, Any]) -> None:
        self._name, self._term, self._params = name, term, params
        self._normals: list[Any] = []
        # Apart, so that a log-density never has to simulate at the places of a prediction.
        self._sampled, self._predicted = Joint(self._split), Joint(self._split)

    def sampled(self, inputs: Any) -> Any:
        """The values at inputs that a likelihood may use."""
        if count := self._cover(np.unique(current("X", inputs), axis=0)):
            number = f"_{len(self._normals) + 1}" * bool(self._normals)
            self._normals.append(pm.Normal(f"{self._name}_normals{number}", shape=count))
        return self._sampled.add(inputs)

    def predicted(self, inputs: Any) -> Any:
        return self._predicted.add(inputs)

    @abstractmethod
    def _cover(self, places: Array) -> int:
        """Take in these places, and tell how many more normals that needs."""

    @abstractmethod
    def _values(self, normals: Any, inputs: Any) -> Any: ...

    def _split(self, requests: list[Any]) -> list[Any]:
        values = self._values(_joined(self._normals), _joined(requests))
        if len(requests) == 1:
            return [values]
        found, start = [], 0
        for inputs in requests:
            end = start + inputs.shape[0]
            found.append(pt.specify_shape(values[start:end], inputs.type.shape[:1]))
            start = end
        return found


class _OnLattice(Latent):
    def _cover(self, places: Array) -> int:
        if self._normals:
            return 0
        self._first = places
        return self._term.n_basis

    def _values(self, normals: Any, inputs: Any) -> Any:
        callback = LatticeValues(self._term, self._params, self._first)
        return Values(callback)(normals, inputs, *self._params.values())


class _OnDistricts(Latent):
    """Every district has its normals from the start, so any can be predicted."""

    def _cover(self, places: Array) -> int:
        return 0 if self._normals else self._term.size

    def _values(self, normals: Any, inputs: Any) -> Any:
        term, count, params = self._term, len(self._term.graph.ids), self._params
        require_memory(32.0 * term.size**2, f"The prior of {count:,} districts", _INTEGRATE)
        districts = inputs.data[:, 0].astype(int)
        functions = term.functions(inputs.data)[0][:, count:]
        root = np.linalg.inv(np.linalg.cholesky(term.precision[count:, count:].toarray())).T
        own, shared = normals[districts], pt.dot(functions @ root, normals[count:])
        return params["sigma"] * (
            pt.sqrt(1 - params["phi"]) * own + pt.sqrt(params["phi"]) * shared
        )


class _OnKnots(Latent):
    """Later knots come after the earlier ones, whose normals so keep their meaning."""

    _knots: Array | None = None
    _basis: LevelBasis | None = None

    def _cover(self, places: Array) -> int:
        old, term = self._knots, self._term
        if old is None and has_constant_levels(term) and len(places) <= _MOST_ON_LEVELS:
            self._basis = LevelBasis(term)
        if not len(new := places if old is None else places[matching(old, places) < 0]):
            return 0
        new = in_order(term, new)
        self._knots = new if old is None else np.vstack([old, new])
        return len(new) if self._basis is None else self._basis.extend(new)

    def _values(self, normals: Any, inputs: Any) -> Any:
        term, knots, params, basis = self._term, np.asarray(self._knots), self._params, self._basis
        kernel = term if isinstance(term, KernelTerm) else AsKernel(term, knots)
        if basis is None:
            known = Values(RootValues(kernel, params, knots))(normals, *params.values())
        else:
            known = pt.dot(basis.matrix, level_scales(term, params)[basis.levels] * normals)
        if isinstance(inputs, Constant) and (index := matching(knots, inputs.data)).min() >= 0:
            return pt.specify_shape(known[index], index.shape)
        return Values(AtPlaces(kernel, params, knots))(known, inputs, *params.values())


def latent(name: str, term: Any, params: Mapping[str, Any]) -> Latent:
    """``name`` begins those of its normals."""
    if isinstance(term, Districts):
        return _OnDistricts(name, term, params)
    return (_OnLattice if isinstance(term, LatticeBase) else _OnKnots)(name, term, params)


def _joined(tensors: list[Any]) -> Any:
    if all(isinstance(tensor, Constant) for tensor in tensors):
        return pt.constant(np.concatenate([tensor.data for tensor in tensors]))
    return pt.concatenate(tensors) if len(tensors) > 1 else tensors[0]
