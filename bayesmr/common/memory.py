"""Refusing work that cannot fit in memory, before it is allocated."""

import ctypes
import sys
from contextlib import suppress

import psutil

from bayesmr.common.errors import TooLargeError
from bayesmr.common.groups import memory_quota

# Asking the system costs more than so small an allocation risks.
_ALWAYS_FITS = 2**26


def memory_limit() -> int:
    """Bytes this process may still take, under the machine's, its group's and ``ulimit -v``."""
    held, total = psutil.Process().memory_info(), psutil.virtual_memory().total
    room = min(total, memory_quota() or total) - held.rss
    if sys.platform != "win32":
        import resource

        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            room = min(room, addresses - held.vms)
    return max(room, 0)


def release_freed() -> None:
    """glibc keeps much of what was freed, and that counts against a job's limit."""
    with suppress(OSError, AttributeError):  # other systems have no such call
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def how_many_fit(n_bytes: float, most: int) -> int:
    return most if n_bytes < _ALWAYS_FITS else max(min(int(memory_limit() // n_bytes), most), 1)


def require_memory(n_bytes: float, what: str, advice: str = "Use a coarser model.") -> None:
    """Raise `TooLargeError` if ``what``, which takes ``n_bytes``, cannot fit."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} would need at least {n_bytes / 1e9:,.1f} GB of memory, "
            f"but {limit / 1e9:,.1f} GB is available. {advice}"
        )
