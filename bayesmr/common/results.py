"""What the results of the exploratory tools share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import pandas as pd

from bayesmr.common.style import axes


class Result(ABC):
    """A named result. Printing it shows a heading and its `summary`."""

    _picture: ClassVar[Callable[[Any, Any], None]]  # draws the result on some axes

    @property
    @abstractmethod
    def heading(self) -> str: ...

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The main figures, as a table."""

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, na_rep="")
        return f"{self.heading}\n{table}"

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the result on Matplotlib axes, or on a new figure, and return the axes."""
        self._picture(ax := axes(ax))
        return ax
