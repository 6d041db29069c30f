"""The NumPy side of the Ops: a function of some arrays, and its derivatives."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from bayesmr.common.digest import digest
from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import REAL, Rule
from bayesmr.common.types import Array
from bayesmr.linalg.storage import recycling

T = TypeVar("T")
C = TypeVar("C", bound="Callback")
Positions = tuple[int, ...]

_LIVE: "WeakValueDictionary[str, Any]" = WeakValueDictionary()
_MOST_KEPT = 4 * (os.cpu_count() or 1)  # results, over all threads
# Relative, for second derivatives. A family's gradient is good to about its square.
_STEP = 1e-4


class Callback(ABC):
    """Its ``identity`` must tell it from any other of its class. It pickles."""

    differentiable = False  # if so, it has one output and a `gradient`
    random = False  # if so, its first input is a seed
    rough: Collection[int] = ()  # the inputs in which it has no gradient
    signed: Collection[int] = ()  # those that may pass through zero

    def __init__(self, identity: Iterable[Any]) -> None:
        self.token = digest([type(self).__name__, *identity])
        self._kept: dict[tuple[int, str], tuple[str, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        state = {n: v for n, v in vars(self).items() if not isinstance(getattr(kind, n, 0), lazy)}
        return _restored, (kind, state | {"_kept": {}})

    @abstractmethod
    def shapes(self, inputs: list[Any]) -> list[Any]:
        """Of the outputs, from those of the inputs. A length may be a tensor or None."""

    @abstractmethod
    def values(self, *inputs: Array) -> Sequence[Any]: ...

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> Sequence[Any]:
        """Of the cotangent times the output, in the inputs with the ``wanted`` positions."""
        raise NotImplementedError

    def curvature(self, wanted: Positions, cotangent: Array, *rest: Array) -> Sequence[Any]:
        """How the output and the `gradient` change in a direction, by central differences.

        The inputs are followed by the direction, which has a part for each wanted one.
        """
        inputs, parts = rest[: -len(wanted)], dict(zip(wanted, rest[-len(wanted) :], strict=True))
        sizes = {i: np.nanmax(np.abs(inputs[i]), initial=i in self.signed) or 1.0 for i in wanted}
        longest = max(np.abs(part).max(initial=0) / sizes[i] for i, part in parts.items())
        step, sides = _STEP / (longest or 1.0), []
        for sign in 1, -1:
            moved = [np.asarray(x + sign * step * parts.get(i, 0.0)) for i, x in enumerate(inputs)]
            sides.append([*self.values(*moved), *self.gradient(wanted, cotangent, *moved)])
        return [(np.asarray(a) - b) / (2 * step) for a, b in zip(*sides, strict=True)]

    def kept(self, compute: Callable[..., T], *inputs: Array) -> T:
        """A method's result. Each thread's last is kept, since a gradient follows its value."""
        slot, key = (threading.get_ident(), compute.__name__), digest(inputs)
        last_key, result = self._kept.pop(slot, ("", None))
        if last_key != key:
            with recycling():
                del result  # so that the next factor takes its memory
                # Copies, because PyTensor may overwrite its inputs before the gradient is taken.
                result = compute(*(value.copy() for value in inputs))
        if len(self._kept) >= _MOST_KEPT:  # most of their threads have ended
            self._kept.clear()
        self._kept[slot] = key, result
        return result

    def release(self) -> None:
        """Free what was kept. Another run that needs it makes it again."""
        self._kept.clear()


class Parametric(Callback):
    """After ``first`` other inputs come the values of some named parameters."""

    def __init__(
        self,
        identity: Iterable[Any],
        first: int,
        names: Iterable[str],
        rules: Mapping[str, Rule],
        rough: Collection[str] = (),
    ) -> None:
        self.first, self.names = first, tuple(names)
        super().__init__([*identity, self.names])
        places = list(enumerate(self.names, first))
        self.rough = {i for i, name in places if name in rough}
        self.signed = {*range(first), *(i for i, name in places if rules[name].range is REAL)}

    def named(self, params: Sequence[Array]) -> dict[str, Array]:
        return dict(zip(self.names, params, strict=True))

    def chosen(
        self, wanted: Positions, leading: Sequence[Any], slopes: Mapping[str, Array]
    ) -> list[Array]:
        """From the gradients in the first inputs and in the parameters."""
        first = self.first
        return [leading[i] if i < first else slopes[self.names[i - first]] for i in wanted]


def shared(callback: C) -> C:
    """The process's one callback with this content.

    Compiled graphs refer to it by that content's hash, so they stay small and can be cached.
    """
    return _LIVE.setdefault(callback.token, callback)


def _restored(kind: type[C], state: Mapping[str, Any]) -> C:
    callback = object.__new__(kind)
    vars(callback).update(state)
    return shared(callback)


def call(token: str, method: str, wanted: Positions, inputs: tuple[Any, ...]) -> Any:
    """Run a callback's method, and return a tuple of fresh C-ordered arrays."""
    arrays = [np.asarray(value, dtype=float) for value in inputs]
    outputs = getattr(_LIVE[token], method)(*[wanted] * bool(wanted), *arrays)
    return tuple(np.array(output, dtype=float, order="C") for output in outputs)


def generator(*seeds: Array) -> np.random.Generator:
    return np.random.default_rng(int(digest(seeds), 16))
