"""Numbers as people write them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.geometry.projection import recognize
from bayesmr.io.headers import clean

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "no data"}
    | {"#n/a", "#na", "<na>", "\\n", "-", "--", "–", "—", ".", "..", "?"}
)
_SPACES = "'’ \u00a0\u202f\u2009"
_CODE = re.compile(r"-?9{2,}(\.9+)?|-?8{3,}|-?3276[78]|65535")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW])? ?([-+])?{_PART} ?([°º˚])? ?(?:(?<=[°º˚ ]){_PART} ?['′’´]? ?"
    rf"(?:(?<=['′’´ ]){_PART} ?(?:[\"″”]|''|′′|’’)?)?)? ?([NSEW])?",
    re.IGNORECASE,
)
_OTHER = {".": ",", ",": "."}


def _grammar(mark: str) -> re.Pattern[str]:
    point, groups = re.escape(mark), re.escape(_OTHER[mark] + _SPACES)
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}
_UNGROUP = {
    mark: str.maketrans({**dict.fromkeys(_OTHER[mark] + _SPACES), mark: "."}) for mark in _OTHER
}


def bad_cell(name: str, row: int, cell: object, why: str) -> ValueError:
    return ValueError(f"Row {row}, column {name!r}: {str(cell)[:60]!r} {why}")


def _texts(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "fiub":
        return column[:0].astype(object)
    kinds = column.map(type)
    texts = column[kinds.isin([str])].astype(object)
    return texts.map(lambda cell: clean(cell).replace("−", "-").lstrip("'"))


def parse_numbers(
    columns: Mapping[str, pd.Series], decimal: str | None, delimiter: str | None, na: Sequence[str]
) -> dict[str, Array]:
    """The columns share one decimal mark. Missing cells are NaN."""
    missing = MISSING | {code.strip().casefold() for code in na}
    texts = {name: _texts(column) for name, column in columns.items()}
    texts = {name: t[~t.map(str.casefold).isin(missing)] for name, t in texts.items()}
    mark = {"point": ".", "comma": ","}.get(str(decimal), decimal) or _decimal_mark(
        texts, delimiter
    )
    if mark not in _OTHER:
        raise ValueError(f"--decimal must be point or comma, got {decimal!r}.")
    found = {}
    for name, column in columns.items():
        values = _typed(name, column)
        values[column.index.get_indexer(texts[name].index)] = _convert(name, texts[name], mark)
        if (infinite := np.isinf(values)).any():
            raise bad_cell(
                name, column.index[infinite][0], column[infinite].iloc[0], "is not finite."
            )
        found[name] = without_codes(values, na)
    return found


def without_codes(values: Array, na: Sequence[str]) -> Array:
    """A code may have been stored in single precision, and is shown to seven digits."""
    texts = (code.strip().replace(",", ".") for code in na)
    codes = [float(text) for text in texts if re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text)]
    tolerance = np.where(np.abs(codes) > 1e15, 1e-6, 1e-7)
    return np.where(np.isclose(values[:, None], codes, tolerance, 0).any(axis=1), np.nan, values)


def _typed(name: str, column: pd.Series) -> Array:
    """The cells that are numbers already, as in a workbook."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    values, cells = np.full(len(column), np.nan), column.to_numpy(dtype=object)
    for i in np.flatnonzero(column.notna() & ~column.map(type).isin([str])):
        if not isinstance(cells[i], Real) and not hasattr(cells[i], "as_integer_ratio"):
            raise bad_cell(name, column.index[i], cells[i], "is not a number.")
        values[i] = float(cells[i])
    return values


def _convert(name: str, texts: pd.Series, mark: str) -> Array:
    cells = texts.tolist()
    if mark == "." and not re.search(r"[^-+.\deE]", "".join(cells), re.ASCII):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    angles = [_angle(name, row, cell) for row, cell in zip(texts.index, cells, strict=True)]
    for row, cell, angle in zip(texts.index, cells, angles, strict=True):
        if angle is None and not _GRAMMARS[mark].fullmatch(cell):
            if _GRAMMARS[_OTHER[mark]].fullmatch(cell):
                raise bad_cell(
                    name, row, cell, f"does not have the decimal mark {mark!r}: see --decimal."
                )
            if cell.startswith(("<", ">", "≤", "≥")):
                raise bad_cell(name, row, cell, "is a limit, which only a measured value may be.")
            raise bad_cell(
                name, row, cell, "is not a number. If it means no value, give it to --na."
            )
    pairs = zip(cells, angles, strict=True)
    return np.array(
        [c.translate(_UNGROUP[mark]) if a is None else a for c, a in pairs], dtype=float
    )


def _angle(name: str, row: int, cell: str) -> float | None:
    """Degrees, minutes and seconds, as in 7°44' or 46° 30' 15" S.

    A letter alone makes an angle only in a longitude or a latitude, since 5 W may be watts.
    """
    if not (match := _ANGLE.fullmatch(cell)):
        return None
    before, sign, degrees, symbol, minutes, seconds, after = match.groups(default="")
    side, kind = (before + after).upper(), recognize(name)
    if not (symbol or (side and kind)) or (minutes and not symbol):
        return None
    parts = [float(part.replace(",", ".") or 0) for part in (degrees, minutes, seconds)]
    sides = {"longitude": "EW", "latitude": "NS", None: "EWNS"}[kind]
    if max(parts[1:]) > 60 or len(side) > 1 or (side and (sign == "-" or side not in sides)):
        raise bad_cell(name, row, cell, f"is not a possible {kind or 'angle'}.")
    return (parts[0] + parts[1] / 60 + parts[2] / 3600) * (
        -1 if sign == "-" or side in ("S", "W") else 1
    )


def _decimal_mark(texts: Mapping[str, pd.Series], delimiter: str | None) -> str:
    """By the cells that can be read in only one way. 1,234 and 1.234 can be read in two."""
    votes, doubtful = dict.fromkeys(_OTHER, 0), dict[str, tuple[str, int, str]]()
    for name, column in texts.items():
        for row, cell in column[:: 1 + len(column) // 20_000].items():
            marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks:
                doubtful = {mark: (name, row, cell) for mark in _OTHER if mark in cell} | doubtful
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubt := doubtful.get(",") or (doubtful.get(".") if delimiter == ";" else None):
        why = "may have decimals or thousands. Say which with --decimal comma or --decimal point."
        raise bad_cell(*doubt, why)
    return "."


def require_no_codes(name: str, rows: pd.Index, values: Array) -> None:
    """A run of nines, or the like, that stands well apart from the other values is suspect."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = np.unique(np.append(distinct[:3], distinct[-3:]))
    suspects = [value for value in ends if _CODE.fullmatch(f"{value:.7g}") or abs(value) >= 1e19]
    if (rest := np.setdiff1d(distinct, suspects)).size < 2:
        return
    for value in suspects:
        gap = max(rest[0] - value, value - rest[-1])
        if gap > np.ptp(rest) or value < 0 <= rest[0]:
            count, code = int(np.sum(values == value)), f"{value:.7g}"
            raise bad_cell(
                name, rows[values == value][0], code,
                f"looks like a code for no value: it stands in {count} rows, and the others run "
                f"from {rest[0]:g} to {rest[-1]:g}. Give --na={code} to drop it, or --keep-codes.",
            )  # fmt: skip
