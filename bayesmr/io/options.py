"""What settles an ambiguous file. Messages name the command line's flag for each."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    day_first: bool | None = None
    na: Sequence[str] = ()
    keep_codes: bool = False
    select: Sequence[str] = ()
