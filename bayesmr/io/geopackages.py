"""A private copy of a GeoPackage, with its pending edits, that is safe for GDAL to open."""

import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from bayesmr.io.limits import require_bytes
from bayesmr.io.raw import Refused, choose_layer, not_local

_NAME = r"""(?:"(?:[^"]|"")*"|'(?:[^']|'')*'|`(?:[^`]|``)*`|\[[^]]*\]|\w+\s)"""
# Any other virtual table than an index of places or of words may stand for another file.
_LOCAL = re.compile(
    r"CREATE\s+(TABLE|VIEW|TRIGGER|INDEX|UNIQUE)\b|"
    rf"""CREATE\s+VIRTUAL\s+TABLE\s+{_NAME}\s*USING\s+["']?(rtree(_i32)?|fts[345])["']?\s*\(""",
    re.IGNORECASE,
)
_UNFINISHED = bytes.fromhex("d9d505f920a163d7")  # starts the journal of a half-written change


def copy(path: Path, folder: Path) -> Path:
    """While an editor has it open, the changes that were saved lie in the file ending in -wal."""
    main, target = path.resolve(), folder / "layers.gpkg"
    parts = {end: part for end in ("", "-wal") if (part := Path(f"{main}{end}")).is_file()}
    before = [part.stat() for part in parts.values()]
    require_bytes(path, sum(told.st_size for told in before))
    for end, part in parts.items():
        shutil.copyfile(part, f"{target}{end}")
    changed = main.stat().st_mtime_ns != before[0].st_mtime_ns
    if changed or _half_written(Path(f"{main}-journal")):
        raise Refused(
            f"{path} is in the middle of a change. Let its editor finish, or open and close it "
            "in a GIS."
        )
    return target


def _half_written(journal: Path) -> bool:
    if not journal.is_file():
        return False
    with journal.open("rb") as file:
        return file.read(len(_UNFINISHED)) == _UNFINISHED


def layer_in(path: Path, copied: Path, layer: str | None) -> str:
    """A table with no geometry is read if it is named, or if there is no other."""
    with closing(sqlite3.connect(copied)) as base:
        texts = base.execute("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL").fetchall()
        if not all(_LOCAL.match(text) for (text,) in texts):
            raise not_local(path)
        kinds = dict(base.execute("SELECT table_name, data_type FROM gpkg_contents"))
    shaped = [name for name, kind in kinds.items() if kind == "features"]
    plain = [name for name, kind in kinds.items() if kind in ("attributes", "aspatial")]
    return choose_layer(path, shaped if shaped and layer is None else shaped + plain, layer)
