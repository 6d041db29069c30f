"""Joint draws of the terms that a likelihood integrates out, given its data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmr.common.types import Array
from bayesmr.model.term_draws import TermDraws
from bayesmr.pymc.callback import Callback, generator
from bayesmr.pymc.likelihood import Likelihood
from bayesmr.pymc.ops import Values
from bayesmr.pymc.variable import coefficients_of, given_to


class Joint:
    """Tensors that are asked for one after another, but must come from one draw.

    ``compute`` turns all the requests so far into their tensors. Each earlier one is then pointed
    at the new result, and so is whatever a user has built on it.
    """

    def __init__(self, compute: Callable[[list[Any]], list[Any]]) -> None:
        self._compute, self._requests, self._handles = compute, list[Any](), list[Any]()

    def add(self, request: Any) -> Any:
        *earlier, last = self._compute([*self._requests, request])
        for handle, output in zip(self._handles, earlier, strict=True):
            handle.owner.inputs[0] = handle.type.filter_variable(output)
        self._requests.append(request)
        self._handles.append(last.copy())
        return self._handles[-1]


class Conditional(Callback):
    """(seed, values, mean, *parameters, *inputs) to each key's term at its inputs."""

    random = True

    def __init__(self, likelihood: Likelihood, keys: Sequence[str]) -> None:
        super().__init__([likelihood.token, *keys])
        self._likelihood, self._keys = likelihood, tuple(keys)

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [(inputs[1][0], shape[0]) for shape in inputs[-len(self._keys) :]]

    def values(self, *inputs: Array) -> list[Array]:
        seed, values, mean, *params = inputs[: -len(self._keys)]
        draws = self.kept(self._aimed, *inputs[-len(self._keys) :])
        return draws.draw(self._likelihood.named(params), values, mean, generator(seed))

    def _aimed(self, *inputs: Array) -> TermDraws:
        return TermDraws(self._likelihood.model, list(zip(self._keys, inputs, strict=True)))


class NewValues(Callback):
    """(seed, linear predictor, *parameters) to observations, each of weight 1."""

    random = True

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__([likelihood.token])
        self._likelihood = likelihood

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [inputs[1]]

    def values(self, *inputs: Array) -> list[Array]:
        (seed, predictor, *rest), model = inputs, self._likelihood.model
        params, rng = self._likelihood.named(rest), generator(seed)
        if model.family is not None:
            return [model.family.draw(params, np.ones(predictor.shape), predictor, rng)]
        noisy = rng.normal(predictor, params["noise"])
        return [model.observation.transform(params).inverse(noisy)]


class Conditionals:
    """Of one observed variable. They are drawn given its coefficients, so all three are joint."""

    def __init__(self, rv: Any) -> None:
        self._rv, self._data = rv, pm.modelcontext(None).rvs_to_values[rv]
        self._given = given_to(rv).with_coefficients(coefficients_of(rv))
        self._joint = Joint(self._draw)

    def _draw(self, requests: list[tuple[str, Any]]) -> list[Any]:
        keys, inputs = zip(*requests, strict=True)
        op, given = Values(Conditional(self._given.callback, keys)), self._given.inputs(self._data)
        found = op(pm.Uniform.dist(), *given, *inputs, return_list=True)
        return [each if self._rv.ndim > 1 else each[0] for each in found]

    def term(self, key: str, inputs: Any) -> Any:
        return self._joint.add((key, pt.as_tensor_variable(inputs)))

    def observations(self, predictor: Any) -> Any:
        callback, _, params = self._given
        if (noise := callback.named(params).get("noise")) is not None and noise.ndim:
            raise ValueError(
                "The noise has a value for each row, so a new row's is not known. Leave out "
                "pred_noise, and give the result to pm.Normal with the new rows' noise."
            )
        values = Values(NewValues(callback))(pm.Uniform.dist(), predictor, *params)
        family = callback.model.family
        return values.astype("int64") if family is not None and family.discrete else values
