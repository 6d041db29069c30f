"""Finding the header among a file's first rows, and columns by their names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice, pairwise, zip_longest
from pathlib import Path

import pandas as pd

from bayesmr.inputs.columns import no_such_column
from bayesmr.io.limits import require_rows
from bayesmr.io.text import HEAD, Row

_CELLS_PER_CHECK = 10**6
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_NUMERIC = re.compile(r"[-+−]?[.,]?\d")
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
        raise no_such_column(name, columns)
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
        words = sum(bool(cell) and not _NUMERIC.match(cell) for cell in cells)
        found = len({key(name) for name in wanted} & set(map(key, cells)))
        wide = _filled(cells) >= usual - 1 and words > _filled(cells) / 2
        return found if wide or found > 1 else 0, wide, _filled(cells) >= usual, -index

    return max(range(len(head)), key=merit)


def _is_aside(cells: Sequence[object], names: list[str], last: bool) -> bool:
    """A comment, the header again, or a spreadsheet's line of totals."""
    first = clean(cells[0])
    if first.startswith("#") and first != "#N/A":
        return _filled(cells) <= len(names) / 2 or first[1:2] in ("", " ")
    if first.casefold().rstrip(":") in _TOTALS:
        return last or _filled(cells) < _filled(names)
    return first == names[0] and list(map(clean, cells)) == names


def _names(header: Sequence[object], below: list[Row]) -> list[str]:
    """NumPy puts a # before the names, and R has none for its first column."""
    names, widths = [clean(cell) for cell in header], {len(cells) for _, cells in below}
    if names[0] == "#" and widths <= {len(names) - 1}:
        return names[1:]
    numbered = [clean(cells[0]) for _, cells in below] == [str(i + 1) for i in range(len(below))]
    if numbered and widths == {len(names) + 1} and all(clean(cells[-1]) for _, cells in below):
        return ["", *names]
    return [re.sub(r"^#\s*(?=\S)", "", names[0]), *names[1:]]


def _holds_units(cells: Sequence[object], below: list[Row]) -> bool:
    """Words in at least two columns that go on with numbers, and no number anywhere."""

    def numeric(cell: object) -> bool:
        return bool(_NUMERIC.match(clean(cell)))

    under = zip(cells, below[0][1], strict=False) if below else ()
    changes = sum(numeric(lower) and bool(clean(upper)) for upper, lower in under)
    return changes > 1 and not any(map(numeric, cells))


def _joined(
    upper: Sequence[object], lower: Sequence[object], alone: Sequence[object], wanted: Sequence[str]
) -> list[object] | None:
    """A header of two rows, as merged cells leave it: each has names where the other has gaps."""
    pairs = [(clean(above), clean(under)) for above, under in zip_longest(upper, lower)]
    spanned = [
        i for i, (above, under) in enumerate(pairs) if i and under and not above and pairs[i - 1][1]
    ]
    if not spanned or any(_NUMERIC.match(cell) for pair in pairs for cell in pair):
        return None
    counts, names, title = Counter(under for _, under in pairs), list[object](), ""
    for above, under in pairs:
        title = above or title
        names.append(f"{title} {under}" if under and counts[under] > 1 else under or above)
    gain = sum(holds(names, [name]) - holds(alone, [name]) for name in wanted)
    tall = any(above and not under for above, under in pairs[1:])
    return names if gain > 0 or (gain == 0 and tall) else None


def tabulate(
    path: Path, rows: Iterator[Row], wanted: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Raw cells by row number and name, and a note on any rows that were passed over."""
    rows = (row for row in rows if any(map(clean, row[1])))
    if not (head := list(islice(rows, HEAD))):
        raise ValueError(f"{path} is empty.")
    (place, header), *below = head[(start := _header(head, wanted)) :]
    if below and (both := _joined(header, below[0][1], header, wanted)):
        header, below = both, below[1:]
    elif start and (both := _joined(head[start - 1][1], header, header, wanted)):
        header, place, start = both, head[start - 1][0], start - 1
    skipped = [below.pop(0)[0]] if below and _holds_units(below[0][1], below[1:]) else []
    names, numbers, table = _names(header, below), [], []
    for (number, cells), following in pairwise(chain(below, rows, [(0, [])])):
        if _is_aside(cells, names, not following[0]):
            skipped.append(number)
            continue
        if len(cells) != len(names):
            if _filled(cells[len(names) :]):
                raise ValueError(
                    f"Row {number} has {len(cells)} cells, but the header in row {place} has "
                    f"{len(names)}. Is a comma in a number or a name not quoted? See --delimiter."
                )
            cells = [*cells[: len(names)], *[None] * (len(names) - len(cells))]
        numbers.append(number)
        table.append(cells)
        if len(numbers) % (1 + _CELLS_PER_CHECK // len(names)) == 0:
            require_rows(path, len(numbers), len(names))
    if not table:
        raise ValueError(f"{path} has a header but no rows.")
    notes = [f"The header is row {place}; the text above it was passed over."] * bool(start)
    if skipped:
        listed = ", ".join(map(str, skipped[:5])) + ", …" * (len(skipped) > 5)
        notes.append(
            f"Comments, units, totals or repeated headers were passed over: rows {listed}."
        )
    return pd.DataFrame(table, numbers, names, object), notes
