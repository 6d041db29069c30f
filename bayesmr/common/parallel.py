"""Independent pieces of work with a progress bar, on threads or on a user's executor.

On one machine threads suffice, because the numeric loops release the GIL.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from threading import Event
from time import monotonic
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
)

from bayesmr.common import remote
from bayesmr.common.checks import as_count
from bayesmr.common.memory import how_many_fit
from bayesmr.common.threads import abandonable, limited_blas, serial_blas, usual_threads

T = TypeVar("T")

_QUIET_SECONDS = 0.5
_LARGE_BYTES = 3e8  # a piece that holds so much has a factorisation that keeps the threads busy


@contextmanager
def progress(label: str, total: int | None, show: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. Work that ends quickly shows no bar."""
    columns = TextColumn("{task.description:<16}"), BarColumn(), MofNCompleteColumn()
    bar = Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True))
    task, began = bar.add_task(label, total=total), monotonic()

    def advance() -> None:
        bar.advance(task)
        if show and not bar.live.is_started and monotonic() - began > _QUIET_SECONDS:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.update(task, total=bar.tasks[0].completed if total is None else total)
            bar.stop()


@dataclass(frozen=True)
class Workers:
    """How a user asked for long work to be run."""

    cores: int | None = None
    progressbar: bool = True
    executor: Any = None
    in_turn: bool = False  # if so, the pieces run one at a time, each with all the threads

    def __post_init__(self) -> None:
        if self.cores is not None:
            as_count("cores", self.cores)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                "executor must be one of concurrent.futures, or a Dask client, got "
                f"{type(self.executor).__name__}."
            )

    def on(self, executor: Any) -> "Workers":
        return replace(self, executor=executor)

    def holding(self, n_bytes: float, in_turn: bool = True) -> "Workers":
        """No more of them than can each hold so much."""
        if in_turn and n_bytes > _LARGE_BYTES and self.executor is None:
            return replace(self, in_turn=True)
        count = how_many_fit(n_bytes, self.count)
        return self if count == self.count else replace(self, cores=count)

    @property
    def count(self) -> int:
        return self.cores or usual_threads()

    def map(self, function: Callable[[Any], T], items: Sequence[Any], label: str) -> Iterator[T]:
        """Results in the order of ``items``, whatever the number of cores."""
        if len(items) < 2:
            with limited_blas(self.cores):
                results = [function(item) for item in items]
            yield from results
            return
        if self.in_turn and self.executor is None:
            with progress(label, len(items), self.progressbar) as advance:
                for item in items:
                    yield from self.map(function, [item], label)
                    advance()
            return
        with ExitStack() as stack:
            stack.enter_context(serial_blas())
            advance = stack.enter_context(progress(label, len(items), self.progressbar))
            if (executor := self.executor) is None:
                executor, ended = stack.enter_context(ThreadPoolExecutor(self.count)), Event()
                stack.callback(ended.set)
                function = abandonable(function, ended)
            elif isinstance(executor, ThreadPoolExecutor):
                function = abandonable(function, None)
            for result in stack.enter_context(closing(remote.results(executor, function, items))):
                advance()
                yield result
