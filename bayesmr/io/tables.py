"""Reading the columns of a user's table, and writing one that a spreadsheet can open safely."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmr.common.errors import warn
from bayesmr.common.files import replacing
from bayesmr.geometry.projection import recognize
from bayesmr.geometry.systems import same_places
from bayesmr.inputs.responses import LIMIT
from bayesmr.io.classes import first_code, mostly_words, parse_classes
from bayesmr.io.formats import open_table
from bayesmr.io.headers import find_column, holds
from bayesmr.io.numbers import bad_cell, parse_numbers, require_no_codes
from bayesmr.io.options import ReadOptions
from bayesmr.io.places import as_written
from bayesmr.io.raw import Axis
from bayesmr.io.times import holds_dates, parse_times

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Table:
    def __init__(self, path: Path, wanted: Sequence[str], options: ReadOptions) -> None:
        self._raw = raw = open_table(path, wanted, options)
        self.cells, self.notes, self._delimiter, self.place, self.crs = raw[:5]
        self.columns, self._options = [str(name) for name in self.cells.columns], options

    def _column(self, name: str) -> pd.Series:
        if (position := self.position(name)) in self._raw.uncalculated:
            why = "is a formula with no stored value. Open the workbook in Excel, and save it."
            raise bad_cell(name, *self._raw.uncalculated[position], why)
        return self.cells.iloc[:, position]

    def position(self, name: str) -> int:
        """A file that declares its place may call its longitude and its latitude otherwise."""
        if self.place and not holds(self.columns, [name]) and (kind := recognize(name)):
            alike = [column for column in self.columns if recognize(column) == kind]
            if self.degrees or len(alike) == 1:
                name = self.place[kind == "latitude"] if self.degrees else alike[0]
        return find_column(self.columns, name)

    @property
    def degrees(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def geometric(self) -> bool:
        """Whether its place is a GIS's geometry, which comes before any column's name."""
        return self._raw.geometric

    def declares(self, names: Sequence[str]) -> bool:
        """Whether the first two of these hold the file's own x and y, in either order."""
        return self.is_place(names[:2]) or self.is_place(names[1::-1])

    def is_place(self, names: Sequence[str]) -> bool:
        """Whether these are the file's own x and y, or columns that repeat them."""
        if not self.place or len(names) != 2:
            return False
        given, own = (list(map(self.position, pair)) for pair in (names, self.place))
        if set(given) == set(own):
            return given == own
        return same_places(as_written(self.cells, given), as_written(self.cells, own), self.crs)

    def pooled(self, places: Sequence[str]) -> dict[str, Axis]:
        """The file's axes whose positions these columns do not tell apart."""
        used = {self.columns[self.position(name)] for name in places}
        return {dim: axis for dim, axis in self._raw.axes.items() if not used & set(axis.columns)}

    def limits(self, name: str) -> pd.Series:
        """Take the signs off cells such as <0.1, and return them. Other rows have an empty one."""
        if (column := self._column(name)).dtype.kind in "fiub":
            return pd.Series("", column.index)
        found = [LIMIT.match(cell) if isinstance(cell, str) else None for cell in column]
        bare = [
            cell[sign.end() :] if sign else cell for cell, sign in zip(column, found, strict=True)
        ]
        if any(found):
            self.cells.isetitem(self.position(name), pd.array(bare, object))
        return pd.Series([sign[1] if sign else "" for sign in found], column.index)

    def numbers(self, names: Sequence[str]) -> pd.DataFrame:
        """Under the names as they were asked for, and indexed by row number."""
        options, columns = self._options, {name: self._column(name) for name in names}
        found = parse_numbers(columns, options.decimal, self._delimiter, options.na)
        if not options.keep_codes:
            for name, values in found.items():
                require_no_codes(name, self.cells.index, values)
        return pd.DataFrame(found, self.cells.index)

    def values(
        self, names: Sequence[str], classes: Collection[str] = (), either: Collection[str] = ()
    ) -> pd.DataFrame:
        """`numbers`, but for the ``classes``, and for those of ``either`` that are mostly words."""
        na = self._options.na
        words = [
            n for n in names if n in classes or (n in either and mostly_words(self._column(n), na))
        ]
        found = self.numbers([name for name in names if name not in words])
        for name in words:
            found[name] = parse_classes(name, self._column(name), na)
        for name in (name for name in names if name in either and name not in words):
            if code := first_code(self._column(name)):
                self.notes.append(
                    f"{name!r} is read as numbers, though {code} looks like a code. For classes, "
                    "put it in C() or give it to --factors."
                )
        return found[list(names)]

    def holds_dates(self, name: str) -> bool:
        return holds_dates(self._column(name), self._options.na)

    def times(self, name: str, dated: bool = False) -> pd.Series:
        options = self._options
        return parse_times(name, self._column(name), options.day_first, options.na, dated)


