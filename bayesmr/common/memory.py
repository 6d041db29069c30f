"""Refusing work that cannot fit in memory, before it is allocated."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from bayesmr.common.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**26


def memory_limit() -> int:
    """Bytes this process may use: the least of the machine's, the container's and ``ulimit -v``."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, what: str, advice: str = "Use a coarser model.") -> None:
    """Raise `TooLargeError` if ``what``, which takes ``n_bytes``, cannot fit."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} would need at least {n_bytes / 1e9:,.1f} GB of memory, "
            f"but {limit / 1e9:,.1f} GB is available. {advice}"
        )
