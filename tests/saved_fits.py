"""The fixtures of the saved format: a small fit of each kind, and what it predicted.

`python -m tests.saved_fits PREFIX` writes those of a new format, for the kinds that begin so.
Those of a released format never change.
"""

import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

import bayesmr as bmr
from bayesmr.inference import groups
from bayesmr.inputs.arrays import Arrays
from bayesmr.io.fits import FORMAT
from bayesmr.solvers import choice

FOLDER = Path(__file__).parent / "data"
RNG = np.random.default_rng(0)
X = pd.DataFrame({"lon": 170 + 8 * RNG.random(24) ** 2, "lat": 40 + 6 * RNG.random(24)})
Z = pd.DataFrame({"höhe/m": RNG.normal(size=24)})
Y = 5 + np.sin(np.outer(RNG.normal(size=8), X["lon"] - X["lat"]) / 2) + RNG.normal(0, 0.3, (8, 24))
Y[RNG.random(Y.shape) < 0.05] = np.nan
NEW = np.array([[172.0, 42.0], [175.5, 44.0]])
HELD = {"sigma": 1.0, "kappa": 1.0, "nu": 0.5, "noise": 0.3}
SLOPE = xr.DataArray([[0.0, 1], [2, 4]], {"lon": [160, 180], "lat": [30, 50]})


def small(**options):
    return bmr.Lattice(X, 3, 2, buffer=1, **options)


