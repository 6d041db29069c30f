"""The likelihood and leave-one-out at many values of the parameters, by the quickest route."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Params
from bayesmr.model.additive import AdditiveModel
from bayesmr.solvers.stack import Stack, stack_size


class Likelihoods(NamedTuple):
    """With β integrated out, and its posterior. Each has a first axis of the values."""

    heights: Array
    beta: Array
    beta_root: Array


def likelihoods(model: AdditiveModel, samples: Params, workers: Workers, label: str) -> Likelihoods:
    return Likelihoods(*_sweep(_likelihoods, model, samples, workers, label))


def checks(model: AdditiveModel, samples: Params, workers: Workers) -> Array:
    """The parts of `Checks`, (4, draws, values)."""
    return np.array(_sweep(_checks, model, samples, workers, "Leave-one-out"))


def _sweep(
    find: Callable[[AdditiveModel, Params], list[Array]],
    model: AdditiveModel,
    samples: Params,
    workers: Workers,
    label: str,
) -> list[Array]:
    size, count = max(stack_size(model), 1), len(next(iter(samples.values())))
    parts = [{n: v[i : i + size] for n, v in samples.items()} for i in range(0, count, size)]
    found = workers.map(partial(find, model), parts, label)
    return list(map(np.concatenate, zip(*found, strict=True)))


def _likelihoods(model: AdditiveModel, samples: Params) -> list[Array]:
    if stack_size(model):
        stack = Stack(model, samples)
        return [stack.terms, stack.beta, stack.beta_root]
    try:
        one = model.at({name: values[0] for name, values in samples.items()})
    except ParameterError:
        width = model.design.width
        return [np.full(1, -np.inf), np.zeros((1, width)), np.zeros((1, width, width))]
    return [one.terms.sum(keepdims=True), one.beta[None], one.beta_root[None]]


def _checks(model: AdditiveModel, samples: Params) -> list[Array]:
    if stack_size(model):
        return list(Stack(model, samples, left_out=True).checks())
    one = model.at({name: values[0] for name, values in samples.items()})
    return [part.reshape(1, -1) for part in one.checks()]
