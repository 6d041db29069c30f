"""Gathering the parts of a shapefile, from a folder or from a zip file."""

import shutil
import zipfile
from collections.abc import Iterable
from pathlib import Path, PurePath, PurePosixPath
from typing import TypeVar

from bayesmr.io.limits import require_bytes
from bayesmr.io.raw import Refused, choose_layer

P = TypeVar("P", bound=PurePath)

_NEEDED = (".shp", ".shx", ".dbf")
_PARTS = (*_NEEDED, ".prj", ".cpg")


def copy(path: Path, folder: Path) -> Path:
    listed = list(path.parent.iterdir())
    if path not in listed:  # the file system ignores case, and lists its own spelling
        path = next(other for other in listed if other.name.casefold() == path.name.casefold())
    parts = _parts(path, path, listed)
    require_bytes(path, sum(part.stat().st_size for part in parts.values()))
    for end, part in parts.items():
        shutil.copyfile(part, folder / f"layer{end}")
    return folder / "layer.shp"


def unpack(path: Path, layer: str | None, folder: Path) -> Path:
    """A name that several layers have is given with its folder, as in 2020/sites."""
    with zipfile.ZipFile(path) as archive:
        members = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist()}
        mains = [
            member
            for member in members
            if member.suffix.lower() == ".shp"
            and not member.name.startswith("._")  # macOS adds these
            and member.parts[0] != "__MACOSX"
        ]
        stems = [main.stem for main in mains]
        named = {m.stem if stems.count(m.stem) == 1 else str(m.with_suffix("")): m for m in mains}
        parts = _parts(path, named[choose_layer(path, list(named), layer)], members)
        require_bytes(path, sum(members[part].file_size for part in parts.values()))
        for end, part in parts.items():
            (folder / f"layer{end}").write_bytes(archive.read(members[part]))
    return folder / "layer.shp"


def _parts(path: Path, main: P, listed: Iterable[P]) -> dict[str, P]:
    """By their endings. Case does not count, unless it tells two shapefiles apart."""
    alike = [
        part
        for part in listed
        if part.parent == main.parent
        and part.stem.casefold() == main.stem.casefold()
        and part.suffix.lower() in _PARTS
    ]
    others = {part.stem for part in alike if part.suffix.lower() == ".shp"} - {main.stem}
    alike.sort(key=lambda part: part.stem == main.stem)
    parts = {part.suffix.lower(): part for part in alike if part.stem not in others}
    if lacking := [end for end in _NEEDED if end not in parts]:
        raise Refused(
            f"A shapefile is several files, and {path} lacks its {' and '.join(lacking)}."
        )
    return parts
