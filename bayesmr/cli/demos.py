"""``bayesmr demo``."""

from collections.abc import Iterator
from types import SimpleNamespace

import xarray as xr

from bayesmr import datasets
from bayesmr.api.arrays import fit
from bayesmr.api.model import Model
from bayesmr.cli.shared import output
from bayesmr.results.result import Fit
from bayesmr.wavelet.structure import Wavelet


def _rainfall(draws: int, seed: int) -> Fit:
    data = datasets.rainfall()
    data["summer rainfall (mm)"] = data["precip"] / 10
    formula = "`summer rainfall (mm)` ~ elevation + field(longitude, latitude)"
    return Model(formula, data).fit(draws=draws, random_seed=seed)


def _ozone(draws: int, seed: int) -> Fit:
    data = datasets.ozone()
    y = data.pivot(index="date", columns="station", values="ozone")
    sites = data.groupby("station")[["longitude", "latitude"]].first()
    anomalies = xr.DataArray(y - y.mean(), name="ozone anomaly (ppb)")
    found = fit(
        Wavelet(sites, projection="auto"),
        sites,
        anomalies,
        trend="none",
        noise="by_location",
        draws=draws,
        random_seed=seed,
    )
    found.provenance |= {"times": list(y.index.astype(str)), "dated": True}
    return found


_DEMOS = {
    "rainfall": ("North American summer rainfall", _rainfall),
    "ozone": ("Daily ozone in the US Midwest, summer 1987", _ozone),
}


def run(given: SimpleNamespace) -> Iterator[str]:
    title, analysis = _DEMOS[given.data]
    with output(given.out, given.overwrite):
        yield f"{title}. This takes a minute or two, and longer on the first run, which compiles."
        found = analysis(given.draws, given.seed)
        yield f"\n{found}\n"
        yield f"Report: {found.report(given.out, title=title).resolve()}"
