"""Bundled data."""

from importlib.resources import files

import pandas as pd

__all__ = ["rainfall"]


def rainfall() -> pd.DataFrame:
    """Mean summer (June to August) precipitation, 1950–2010, at 1,720 North American stations.

    The columns are ``longitude`` and ``latitude``; ``x`` and ``y``, a stereographic projection;
    ``elevation`` in metres; and ``precip`` with its standard error ``precip_se``, in tenths of a
    millimetre.

    Source: NOAA's Global Historical Climatology Network, as summarised in the R package fields.
    """
    return _read("rainfall.csv")


def _read(name: str) -> pd.DataFrame:
    with (files(__name__) / name).open("rb") as file:
        return pd.read_csv(file)
