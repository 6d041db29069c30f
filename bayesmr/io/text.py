"""From the bytes of a delimited file to rows of text."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

from bayesmr.io.limits import MOST_BYTES, require_bytes, require_rows

Row = tuple[int, list[object]]
"""Its number in the file, from 1, and its cells."""

HEAD = 200
"""The header lies within this many rows."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS, _CHUNK = ("\t", ";", ",", "|", " "), 2**24
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NO_VALUE = re.compile(r"1\.?0*[eE]\+?0?31|0?\.10*[eE]\+?0?32")
_LEGACY = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251")


def read_bytes(path: Path, zipped: bool) -> bytes:
    """The limits are checked on a first pass, which holds little."""
    size = lines = 0
    try:
        with (gzip.open if zipped else open)(path, "rb") as file:
            while size <= MOST_BYTES and (chunk := file.read(_CHUNK)):
                size, lines = size + len(chunk), lines + max(chunk.count(b"\n"), chunk.count(b"\r"))
                require_rows(path, lines - 1, 0)
            require_bytes(path, size)
            file.seek(0)
            return file.read()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged or incomplete gzip file: {error}.") from None


def decode(
    raw: bytes, encoding: str | None, suits: Callable[[str], bool]
) -> tuple[str, str | None]:
    """The text, and any code page that was guessed. ``suits`` judges a guess by its start."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and (start := raw[:2000]).count(0) > len(start) / 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8"), None
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known. Try cp1252 or latin-1.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The file is not {encoding}, at byte {error.start}: see --encoding."
            ) from None
    from charset_normalizer import from_bytes

    guesses = [_LEGACY[0], *(match.encoding for match in from_bytes(raw[:100_000])), *_LEGACY[1:]]
    fitting = (name for name in guesses if suits(raw[:100_000].decode(name, "replace")))
    encoding = next(fitting, _LEGACY[0])
    return raw.decode(encoding, "replace"), encoding


def split(text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """The rows, and the delimiter."""
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text[:_CHUNK]:
        raise ValueError("This is not a text table: it holds binary data.")
    declared = re.match(r'"?sep=(.)"?\s', text)
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, or tab, got {delimiter!r}.")
    chosen = delimiter or (
        declared[1] if declared else _sniff(text[: max(200_000, _line_ends(text))])
    )
    return _rows(text, chosen), chosen


def geo_eas(text: str) -> Iterator[Row] | None:
    """A title, a count of variables, a line that names each, and then rows of as many numbers."""
    head = text[:200_000].splitlines()
    told = re.fullmatch(r"\s*(\d+)(\s+[-+.\deE]+)*\s*", head[1]) if len(head) > 3 else None
    if not told or not 0 < (count := int(told[1])) < len(head) - 2:
        return None
    names, first = head[2 : 2 + count], head[2 + count].replace(",", " ").split()
    if (
        len(first) != count
        or not all(map(_NUMBER.fullmatch, first))
        or any(_NUMBER.fullmatch((n.split() or ["0"])[0]) for n in names)
    ):
        return None

    def cells(line: str) -> list[object]:
        return [
            "" if _NO_VALUE.fullmatch(cell) else cell for cell in line.replace(",", " ").split()
        ]

    # The format gives a name ten characters, and its units the next ten.
    short = [re.split(r"\s{2,}|\t", name.strip())[0] for name in names]
    rows = ((i, cells(line)) for i, line in enumerate(text.splitlines(), 1) if i > 2 + count)
    return chain([(3, [*(short if len(set(short)) == count else names)])], rows)


def _rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a cell may hold a whole polygon
    lines = io.StringIO(text, newline=None)
    cleaned = (line.strip() for line in lines) if delimiter == " " else lines
    reader, last, width = csv.reader(cleaned, delimiter=delimiter, skipinitialspace=True), 0, 0
    try:
        for cells in reader:
            if strict and reader.line_num - last > 1 and _swallows_rows(cells, delimiter, width):
                raise csv.Error("a quote is not closed")
            yield last + 1, list(cells) if cells else []
            last, width = reader.line_num, max(width, len(cells))
    except csv.Error as error:
        if strict:
            raise ValueError(f"Row {last + 1} cannot be read: {error}.") from None


def _line_ends(text: str) -> int:
    """Of the first few lines, however long they are."""
    return max((match.end() for match in islice(re.finditer(r"[\r\n]+", text), 5)), default=0)


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """A cell may hold several lines of text, but not whole rows of the table."""
    lines = (line for cell in cells for line in cell.split("\n")[1:])
    return width > 1 and any(line.count(delimiter) >= width - 1 for line in lines)


def _sniff(text: str) -> str:
    """The one that splits most rows alike, and a header with them. A decimal comma does not."""

    def merit(delimiter: str) -> tuple[bool, bool, float]:
        rows = [cells for _, cells in islice(_rows(text, delimiter, False), HEAD) if any(cells)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        alike = (cells for cells in rows if len(cells) >= width - 1 and len(cells) > 1)
        headed = any(
            sum(str(cell).strip("\"' ")[:1].isalpha() for cell in cells) > 1 for cells in alike
        )
        return (
            width > 1 and delimiter != " ",
            width > 1 and headed,
            round(count / max(len(rows), 1), 1),
        )

    return max(_DELIMITERS, key=merit)
