"""Bundled data."""

from importlib.resources import files
from typing import Any

import pandas as pd

__all__ = ["ozone", "rainfall"]


def rainfall() -> pd.DataFrame:
    """Mean summer (June to August) precipitation, 1950–2010, at 1,720 North American stations.

    The columns are ``longitude`` and ``latitude``; ``x`` and ``y``, a stereographic projection;
    ``elevation`` in metres; and ``precip`` with its standard error ``precip_se``, in tenths of a
    millimetre.

    Source: NOAA's Global Historical Climatology Network, as summarised in the R package fields.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> bmr.datasets.rainfall().shape
    (1720, 7)
    """
    return _read("rainfall.csv")


def ozone() -> pd.DataFrame:
    """Daily 8-hour ozone at 153 stations of the US Midwest, on 89 days of summer 1987.

    One row is one measurement: ``station``, ``longitude``, ``latitude``, ``date``, and ``ozone`` in
    parts per billion. ``table.pivot(index="date", columns="station", values="ozone")`` gives the
    replicates, in which 495 values are missing.

    Source: monitors of the US Environmental Protection Agency, through the R package fields.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> bmr.datasets.ozone()["station"].nunique()
    153
    """
    return _read("ozone.csv", parse_dates=["date"])


def _read(name: str, **options: Any) -> pd.DataFrame:
    with (files(__name__) / name).open("rb") as file:
        return pd.read_csv(file, **options)
