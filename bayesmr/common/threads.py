"""One level of parallelism: BLAS stays on one thread unless it is the only worker."""

import os
import sys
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


class _Limits:
    """Overlapping limits on some libraries' threads. The least of them holds."""

    def __init__(self) -> None:
        self.held: list[int] = []
        self._usual: dict[str, int] = {}

    def add(self, threads: int, libraries: ThreadpoolController) -> None:
        self.held.append(threads)
        if self._alone_least(threads):
            self.apply(libraries)

    def remove(self, threads: int, libraries: ThreadpoolController) -> None:
        changes = self._alone_least(threads)
        self.held.remove(threads)
        if changes:
            self.apply(libraries)

    def _alone_least(self, threads: int) -> bool:
        return sum(other <= threads for other in self.held) == 1

    def apply(self, libraries: ThreadpoolController) -> None:
        changed = False
        for library in libraries.lib_controllers:
            now = library.num_threads
            wanted = min([self._usual.setdefault(library.filepath, now), *self.held])
            if wanted != now:
                library.set_num_threads(wanted)
                changed = True
        if changed:
            # threadpoolctl lets no other thread set OpenBLAS until this one leaves such a block.
            with libraries.limit():
                pass
        if not self.held:
            self._usual.clear()


class _BlasLimit:
    """Most libraries have one limit for the process, and some have one for each thread."""

    def __init__(self) -> None:
        self._controller = ThreadpoolController().select(user_api="blas")  # NumPy's and SciPy's
        self._process, self._threads, self._modules = _Limits(), threading.local(), 0
        self._new_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._new_lock)
        self.find_libraries()

    @property
    def allowed(self) -> int:
        """The threads that BLAS may use now: one inside a worker, or under a user's limit."""
        if libraries := self._controller.lib_controllers:
            return min(library.num_threads for library in libraries)
        asked = os.environ.get("OMP_NUM_THREADS", "")  # Apple's BLAS tells threadpoolctl nothing
        usual = max(int(asked), 1) if asked.isdecimal() else usual_threads()
        return min([usual, *self._process.held])

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    @property
    def _thread(self) -> _Limits:
        if not hasattr(self._threads, "limits"):
            self._threads.limits = _Limits()
        return self._threads.limits

    def find_libraries(self) -> None:
        """Put any BLAS that an import has loaded since under the limits that hold now."""
        if self._modules == (count := len(sys.modules)):
            return
        found = ThreadpoolController().select(user_api="blas")
        each = {told["filepath"]: _is_per_thread(told) for told in found.info()}
        with self._lock:
            self._shared = found.select(filepath=[path for path in each if not each[path]])
            self._separate = found.select(filepath=[path for path in each if each[path]])
            self._modules = count
            self._process.apply(self._shared)
            self._thread.apply(self._separate)

    @contextmanager
    def __call__(self, threads: int | None = 1) -> Iterator[None]:
        """None is no limit but the control group's, which BLAS does not know."""
        if (threads := threads or _QUOTA) is None:
            yield
            return
        if not self._process.held:
            self.find_libraries()
        own = self._thread
        with self._lock:
            self._process.add(threads, self._shared)
            own.add(threads, self._separate)
        try:
            yield
        finally:
            with self._lock:
                self._process.remove(threads, self._shared)
                own.remove(threads, self._separate)


def _is_per_thread(told: dict[str, Any]) -> bool:
    return told["internal_api"] == "mkl" or told.get("threading_layer") == "openmp"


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
    """For a pool's thread, whose BLAS is serial.

    Once the signal is set, it ends at the next `stop_if_abandoned`.
    """

    def run(item: Any) -> T:
        _OWN.signal = signal
        with serial_blas():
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
