"""What the results of the exploratory tools share."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd


class Result(ABC):
    """A named result. Printing it shows a heading and its `summary`."""

    @property
    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The main figures, as a table."""

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, na_rep="")
        return f"{self._heading}\n{table}"

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the result on Matplotlib axes, or on a new figure, and return the axes."""
        from bayesmr.plots.results import draw

        return draw(self, ax)
