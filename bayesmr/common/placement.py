"""Objects that stay where they were made: in this process, or on the workers of a Dask client.

Each method calls ``function(held, *arguments)`` once for each of some handles, with the arguments
that go with it. The arguments may come from a generator, so that few are in memory at once.
"""

import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import cloudpickle
import numpy as np

from bayesmr.common.threads import free_threads, serial_blas, together

Arguments = Iterable[tuple[Any, ...]]
_AHEAD = 2  # tasks for each thread, so that none waits


class Placement(ABC):
    identity = "here"

    @abstractmethod
    def keep(
        self, function: Callable[..., Any], handles: Sequence[Any], each: Arguments
    ) -> list[Any]:
        """Handles on the results."""

    @abstractmethod
    def get(
        self, function: Callable[..., Any], handles: Sequence[Any], each: Arguments
    ) -> Iterator[Any]:
        """The results, in order."""

    def make(self, kind: Callable[..., Any], count: int, each: Arguments) -> list[Any]:
        """Handles on ``kind(*arguments)``."""
        return self.keep(_made, [None] * count, ((kind, *arguments) for arguments in each))


def _made(_: None, kind: Callable[..., Any], *arguments: Any) -> Any:
    return kind(*arguments)


def _called(function: Callable[..., Any], held: Any, arguments: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):  # the caller finds any overflow in the result
        return function(held, *arguments)


class Here(Placement):
    """A handle is the object itself. Several share the threads, and one alone has them all."""

    def keep(
        self, function: Callable[..., Any], handles: Sequence[Any], each: Arguments
    ) -> list[Any]:
        return list(self.get(function, handles, each))

    def get(
        self, function: Callable[..., Any], handles: Sequence[Any], each: Arguments
    ) -> Iterator[Any]:
        jobs = zip(handles, each, strict=True)
        if len(handles) == 1:
            yield _called(function, *next(jobs))
            return
        while batch := list(islice(jobs, _AHEAD * free_threads())):
            yield from together(lambda job: _called(function, *job), batch)


HERE = Here()


class OnCluster(Placement):
    """A handle is a future. The scheduler keeps its recipe, and so can remake a lost worker's."""

    def __init__(self, client: Any) -> None:
        self.client, self.identity = client, client.id

    def _submit(self, function: Callable[..., Any], held: Any, arguments: tuple[Any, ...]) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(
                _share, held, cloudpickle.dumps((function, arguments)), pure=False
            )

    def keep(
        self, function: Callable[..., Any], handles: Sequence[Any], each: Arguments
    ) -> list[Any]:
        return [self._submit(function, *job) for job in zip(handles, each, strict=True)]

    def get(
        self, function: Callable[..., Any], handles: Sequence[Any], each: Arguments
    ) -> Iterator[Any]:
        ahead, waiting = 2 * _AHEAD * sum(self.client.nthreads().values()), deque[Any]()
        for job in zip(handles, each, strict=True):
            waiting.append(self._submit(function, *job))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _share(held: Any, payload: bytes) -> Any:
    function, arguments = cloudpickle.loads(payload)
    with serial_blas():
        return _called(function, held, arguments)
