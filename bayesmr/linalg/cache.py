"""numba's disk cache, made to notice when it is stale or damaged."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import config
from numba.core.caching import FunctionCache, IndexDataCacheFile

config.reload_config()  # numba may have been imported before `provide_caches` gave it a folder


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = _digest(Path(function.__code__.co_filename), function.__module__)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a file was cut short, or names a class that has moved: compile again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # as on a full disk, which then costs only the next run's time
            super().save_overload(signature, result)


def cached(compiler: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """In place of ``cache=True``, with which numba looks only at the function's own file."""

    def decorate(function: Any) -> Any:
        dispatcher = compiler(function)
        dispatcher._cache = _Cache(function)  # noqa: SLF001  (numba has no public way)
        return dispatcher

    return decorate


@cache
def _digest(file: Path, module: str) -> str:
    """Of a module and of all that it imports from its package, whose helpers are compiled in."""
    root, files = file.parents[module.count(".")], [file]
    package = module.partition(".")[0]
    for known in files:
        imports = re.findall(rf"^from ({package}\S*) import (\w*)", _text(known), re.MULTILINE)
        for name in (name for parts in imports for name in (parts[0], ".".join(parts))):
            source = root.joinpath(*name.split(".")).with_suffix(".py")
            files += [source] if source not in files and source.is_file() else []
    return hashlib.sha256("".join(map(_text, files)).encode()).hexdigest()


@cache
def _text(file: Path) -> str:
    return file.read_text("utf-8")