def with_signs(values: pd.Series, signs: pd.Series) -> pd.Series:
    """As text that `Model` reads as limits, if any has a sign."""
    if not (signs := signs.reindex(values.index).astype(object)).any():
        return values
    return (signs + values.map(repr).astype(object)).where(values.notna())


def read_table(
    path: str | Path,
    columns: Sequence[str],
    *,
    time: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    na: Sequence[Any] = (),
    keep_codes: bool = False,
) -> pd.DataFrame:
    """Read numeric columns from text, a workbook, Parquet, netCDF, or a GIS's file of points.

    No row is dropped: a missing cell is NaN, and the index is the row's number in the file. A bad
    cell raises an error that names its row and column. So does a file that can be read in two ways;
    each flag that the message names is the argument of that name here.

    Parameters
    ----------
    columns : sequence of str
        Letter case, spaces and underscores need not match. A GIS's points are the columns
        "longitude" and "latitude", or else "x" and "y".
    time : str, optional
        One more column, of dates, numbers or names.
    encoding, delimiter, sheet : str, optional
    decimal : {"point", "comma"}, optional
    day_first : bool, optional
    na : sequence
        More spellings of a missing value, such as −999.
    keep_codes : bool
        Take a value like −999 at face value.

    Returns
    -------
    DataFrame
        If the file has points in a known reference system, ``attrs["crs"]`` holds it.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("rain.csv").write_text("Lon;Rain\\n7°30';1,5\\n8°15';n/a\\n", encoding="utf-8")
    >>> bmr.read_table("rain.csv", ["lon", "rain"]).values.tolist()
    [[7.5, 1.5], [8.25, nan]]
    """
    names, codes = ([v] if isinstance(v, str | int | float) else list(v) for v in (columns, na))
    options = ReadOptions(
        encoding, delimiter, decimal, sheet, day_first, [*map(str, codes)], keep_codes
    )
    table = Table(Path(path), [*names, *[time] * bool(time)], options)  # type: ignore[list-item]
    for note in table.notes:
        warn(note, UserWarning)
    signs = {name: table.limits(name) for name in names}
    found = table.numbers(names)
    found = found.assign(**{name: with_signs(found[name], own) for name, own in signs.items()})
    if table.place and table.crs is not None:
        found.attrs["crs"] = table.crs.srs
    return found if time is None else found.assign(**{time: table.times(time)})


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """A quote in front keeps a spreadsheet from running text as a formula."""

    def inert(cell: Any) -> Any:
        cell = cell.hex() if isinstance(cell, bytes) else cell
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{cell}" if risky and not _is_number(cell) else cell

    safe = table.apply(
        # `map` would make floats of whole numbers that have gaps.
        lambda column: (
            column
            if column.dtype.kind in "fiubM"
            else pd.Series([inert(cell) for cell in column], column.index, object)
        )
    )
    with replacing(path) as draft:
        header = [inert(str(name)) for name in table.columns]
        safe.to_csv(draft, index=False, header=header, lineterminator="\r\n")


def _is_number(cell: str) -> bool:
    try:
        return abs(float(cell.replace(",", "."))) < float("inf")
    except ValueError:
        return False
