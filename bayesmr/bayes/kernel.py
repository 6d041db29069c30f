"""The NumPy side of the Ops: a likelihood that takes its arguments by position."""

import hashlib
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array
from bayesmr.gaussian.likelihood import Evaluation, Likelihood
from bayesmr.gaussian.structure import FieldFamily
from bayesmr.linalg.storage import recycling

_LIVE: "WeakValueDictionary[str, Any]" = WeakValueDictionary()
_MOST_THREADS = 2 * (os.cpu_count() or 1)


def digest(parts: Iterable[Any]) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype.str}{part.shape}".encode())
            hasher.update(part.tobytes())
        else:
            hasher.update(repr(part).encode())
    return hasher.hexdigest()


def shared(kernel: Any) -> Any:
    """The process's one kernel with this content.

    Compiled graphs refer to it by that content's hash, so they stay small and can be cached.
    """
    return _LIVE.setdefault(kernel.token, kernel)


def kernel_for(likelihood: Likelihood, names: tuple[str, ...]) -> "Kernel":
    family = likelihood.family
    axes = family.structure._labels if isinstance(family, FieldFamily) else None
    token = digest([type(family).__name__, axes, *family.identity, likelihood.design.matrix, names])
    return shared(Kernel(likelihood, names, token))


def call(token: str, method: str, options: tuple[int, ...], inputs: tuple[Any, ...]) -> Any:
    """Run a kernel's method, and return a tuple of fresh C-ordered arrays."""
    arrays = [np.asarray(value, dtype=float) for value in inputs]
    outputs = getattr(_LIVE[token], method)(options, *arrays)
    return tuple(np.array(output, dtype=float, order="C") for output in outputs)


class Kernel:
    """Its methods take the values and their mean, each (replicates, n), then the parameters.

    A gradient follows its log-density, so each thread's last factorisation is kept for it.
    """

    def __init__(self, likelihood: Likelihood, names: tuple[str, ...], token: str) -> None:
        self.likelihood, self.names, self.token = likelihood, names, token
        self.rough = likelihood.family.rough
        self._last: dict[int, tuple[str, Evaluation | None]] = {}
        self._coefficients: dict[str, tuple[Array, Array]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return kernel_for, (self.likelihood, self.names)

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
        return [mean + self.likelihood.draw(named, rng, len(mean))]

    def coefficients(self, *inputs: Array) -> tuple[Array, Array]:
        """The conditional mean of β and a root of its covariance."""
        if known := (self._coefficients or {}).get(digest(inputs)):
            return known
        if (evaluation := self._evaluate(*inputs)) is None:
            raise ValueError("A posterior draw has a log-density of -inf under this model.")
        return evaluation.beta, evaluation.beta_root

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Keep what is given to `record`, which saves factorising each draw again."""
        self._coefficients = {}
        try:
            yield
        finally:
            self._coefficients = None
            self._last.clear()

    def latest(self) -> dict[str, tuple[Array, Array]]:
        """The coefficients of this thread's last evaluation, for a kernel elsewhere to `record`."""
        key, evaluation = self._last.get(threading.get_ident(), ("", None))
        return {} if evaluation is None else {key: (evaluation.beta, evaluation.beta_root)}

    def record(self, coefficients: dict[str, tuple[Array, Array]]) -> None:
        if self._coefficients is not None:
            self._coefficients.update(coefficients)

    def _evaluate(self, value: Array, mean: Array, *params: Array) -> Evaluation | None:
        """None stands for a proposal that defines no Gaussian."""
        if value.shape[1] != self.likelihood.family.size:
            n = self.likelihood.family.size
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
            return self.likelihood.evaluate(named, value - mean)
        except ParameterError:
            return None
