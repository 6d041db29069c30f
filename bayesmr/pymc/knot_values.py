"""A field at its knots as a function of standard normals, and at other places given the knots."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesmr.common.errors import ParameterError
from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import check_proposal
from bayesmr.common.types import Array
from bayesmr.families.normal import Normal
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.kernel import KernelTerm
from bayesmr.model.rows import Rows
from bayesmr.model.term_draws import TermDraws
from bayesmr.pymc.callback import Parametric, Positions, generator
from bayesmr.pymc.ops import Values
from bayesmr.solvers.choice import choose
from bayesmr.solvers.regressions import NUGGET
from bayesmr.solvers.roots import Root, root_at
from bayesmr.terms.multiscale.levels import Multiscale
from bayesmr.terms.multiscale.shares import level_variances


class RootValues(Parametric):
    """(normals, *parameters) to the field. A bad proposal gives NaN, and is rejected."""

    differentiable = True

    def __init__(self, term: KernelTerm, names: Iterable[str], knots: Array) -> None:
        identity = *term.identity, *term.inputs_identity(knots), knots
        super().__init__(identity, 1, names, term.rules, term.rough)
        self._term, self._knots = term, knots

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [(len(self._knots),)]

    @lazy
    def _root(self) -> Root:
        return root_at(self._term, self._knots)

    def _factor(self, *params: Array) -> Any:
        try:
            check_proposal(self._term.rules, named := self.named(params))
            with np.errstate(all="ignore"):
                return self._root.factor(named)
        except ParameterError:
            return None

    def values(self, *inputs: Array) -> list[Array]:
        factor = self.kept(self._factor, *inputs[1:])
        return [inputs[0] * np.nan if factor is None else self._root.times(factor, inputs[0])]

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> list[Array]:
        normals, *params = inputs
        if (factor := self.kept(self._factor, *params)) is None:
            return [np.zeros(inputs[i].shape) for i in wanted]
        with np.errstate(all="ignore"):
            found = self._root.pullback(factor, self.named(params), normals, cotangent, any(wanted))
        return self.chosen(wanted, found[:1], found[1])


class LevelScales(Parametric):
    """The parameters to the standard deviation of each level."""

    differentiable = True

    def __init__(self, term: Multiscale, names: Iterable[str]) -> None:
        super().__init__(term.identity, 0, names, term.rules)
        self._term = term

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [(self._term.levels,)]

    def values(self, *inputs: Array) -> list[Array]:
        return [self.kept(self._scales, *inputs)]

    def _scales(self, *inputs: Array) -> Array:
        params = self.named(inputs)
        with np.errstate(all="ignore"):
            good = params["range"] > 0 and np.isfinite(params["nu"])
            shares = self._term.shares(params) if good else np.full(self._term.levels, np.nan)
            return params["sigma"] * np.sqrt(shares)

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> list[Array]:
        if np.isnan(by_log := cotangent * self.kept(self._scales, *inputs)).any():
            return [np.zeros(inputs[i].shape) for i in wanted]
        with np.errstate(all="ignore"):
            return self.chosen(wanted, [], self._term.level_pullback(self.named(inputs), by_log))


def level_scales(term: Multiscale, params: Mapping[str, Any]) -> Any:
    """Of a stationary field, in plain PyTensor unless κ has to be found from a range."""
    positive = pt.switch(params["sigma"] > 0, 1.0, np.nan)
    if "range" in params:
        return positive * Values(LevelScales(term, params))(*params.values())
    variances = level_variances(term.levels)
    logits = params["nu"] * np.log(variances) - params["kappa"] ** 2 * variances / 2
    return positive * params["sigma"] * pt.exp(pt.special.log_softmax(logits) / 2)


class AtPlaces(Parametric):
    """(the field at its knots, places, *parameters) to the field at the places.

    Away from the knots it is simulated given them. They are also the seed of that simulation, so
    each posterior draw has its own.
    """

    differentiable = True

    def __init__(self, term: KernelTerm, names: Iterable[str], knots: Array) -> None:
        super().__init__(
            [*term.identity, *term.inputs_identity(knots), knots], 2, names, term.rules
        )
        self._term, self._knots, self.rough = term, knots, {1}

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [inputs[1][:1]]

    def _knot_of(self, places: Array) -> Array:
        return matching(self._knots, places)

    def _between_knots(self, places: Array) -> tuple[TermDraws, Array]:
        """For the distinct places, and each place's number among those."""
        terms, data = {"": self._term}, Data(Rows.at(self._knots), np.zeros(len(self._knots)))
        solver = choose(terms, data, "auto", normal=True)
        model = AdditiveModel(data, terms, Normal(data, terms, vector=True), solver, "auto")
        distinct, index = np.unique(places, axis=0, return_inverse=True)
        return TermDraws(model, [("", distinct)]), index.ravel()

    def values(self, *inputs: Array) -> list[Array]:
        known, places, *rest = inputs
        values = known[index := self.kept(self._knot_of, places)]
        if (new := index < 0).any() and np.isfinite(known).all():
            (draws, repeats), params = self.kept(self._between_knots, places[new]), self.named(rest)
            params["noise"] = np.sqrt(NUGGET * self._term.variance(self._knots, params))
            drawn = draws.draw(params, known[None], np.zeros(()), generator(known, places))
            values[new] = drawn[0][0, repeats]
        return [values]

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> list[Array]:
        if ((index := self.kept(self._knot_of, inputs[1])) < 0).any():
            raise ValueError(
                "A field's prior can be sampled only at the places that it was first given. "
                "pm.set_data is for predicting: to fit other places, build the model again."
            )
        at_knots = np.bincount(index, cotangent, len(self._knots))
        return [np.zeros(inputs[i].shape) if i else at_knots for i in wanted]


def matching(knots: Array, places: Array) -> Array:
    """The knot at each place, or −1."""
    known, asked = (pd.MultiIndex.from_arrays(list(points.T)) for points in (knots, places))
    return known.get_indexer(asked)
