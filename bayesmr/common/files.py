"""Writing files without ever leaving a broken one."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_writable(path: Path) -> None:
    """Fail now, rather than after the long work whose result goes to ``path``."""
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {path.parent} is read-only.")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """An error names the file that the user asked for, and not a draft of it."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        plain = type(error)(f"Cannot write {path}: {os.strerror(error.errno).lower()}.")
        plain.errno = error.errno
        raise plain from None


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a path to write. It takes the place of ``path`` only if the block finishes."""
    require_writable(path)
    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        with _writing(path):
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())  # a network's disk may say only now that it is full
            if not overwrite:
                path.touch(exist_ok=False)  # of two writers, only one can
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes, overwrite: bool = True) -> None:
    with replacing(path, overwrite) as draft:
        draft.write_bytes(content)


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep other runs from a path. The claim ends with the process, even if that is killed."""
    marker = path.with_name(f".{path.name}.lock")
    with _writing(path):
        handle = _lock(marker)
    if handle is None:
        raise FileExistsError(f"Another run is writing {path}. Wait for it, or write elsewhere.")
    try:
        yield
    finally:
        if sys.platform != "win32":
            marker.unlink(missing_ok=True)
        os.close(handle)


def _lock(marker: Path) -> int | None:
    """The open file, or None if another process holds it."""
    if sys.platform == "win32":
        try:  # Windows deletes it once it is closed
            return os.open(marker, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            return None
    import fcntl

    handle = os.open(marker, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o666)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(handle), marker.stat()):  # its last holder removes it
            return handle
    except (BlockingIOError, FileNotFoundError):
        pass
    except OSError:  # some clusters' disks have no locks, and `replacing` is then the only guard
        return handle
    os.close(handle)
    return None
