"""The NumPy side of the Ops: a model that takes its arguments by position."""

import os
import threading
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from bayesmr.common.compat import drawing_from_posterior
from bayesmr.common.digest import digest
from bayesmr.common.errors import ParameterError, warn
from bayesmr.common.types import Array
from bayesmr.linalg.storage import recycling
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.evaluation import Evaluation

_LIVE: "WeakValueDictionary[str, Any]" = WeakValueDictionary()
_MOST_THREADS = 2 * (os.cpu_count() or 1)
_NEW_FIELDS = (
    "Each posterior predictive draw has a new field, so ArviZ's LOO-PIT of them is wrong. For "
    "that, "
    "use bmr.compute_log_likelihood(idata, predictive=True), or a fit's leave_one_out."
)
_PRIOR_COEFFICIENTS = (
    "These draws take the coefficients from their prior. For their posterior, give the "
    "distribution its observed values as an array, or use bmr.simulate."
)

Coefficients = dict[str, tuple[Array, Array]]
"""The conditional mean of β and a root of its covariance, by the hash of an evaluation's inputs."""


def shared(callback: Any) -> Any:
    """The process's one callback with this content.

    Compiled graphs refer to it by that content's hash, so they stay small and can be cached.
    """
    return _LIVE.setdefault(callback.token, callback)


def callback_for(model: AdditiveModel, names: tuple[str, ...]) -> "Callback":
    return shared(
        Callback(
            model,
            names,
            digest([*model.identity, names, model.data.y if model.design.width else None]),
        )
    )


def call(token: str, method: str, options: tuple[int, ...], inputs: tuple[Any, ...]) -> Any:
    """Run a callback's method, and return a tuple of fresh C-ordered arrays."""
    arrays = [np.asarray(value, dtype=float) for value in inputs]
    outputs = getattr(_LIVE[token], method)(options, *arrays)
    return tuple(np.array(output, dtype=float, order="C") for output in outputs)


class Callback:
    """Its methods take the values and their mean, each (replicates, n), then the parameters.

    A gradient follows its log-density, so each thread's last factorisation is kept for it.
    """

    def __init__(self, model: AdditiveModel, names: tuple[str, ...], token: str) -> None:
        self.model, self.names, self.token = model, names, token
        self.size = len(model.rows)
        self.rough = [key + name for key, term in model.terms.items() for name in term.rough]
        self._last: dict[int, tuple[str, Evaluation | None]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return callback_for, (self.model, self.names)

    def log_density(self, _: tuple[int, ...], value: Array, *rest: Array) -> list[Array]:
        evaluation = self._evaluate(value, *rest)
        return [np.full(len(value), -np.inf) if evaluation is None else evaluation.terms]

    def gradient(self, wanted: tuple[int, ...], weights: Array, *inputs: Array) -> list[Array]:
        """In the values, then in the parameters with the ``wanted`` positions."""
        evaluation = self._evaluate(*inputs)
        if evaluation is None:
            return [np.zeros(inputs[0].shape), *(np.zeros(inputs[2 + i].shape) for i in wanted)]
        with np.errstate(all="ignore"):  # a sampler rejects a gradient that overflows
            slopes = evaluation.gradient(weights) if wanted else {}
        return [evaluation.residual_gradient(weights), *(slopes[self.names[i]] for i in wanted)]

    def draw(self, _: tuple[int, ...], uniform: Array, mean: Array, *params: Array) -> list[Array]:
        rng = np.random.default_rng(int(uniform * 2**53))
        named = dict(zip(self.names, params, strict=True))
        if not drawing_from_posterior():
            return [self.model.draw(named, rng, mean)]
        warn(_NEW_FIELDS, UserWarning)
        if not self.model.design.width:
            return [self.model.draw(named, rng, mean)]
        values = np.atleast_2d(self.model.y)
        if not np.any(values) or len(mean) % len(values):
            warn(_PRIOR_COEFFICIENTS, UserWarning)
            return [self.model.draw(named, rng, mean)]
        centre, root = self.coefficients({}, values, mean[: len(values)], *params)
        return [self.model.draw(named, rng, mean, centre + root @ rng.normal(size=centre.size))]

    def coefficients(self, known: Coefficients, *inputs: Array) -> tuple[Array, Array]:
        """The conditional mean of β and a root of its covariance, unless they are ``known``."""
        if found := known.get(digest(inputs)):
            return found
        if (evaluation := self._evaluate(*inputs)) is None:
            raise ValueError("A posterior draw has a log-density of -inf under this model.")
        return evaluation.beta, evaluation.beta_root

    def latest(self) -> Coefficients:
        """Those of this thread's last evaluation."""
        key, evaluation = self._last.get(threading.get_ident(), ("", None))
        if evaluation is None or not self.model.design.width:
            return {}
        return {key: (evaluation.beta, evaluation.beta_root)}

    def release(self) -> None:
        """Free the factors that were kept. Another run that needs one makes it again."""
        self._last.clear()

    def _evaluate(self, value: Array, mean: Array, *params: Array) -> Evaluation | None:
        """None stands for a proposal that defines no Gaussian."""
        if value.shape[1] != self.size:
            n = self.size
            raise ValueError(f"The value's last axis must have length {n}, got {value.shape[1]}.")
        thread, key = threading.get_ident(), digest((value, mean, *params))
        last_key, evaluation = self._last.pop(thread, ("", None))
        if last_key != key:
            with recycling():
                del evaluation  # so that the next factor takes its memory
                evaluation = self._compute(value, mean, params)
        if len(self._last) >= _MOST_THREADS:  # most of them have ended
            self._last.clear()
        self._last[thread] = key, evaluation
        return evaluation

    def _compute(self, value: Array, mean: Array, params: tuple[Array, ...]) -> Evaluation | None:
        if not np.isfinite(mean).all():
            return None
        # Copies, because PyTensor may overwrite its inputs before the gradient is taken.
        named = {name: param.copy() for name, param in zip(self.names, params, strict=True)}
        try:
            return self.model.evaluate(named, value.copy(), mean.copy())
        except ParameterError:
            return None
