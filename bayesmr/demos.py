"""The analyses behind ``bayesmr demo``."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr import datasets
from bayesmr.fitting.entry import fit
from bayesmr.fitting.result import Fit
from bayesmr.lattice.structure import Lattice
from bayesmr.wavelet.structure import Wavelet

_KM_PER_DEGREE = 111.2


def _rainfall(draws: int, seed: int) -> Fit:
    data = datasets.rainfall()
    X, y = data[["x", "y"]], np.log(data["precip"]).rename("log precipitation (0.1 mm)")
    lattice = Lattice(X, nodes=16, levels=3)
    return fit(lattice, X, y, covariates=data[["elevation"]], draws=draws, random_seed=seed)


def _ozone(draws: int, seed: int) -> Fit:
    data = datasets.ozone()
    y = data.pivot(index="date", columns="station", values="ozone")
    sites = data.groupby("station")[["longitude", "latitude"]].first()
    east, north = (_KM_PER_DEGREE * (sites - sites.mean())).to_numpy().T
    shrink = np.cos(np.radians(sites["latitude"].mean()))
    X = pd.DataFrame({"east (km)": shrink * east, "north (km)": north})
    anomalies = xr.DataArray(y - y.mean(), name="ozone anomaly (ppb)")
    return fit(Wavelet(X), X, anomalies, trend="none", draws=draws, random_seed=seed)


DEMOS = {
    "rainfall": ("North American summer rainfall", _rainfall),
    "ozone": ("Daily ozone in the US Midwest, summer 1987", _ozone),
}
