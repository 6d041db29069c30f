"""Handing a discarded factor's memory to the next one.

The system clears every page of a new array, and a virtual machine may first have to fetch it. For
a large factor that adds from a tenth to a half to the time.
"""

import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bayesmr.common.memory import release_freed
from bayesmr.common.types import Array

_HUGE = 2**25  # values


class _Spares(threading.local):
    by_size: dict[int, list[Array]] | None = None


_spares = _Spares()


@contextmanager
def recycling() -> Iterator[None]:
    """Within this, what the thread discards from `allocate` is used again. None is kept after."""
    outer, _spares.by_size = _spares.by_size, defaultdict(list)
    try:
        yield
    finally:
        _spares.by_size = outer


def allocate(size: int) -> Array:
    """Like ``np.empty``."""
    spare = (_spares.by_size or {}).get(size)
    if size > _HUGE and not spare:
        release_freed()
    memory = spare.pop() if spare else np.empty(size)
    # Made from a buffer, the array is the base of its own views, so it outlives them all.
    array = np.frombuffer(memory.data)
    weakref.finalize(array, _release, memory)
    return array


def _release(memory: Array) -> None:
    if _spares.by_size is not None:
        _spares.by_size[memory.size].append(memory)
