"""One level of parallelism: BLAS stays on one thread unless it is the only worker."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from bayesmr.common.groups import cpu_quota

T = TypeVar("T")

_QUOTA = cpu_quota()
_MOST_THREADS = 4  # as in PyMC; each worker holds a factor or a workspace of its own


class _BlasLimit:
    """The thread count is global to the process, so the least of the overlapping limits holds."""

    def __init__(self) -> None:
        self._controller = ThreadpoolController().select(user_api="blas")
        self._limits: list[int] = []
        self._original: Any = None
        self._usual = 1
        self._new_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._new_lock)

    @property
    def allowed(self) -> int:
        """The threads that BLAS may use now: one inside a worker, or under a user's limit."""
        if libraries := self._controller.lib_controllers:
            return min(library.num_threads for library in libraries)
        asked = os.environ.get("OMP_NUM_THREADS", "")  # Apple's BLAS tells threadpoolctl nothing
        return min([max(int(asked), 1) if asked.isdecimal() else usual_threads(), *self._limits])

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def __call__(self, threads: int | None = 1) -> Iterator[None]:
        """None is no limit but the control group's, which BLAS does not know."""
        if (threads := threads or _QUOTA) is None:
            yield
            return
        with self._lock:
            if not self._limits:
                self._usual = self.allowed if threads > 1 else 1
                self._original = self._controller.limit(limits=min(threads, self._usual))
            elif threads < min(self._limits):
                self._controller.limit(limits=min(threads, self._usual))
            self._limits.append(threads)
        try:
            yield
        finally:
            with self._lock:
                self._limits.remove(threads)
                if not self._limits:
                    self._original.restore_original_limits()
                elif threads < min(self._limits):
                    self._controller.limit(limits=min(*self._limits, self._usual))


serial_blas = limited_blas = _BlasLimit()


def usual_threads() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return min(usable or os.cpu_count() or 1, _QUOTA or _MOST_THREADS, _MOST_THREADS)


def free_threads() -> int:
    return min(serial_blas.allowed, usual_threads())


class Abandoned(BaseException):
    """Nobody waits for this thread's result any more, as after Ctrl-C."""


_OWN = threading.local()


def abandonable(function: Callable[[Any], T], signal: threading.Event | None) -> Callable[[Any], T]:
    """For a pool's thread. Once the signal is set, it ends at the next `stop_if_abandoned`."""

    def run(item: Any) -> T:
        _OWN.signal = signal
        return function(item)

    return run


def stop_if_abandoned() -> None:
    if (signal := getattr(_OWN, "signal", None)) is not None and signal.is_set():
        raise Abandoned


def together(function: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """The parts of one calculation, on the threads that BLAS would otherwise have."""
    threads = 1 if len(parts) < 2 else free_threads()

    def work(part: Any) -> T:
        stop_if_abandoned()
        return function(part)

    with serial_blas():
        if threads == 1:
            return [work(part) for part in parts]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(abandonable(work, getattr(_OWN, "signal", None)), parts))
