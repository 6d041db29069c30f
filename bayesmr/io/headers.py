"""Finding the header among a file's first rows, and columns by their names."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from bayesmr.io.limits import require_rows
from bayesmr.io.text import HEAD, Row

_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def clean(cell: object) -> str:
    return "" if cell is None else str(cell).translate(_INVISIBLE).strip()


def key(name: object) -> str:
    """Letter case, spaces, underscores and a spreadsheet's protecting quote do not count."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", clean(name)).casefold()).strip("'")


def find_column(columns: Sequence[str], name: str) -> int:
    exact = [i for i, column in enumerate(columns) if column == name]
    matches = exact or [i for i, column in enumerate(columns) if key(column) == key(name)]
    if len(matches) > 1:
        numbers = " and ".join(str(i + 1) for i in matches)
        raise ValueError(f"Columns {numbers} are both named {name!r}. Rename one of them.")
    if not matches:
        close = difflib.get_close_matches(name, columns, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        listed = ", ".join(repr(column[:40]) for column in columns[:30] if column)
        raise ValueError(f"There is no column {name!r}. The columns are {listed}.{hint}")
    return matches[0]


def holds(cells: Sequence[object], wanted: Sequence[str]) -> bool:
    return {key(name) for name in wanted} <= {key(cell) for cell in cells}


def _filled(cells: Sequence[object]) -> int:
    return sum(bool(clean(cell)) for cell in cells)


def _header(head: list[Row], wanted: Sequence[str]) -> int:
    """Of the rows of names, the last before the numbers start, or the best match for ``wanted``."""
    usual = Counter(_filled(cells) for _, cells in head).most_common(1)[0][0]

    def merit(index: int) -> tuple[int, bool, bool, int]:
        cells = [clean(cell) for cell in head[index][1]]
        words = sum(bool(cell) and not re.match(r"[-+−]?[.,]?\d", cell) for cell in cells)
        found = len({key(name) for name in wanted} & set(map(key, cells)))
        wide = _filled(cells) >= usual - 1 and words > _filled(cells) / 2
        return found if wide or found > 1 else 0, wide, _filled(cells) >= usual, -index

    return max(range(len(head)), key=merit)


def _is_aside(cells: Sequence[object], names: list[str]) -> bool:
    """A comment, the header again, or a spreadsheet's line of totals."""
    first = clean(cells[0])
    if first.startswith("#") and first != "#N/A":
        return _filled(cells) <= len(names) / 2
    return first.casefold().rstrip(":") in _TOTALS or (
        first == names[0] and list(map(clean, cells)) == names
    )


def tabulate(
    path: Path, rows: Iterator[Row], wanted: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Raw cells by row number and name, and a note on any rows that were passed over."""
    rows = (row for row in rows if any(map(clean, row[1])))
    if not (head := list(islice(rows, HEAD))):
        raise ValueError(f"{path} is empty.")
    start = _header(head, wanted)
    names = [clean(cell) for cell in head[start][1]]
    names[0] = re.sub(r"^#\s*(?=\S)", "", names[0])
    width, numbers, table, skipped = len(names), [], [], []
    for number, cells in chain(head[start + 1 :], rows):
        if _is_aside(cells, names):
            skipped.append(number)
            continue
        if len(cells) != width:
            if _filled(cells[width:]):
                raise ValueError(
                    f"Row {number} has {len(cells)} cells, but the header in row {head[start][0]} "
                    f"has {width}. Is a comma in a number or a name not quoted? See --delimiter."
                )
            cells = [*cells[:width], *[None] * (width - len(cells))]
        numbers.append(number)
        table.append(cells)
        if len(numbers) % 100_000 == 0:
            require_rows(path, len(numbers), 2 * width)
    if not table:
        raise ValueError(f"{path} has a header but no rows.")
    notes = [f"The header is row {head[start][0]}; the text above it was passed over."] * bool(
        start
    )
    if skipped:
        listed = ", ".join(map(str, skipped[:5])) + ", …" * (len(skipped) > 5)
        notes.append(f"Comments, totals or repeated headers were passed over, in rows {listed}.")
    return pd.DataFrame(table, numbers, names, object), notes
