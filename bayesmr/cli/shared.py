"""What several commands do: checking output, opening fits and grids, and reaching a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from bayesmr.common.files import claimed, require_writable
from bayesmr.io.fits import load
from bayesmr.io.options import ReadOptions
from bayesmr.io.raw import optional
from bayesmr.results.result import Fit


def read_options(given: SimpleNamespace) -> ReadOptions:
    values = ((f.name, getattr(given, f.name, None)) for f in fields(ReadOptions))
    return ReadOptions(**{name: value for name, value in values if value is not None})


@contextmanager
def output(path: Path, overwrite: bool, *inputs: Path | None) -> Iterator[None]:
    """Around the work whose result goes to a path, which must be free and stay so."""
    require_writable(path)
    if any(
        source and source.exists() and path.exists() and path.samefile(source) for source in inputs
    ):
        raise ValueError(f"Cannot write {path}: it is an input of this command.")
    with claimed(path):
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Give --overwrite to replace it.")
        yield


@contextmanager
def output_folder(path: Path) -> Iterator[None]:
    """It is made if need be, and removed again if nothing is written in it."""
    if not path.is_dir() and (path.exists() or path.is_symlink()):
        raise NotADirectoryError(f"Cannot write in {path}: it is not a folder.")
    if new := [folder for folder in (path, *path.parents) if not folder.exists()]:
        with suppress(IsADirectoryError):  # another run has just made it
            require_writable(new[-1])
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for folder in new:
                folder.rmdir()


def fit_path(path: Path) -> Path:
    return path / "fit.nc" if path.is_dir() else path


def open_fit(given: SimpleNamespace) -> Fit:
    fit = load(fit_path(given.fit), cores=given.cores, progressbar=not given.quiet)
    if given.response is None:
        return fit
    if given.response not in (known := fit.responses):
        raise ValueError(f"--response must be one of {list(known)}, got {given.response!r}.")
    return known[given.response]


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    with optional("distributed", "dask").Client(
        address, timeout=10, set_as_default=False
    ) as client:
        yield client
