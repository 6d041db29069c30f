"""Saved fits: one netCDF file, with a posterior's groups where ArviZ looks for them."""

import io
from pathlib import Path

import xarray as xr

from bayesmr import __version__
from bayesmr.common.compat import Trace
from bayesmr.common.files import require_writable, write_bytes
from bayesmr.common.memory import require_memory
from bayesmr.common.parallel import Workers
from bayesmr.io import manifest, records
from bayesmr.io.kinds import HDF5
from bayesmr.io.raw import readable
from bayesmr.results.result import Fit

FORMAT = 3
_GROUP, _LEAST_COMPRESSED = "bayesmr", 1000


def write_netcdf(groups: dict[str, xr.Dataset], path: Path, overwrite: bool = True) -> None:
    """Numbers get checksums, so that damage is noticed.

    The file is made in memory, since HDF5 crashes the process after a write that fails.
    """
    content = io.BytesIO()
    for i, (name, dataset) in enumerate(groups.items()):
        encoding = {
            key: {"fletcher32": True, "zlib": variable.size >= _LEAST_COMPRESSED}
            for key, variable in dataset.data_vars.items()
            if variable.ndim and variable.size and variable.dtype.kind in "iuf"
        }
        mode = "a" if i else "w"
        content.seek(0)
        dataset.to_netcdf(content, mode, group=name, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]
    # Not `getbuffer`: Python 3.12.1 crashes when it collects that view along with a traceback.
    write_bytes(path, content.getvalue(), overwrite)


def save(fit: Fit, path: Path, overwrite: bool) -> Path:
    require_writable(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Give overwrite=True to replace it.")
    groups = {"/": xr.Dataset(attrs={"bayesmr_format": FORMAT, "bayesmr_version": __version__})}
    groups |= fit.groups
    write_netcdf(groups | {_GROUP: manifest.pack(records.describe(fit))}, path, overwrite)
    return path


def load(path: str | Path, *, cores: int | None = None, progressbar: bool = True) -> Fit:
    """Open a file that `Fit.save` wrote. It runs no code from the file.

    Parameters
    ----------
    path : str or Path
    cores, progressbar
        As for `fit`.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved fit, or is in a newer format.

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> bmr.load(fit.save("rain.nc")).loglik == fit.loglik
    True
    """
    path, workers = Path(path), Workers(cores, progressbar)
    with path.open("rb") as file:
        if file.read(4) != HDF5:
            raise ValueError(f"{path} is not a saved fit: it is not a netCDF-4 file.")
        file.seek(0)
        # Given a path, xarray shares one handle with earlier readers, even with those that failed.
        with readable(path, "saved fit, and may have been cut short"):
            tree = xr.open_datatree(file, engine="h5netcdf")
        with tree:
            return _rebuild(path, tree, workers)


def _rebuild(path: Path, tree: xr.DataTree, workers: Workers) -> Fit:
    found = _require_format(path, tree)
    require_memory(2.0 * tree.nbytes, f"Loading {path}", "Use a larger machine.")
    with readable(path, "saved fit"):
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        saved = manifest.unpack(groups.pop(_GROUP))
        trace = Trace({name: g.drop_encoding() for name, g in groups.items()}) if groups else None
        saved = records.from_format_1(saved) if found == 1 else saved
        saved = records.from_format_2(saved) if found <= 2 else saved
        return records.rebuild(records.completed(saved), trace, workers)


def _require_format(path: Path, tree: xr.DataTree) -> int:
    found = str(tree.attrs.get("bayesmr_format", ""))
    if not found.isdigit():
        raise ValueError(f"{path} is a netCDF file, but not a fit that bayesmr saved.")
    if int(found) > FORMAT:
        raise ValueError(
            f"{path} has format {found}, from bayesmr {tree.attrs.get('bayesmr_version')}. This is "
            f"{__version__}, which reads formats up to {FORMAT}: upgrade it."
        )
    return int(found)
