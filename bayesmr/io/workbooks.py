"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from bayesmr.io import headers, text
from bayesmr.io.limits import require_bytes
from bayesmr.io.raw import Raw, optional, readable

# Strict Open XML differs in its namespaces, which openpyxl does not know.
_STRICT = {
    b"purl.oclc.org/ooxml/spreadsheetml": b"schemas.openxmlformats.org/spreadsheetml/2006",
    b"purl.oclc.org/ooxml/officeDocument": b"schemas.openxmlformats.org/officeDocument/2006",
}
_NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def table(path: Path, wanted: Sequence[str], sheet: str | None) -> Raw:
    openpyxl = optional("openpyxl", "xlsx")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other features that hold no data
        with readable(path, "Excel workbook"):
            content, formulas, stale = _unpacked(path)
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            heads = {s.title: list(islice(_rows(s), text.HEAD)) for s in book.worksheets}
        name = _choose(heads, wanted, sheet)
        with readable(path, "Excel workbook"):
            rows = list(_rows(book[name]))
            written = openpyxl.load_workbook(content, read_only=True)[name] if formulas else None
            lacking = [] if written is None else list(_uncalculated(written, book[name], stale))
    for row, column, formula in lacking:
        rows[row - 1][1][column] = formula
    cells, notes = headers.tabulate(path, iter(rows), wanted)
    first = {column: (row, f) for row, column, f in reversed(lacking) if row in cells.index}
    notes = [f"The sheet {name!r} was read."] * (len(heads) > 1) + notes
    return Raw(cells, notes, uncalculated=first)


def _unpacked(path: Path) -> tuple[io.BytesIO, bool, bool]:
    """The workbook, whether it has formulas, and whether it says that they await calculation."""
    content, formulas, stale = io.BytesIO(), False, False
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(content, "w") as copy:
        require_bytes(path, sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            part = archive.read(name)
            for strict, usual in _STRICT.items():
                part = part.replace(strict, usual)
            formulas |= "worksheets/" in name and bool(_FORMULA.search(part))
            stale |= name.endswith("workbook.xml") and bool(_NOT_CALCULATED.search(part))
            copy.writestr(name, part)
    return content, formulas, stale


def _choose(heads: dict[str, list[text.Row]], wanted: Sequence[str], sheet: str | None) -> str:
    filled = [name for name, head in heads.items() if any(any(row[1]) for row in head)]
    suited = [name for name in filled if any(headers.holds(row[1], wanted) for row in heads[name])]
    if sheet is not None and sheet not in heads:
        raise ValueError(f"There is no sheet {sheet!r}, only {list(heads)}.")
    if sheet is None and len(suited) > 1:
        raise ValueError(f"The sheets {suited} could each hold the data. Choose one with --sheet.")
    return sheet or [*suited, *filled, *heads][0]


def _rows(sheet: Any) -> Iterator[text.Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    return enumerate(map(list, sheet.iter_rows(values_only=True)), 1)


def _uncalculated(written: Any, stored: Any, stale: bool) -> Iterator[tuple[int, int, str]]:
    """Libraries that write a formula store no value for it, or else a zero."""
    written.reset_dimensions()
    for row, pairs in enumerate(zip(written.iter_rows(), stored.iter_rows(), strict=True), 1):
        for column, (formula, cell) in enumerate(zip(*pairs, strict=True)):
            absent = cell.value is None and cell.data_type == "n"
            if formula.data_type == "f" and (absent or (stale and cell.value in (None, 0))):
                yield row, column, str(getattr(formula.value, "text", formula.value))