def fit(structure, y=Y[0], **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bmr.fit(
            structure, X, y, draws=8, chains=2, random_seed=0, progressbar=False, **options
        )


TABLE = X.assign(v=Y[1], a=Z["höhe/m"], soil=list("abc") * 8, n=np.arange(24) % 5 + 6)
TABLE = TABLE.assign(day=pd.Timestamp("2024-02-28") + pd.to_timedelta(np.arange(24) % 4, "D"))
ROWS = TABLE[:2].assign(lon=NEW[:, 0], lat=NEW[:, 1], day=["2024-02-29", "2024-03-09"])


def formula(text, method="ml", table=TABLE, most_dense=2000, **options):
    with warnings.catch_warnings(), mock.patch.object(choice, "MOST_DENSE", most_dense):
        warnings.simplefilter("ignore")
        model = bmr.Model(text, table, **options)
        return model.fit(method, draws=8, chains=2, random_seed=0, progressbar=False)


def deformation():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        short = {"draws": 4, "tune": 2, "chains": 1, "random_seed": 0, "progressbar": False}
        return bmr.spacetime.deformation(X, Y - 5, knots=5, **short).fit


def crowded():
    town = pd.concat([X[:8], X.mean() + (X[8:] - X.mean()) / 200])
    return bmr.fit(bmr.Lattice(town, projection="auto"), town, Y[0], fixed=HELD, method="reml")


def wavelet():
    return bmr.Wavelet(X, shape=8, coarse=2, coupled_levels=1)


KINDS = {
    "lattice-bayes": lambda: fit(
        small(projection="auto"),
        covariates=Z,
        fixed={"nu": 0.5, "kappa": 1.0},
        priors={"noise": pm.Gamma.dist(2.0, 5.0)},
    ),
    "lattice-ml": lambda: fit(
        small(anisotropic=True, per_level=["alpha"]),
        Y,
        method="ml",
        weights=1 + X["lat"] % 1,
        nonstationary={"sigma": SLOPE, "alpha": True},
        fixed={"kappa": 1.0},
    ),
    "lattice-gcv": lambda: fit(
        small(),
        Y[0, :12],
        method="gcv",
        fixed={"nu": 0.5, "kappa": 1.0},
        support=sparse.kron(sparse.eye_array(12), [[0.5, 0.5]]),
    ),
    "sphere-reml": lambda: fit(
        bmr.SphereLattice(X, 1, 1), method="reml", trend="constant", fixed={"kappa": 1.0}
    ),
    "wavelet-em": lambda: fit(wavelet(), Y, method="em", iterations=1),
    "wavelet-bayes": lambda: fit(wavelet(), Y, iterations=1, fixed={"sigma": 1.0, "noise": 0.3}),
    "taper-ml": lambda: fit(
        bmr.Taper(X, 8, warp=True, strength=1.0, projection="EPSG:32659"), method="ml"
    ),
    "taper-bayes": lambda: fit(bmr.Taper(X, 8), fixed={"ls": 2.0, "noise": 0.3}),
    "lattice-crowded": crowded,
    "lattice-stations": lambda: fit(
        small(), Y, covariates={"höhe/m": np.cos(np.arange(Y.size)).reshape(Y.shape)},
        trend="by_location", noise="by_location", method="reml", fixed={"nu": 0.5, "kappa": 1.0},
    ),
    "lattice-classes": lambda: fit(small(), covariates=TABLE[["a", "soil"]], method="laplace"),
    "deformation": deformation,
    "formula-adaptive": lambda: formula("v ~ a + field(lon, lat)", "laplace"),
    "formula-splines": lambda: formula("v ~ field(lon, lat) + field(lon, lat, by=a)", most_dense=9),
    "formula-no-field": lambda: formula("log(v) ~ s(a, k=5) + (1 | soil)", "reml", weights="n"),
    "formula-binomial": lambda: formula(
        "v ~ soil + field(lon, lat)", table=TABLE.round({"v": 0}).assign(n=9), family="binomial",
        trials="n", structure=small(projection="auto"),
    ),
    "formula-tweedie-in-time": lambda: formula(
        "v ~ offset(log(n)) + field(lon, lat) + field(lon, lat, time=day)", "laplace",
        most_dense=9, family="tweedie",
    ),
    "formula-varying": lambda: formula(
        "v ~ n + field(lon, lat, stationary=True) + field(lon, lat, by=n, stationary=True)",
        table=TABLE.assign(v=np.exp(TABLE["v"] - 5) - np.exp(TABLE["v"].min() - 4.99)),
    ),
    "formula-hurdle": lambda: formula(
        "v ~ soil + s(a, k=4) + field(lon, lat, stationary=True)", "laplace",
        table=TABLE.assign(v=TABLE["v"] * (TABLE["soil"] != "c") * (TABLE["n"] > 6)),
        family="hurdle_gamma", presence="~ field(lon, lat, time=day, stationary=True)",
    ),
    "formula-limits": lambda: formula(
        "v ~ a + field(lon, lat)", table=TABLE.assign(v=TABLE["v"].clip(4.6)),
        censored=TABLE["v"] < 4.6,
    ),
    "formula-ordinal": lambda: formula(
        "n ~ a + field(lon, lat, stationary=True)", family="ordinal"
    ),
    "formula-districts": lambda: formula(
        "n ~ a + bym2(soil)", "laplace", family="poisson", adjacency=[["a", "b"], ["c", "c"]]
    ),
    "formula-points": lambda: formula(
        "~ a + field(lon, lat, stationary=True)", table=X[:12], family="points",
        cells=TABLE.assign(area=2.0),
    ),
    "formula-several": lambda: formula(
        ["v ~ field(lon, lat, stationary=True)", "n ~ a + field(lon, lat, stationary=True)"],
        family=["normal", "poisson"],
    ),
}  # fmt: skip


def results(found):
    new = (ROWS,)
    if isinstance(found.data, Arrays):
        covariates = [[0.5], [-1.0]] if found.data.covariate_names else None
        new = NEW, ROWS if found.data.class_names else covariates
    predicted = found.predict(*new, posterior_draws=4).to_dataarray().values.ravel()
    one = len(found.responses) == 1
    covariance = found.covariance(NEW).ravel() if one and found.data.structure else []
    left_out = sum(own.leave_one_out()["log_density"].sum() for own in found.responses.values())
    scalars = [found.loglik, found.edf, float(left_out)]
    return [*predicted, *scalars, *covariance, *found.summary()["estimate"]]


if __name__ == "__main__":
    groups._PRIOR_DRAWS = 50  # to keep the files small
    (folder := FOLDER / f"format-{FORMAT}").mkdir()
    expected = {}
    for name in (name for name in KINDS if name.startswith(sys.argv[1])):
        (made := KINDS[name]()).save(folder / f"{name}.nc")
        expected[name] = results(made)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
