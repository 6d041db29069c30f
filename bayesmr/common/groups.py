"""The limits that Linux's control groups put on this process, as under Slurm or in a container."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """Of the process's group and every group above it, since the least limit holds."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):  # version 2 names none
            own = Path(group.lstrip("/"))
            yield from (MOUNT / controllers / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """None of them if a file is absent, or says that there is no limit."""
    with suppress(OSError, ValueError):
        found = [int(word) for name in names for word in (folder / name).read_text().split()]
        return found if min(found) > 0 else []
    return []


def memory_quota() -> int | None:
    names = "memory.max", "memory.limit_in_bytes"
    limits = [n for folder in _folders("memory") for name in names for n in _numbers(folder, name)]
    return min(limits, default=None)


def cpu_quota() -> int | None:
    """In cores, rounded up."""
    pairs = [
        _numbers(folder, *names)
        for folder in _folders("cpu")
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    ]
    return min((math.ceil(pair[0] / pair[1]) for pair in pairs if pair), default=None)
