"""Running where the home folder cannot be written, as on many clusters."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def _writable(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def provide_caches() -> None:
    """numba, PyTensor and ArviZ fail without a folder for their caches, so lend them one."""
    home = Path(os.path.expanduser("~"))
    homeless = not _writable(home / ".pytensor")
    cacheless = not _writable(Path(os.environ.get("XDG_CACHE_HOME", home / ".cache")))
    if homeless or cacheless:
        _lend(homeless, cacheless)
    # numba tries beside the source and then a user's folder, but on macOS ignores XDG_CACHE_HOME.
    tried = Path(__file__).with_name("__pycache__"), home / "Library" / "Caches" / "numba"
    if sys.platform == "darwin" and not any(map(_writable, tried)):
        folder = Path(os.environ.get("XDG_CACHE_HOME", home / ".cache"), "numba")
        os.environ.setdefault("NUMBA_CACHE_DIR", str(folder))


def _lend(homeless: bool, cacheless: bool) -> None:
    folder = tempfile.mkdtemp(prefix="bayesmr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if cacheless:
        os.environ["XDG_CACHE_HOME"] = folder
    if homeless:
        os.environ.setdefault("MPLCONFIGDIR", folder)
        if "compiledir" not in (flags := os.environ.get("PYTENSOR_FLAGS", "")):
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}"
