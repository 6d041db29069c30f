"""What is too large to read. Each check comes before the memory is taken."""

from pathlib import Path

from bayesmr.common.errors import TooLargeError
from bayesmr.common.memory import require_memory

MOST_BYTES, MOST_ROWS, MOST_CELLS = 2 * 10**9, 20_000_000, 25_000_000
_BYTES_PER_BYTE, _BYTES_PER_CELL, _BYTES_PER_TEXT = 8.0, 40.0, 100.0
_ADVICE = "Keep only the rows and columns that you need."


def require_bytes(path: Path, size: int) -> None:
    """Of the content, once unpacked."""
    if size > MOST_BYTES:
        raise TooLargeError(
            f"{path} holds more than the limit of {MOST_BYTES / 1e9:g} GB. {_ADVICE}"
        )
    require_memory(_BYTES_PER_BYTE * size, f"Reading {path}", _ADVICE)


def require_rows(path: Path, rows: int, columns: int) -> None:
    if rows > MOST_ROWS:
        raise TooLargeError(f"{path} has more than the limit of {MOST_ROWS:,} rows. {_ADVICE}")
    require_memory(_BYTES_PER_CELL * rows * columns, f"Reading {path}", _ADVICE)


def require_texts(path: Path, cells: int) -> None:
    """Each cell of a text file is held as a string of its own."""
    require_memory(_BYTES_PER_TEXT * cells, f"Reading {path}", _ADVICE)


def require_cells(cells: float) -> None:
    if cells > MOST_CELLS:
        raise TooLargeError(
            f"The surface would have {cells:,.0f} values, and the limit is {MOST_CELLS:,}. Use a "
            "smaller --grid-size."
        )
    require_memory(400 * cells, "The surface", "Use a smaller --grid-size.")
