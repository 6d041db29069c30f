"""Work on a user's executor: one of ``concurrent.futures``, or a Dask client."""

import pickle
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import cloudpickle

from bayesmr.common.threads import serial_blas

_BATCHES, _BATCHES_PER_THREAD = 16, 2
_loaded: deque[tuple[bytes, Callable[[Any], Any]]] = deque(maxlen=1)


def results(
    executor: Any, function: Callable[[Any], Any], items: Sequence[Any]
) -> Generator[Any, None, None]:
    """In order. Each batch holds all that it needs, so that a scheduler can run it again."""
    local, futures = isinstance(executor, ThreadPoolExecutor), deque[Any]()
    try:
        futures.extend(
            (executor.submit(function, item) for item in items)
            if local
            else _batches(executor, function, items)
        )
        while futures:
            found = futures.popleft().result()
            yield from [found] if local else pickle.loads(found)
    finally:
        for future in futures:
            future.cancel()


def _batches(executor: Any, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    submit, payload, count = executor.submit, cloudpickle.dumps(function), _BATCHES
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        if hasattr(executor, "nthreads"):
            # Sent once, as a task: scattered data would be lost with the worker that holds it.
            submit = partial(executor.submit, pure=False)
            payload = submit(bytes, payload)
            count = max(count, _BATCHES_PER_THREAD * sum(executor.nthreads().values()))
        ends = pairwise(sorted({len(items) * i // count for i in range(count + 1)}))
        return [submit(_run, payload, cloudpickle.dumps(items[a:b])) for a, b in ends]


def _run(payload: bytes, items: bytes) -> bytes:
    """A worker keeps the last function, and with it the sparse analysis that it has made."""
    function = next((known for key, known in tuple(_loaded) if key == payload), None)
    if function is None:
        _loaded.append((payload, function := pickle.loads(payload)))
    with serial_blas():
        return cloudpickle.dumps([function(item) for item in pickle.loads(items)])
