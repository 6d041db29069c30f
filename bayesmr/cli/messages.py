"""Errors and warnings as sentences, without tracebacks or source lines."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

_NO_MEMORY = "Out of memory. Use a coarser model, fewer rows, or a smaller --grid-size."


def _printable(text: object) -> str:
    """A file's text must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def say(text: object, err: bool = False) -> None:
    typer.echo(_printable(text), err=err)


class _Stopped(BaseException):
    """In place of KeyboardInterrupt, which PyMC takes as a cue to start its next chain."""


def _stop(*_: Any) -> None:
    raise _Stopped  # an exception, so that drafts are removed


@contextmanager
def plain_messages() -> Iterator[None]:
    for stream in sys.stdout, sys.stderr:  # a Windows code page lacks most letters
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    main = threading.current_thread() is threading.main_thread()
    before = {s: signal.signal(s, _stop) for s in (signal.SIGTERM, signal.SIGINT) if main}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", True)
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            yield
    except (ValueError, OSError, MemoryError) as error:
        cause = str(error) if isinstance(error, ValueError | OSError) else _NO_MEMORY
        say(f"Error: {cause}", True)
        raise typer.Exit(1) from None
    except (KeyboardInterrupt, _Stopped):
        say("Interrupted.", True)
        raise typer.Exit(130) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
