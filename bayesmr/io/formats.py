"""Opening a table in any of the formats."""

from collections.abc import Sequence
from pathlib import Path

from bayesmr.io import features, geotiffs, headers, netcdf, text, workbooks
from bayesmr.io.kinds import kind_of
from bayesmr.io.limits import require_bytes, require_texts
from bayesmr.io.options import ReadOptions
from bayesmr.io.raw import Raw


def open_table(path: Path, wanted: Sequence[str], options: ReadOptions) -> Raw:
    """``wanted`` names columns that the table should have, which helps to find its header."""
    kind = kind_of(path)
    if kind == "netcdf":
        return netcdf.table(path, wanted, options.select)
    if options.select:
        raise ValueError(f"--select is for the axes of a netCDF file, and {path} is none.")
    if kind == "workbook":
        return workbooks.table(path, wanted, options.sheet)
    if kind == "tiff":
        return geotiffs.table(path)
    if kind in features.KINDS:
        return features.points(features.read(path, options.sheet, options.encoding))
    require_bytes(path, path.stat().st_size)

    def suits(start: str) -> bool:
        return all(headers.key(name) in headers.key(start) for name in wanted)

    content, guess = text.decode(text.read_bytes(path, kind == "gzip"), options.encoding, suits)
    if (rows := text.geo_eas(content)) is not None:
        delimiter, notes = " ", ["The file is Geo-EAS, in which 1E31 is no value."]
    else:
        (rows, delimiter), notes = text.split(content, options.delimiter), []
    require_texts(path, content.count("\n") + content.count(delimiter) * (delimiter != " "))
    cells, more = headers.tabulate(path, rows, wanted)
    if guess:
        more.append(f"The file is not UTF-8, and was read as {guess}. --encoding sets another.")
    return Raw(cells, notes + more, delimiter)
