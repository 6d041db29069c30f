"""`bmr.Field` beside PyMC's HSGP, both under nutpie on one thread: effective draws a second.

Without a file it takes counts from a rough field. With the file of the Missouri dioxin survey
(Zirschky and Harris, 1986), which has the columns x, y, tcdd and below, it takes those censored
values.
"""

import timing  # noqa: F401  # isort: skip

import argparse
import warnings
from time import perf_counter
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.geometry.points import extent

SHARED = ["level", "sigma", "scale"]


class Exponential(pm.gp.cov.Matern12):
    """PyMC lacks this one's spectral density, which HSGP needs. This is for the plane."""

    def power_spectral_density(self, omega: Any) -> Any:
        return 2 * np.pi * self.ls**2 * (1 + self.ls**2 * (omega**2).sum(axis=1)) ** -1.5


def field_of(kind: str, X: np.ndarray, nu: float) -> Any:
    """Both get the same Matérn field and priors. Our kappa is per tenth of the extent."""
    sigma, size = pm.Exponential("sigma", 1), extent(X)[1]
    scale = pm.LogNormal("scale", np.log(0.15 * size), 0.75)
    if not kind.startswith("HSGP"):
        kappa = np.sqrt(2 * nu) * size / 10 / scale
        return bmr.Field("field", X, stationary=True, sigma=sigma, kappa=kappa, nu=nu)
    matern = Exponential if nu == 0.5 else pm.gp.cov.Matern32
    side = int(kind.split()[1])
    return pm.gp.HSGP([side, side], c=1.5, cov_func=sigma**2 * matern(2, scale))


def sampled(model: pm.Model, draws: int, names: list[str]) -> tuple[Any, dict[str, float]]:
    import nutpie

    began = perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    ready = perf_counter()
    options = {"draws": draws, "tune": draws, "chains": 2, "seed": 0, "progress_bar": False}
    idata = nutpie.sample(compiled, cores=1, target_accept=0.9, **options)
    seconds = perf_counter() - ready
    ess = min(float(values.min()) for values in az.ess(idata, var_names=names).data_vars.values())
    return idata, {
        "compiling, s": ready - began,
        "sampling, s": seconds,
        "least ESS": ess,
        "ESS a second": ess / seconds,
        "steps a draw": float(idata["sample_stats"]["n_steps"].mean()),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }


def dioxin(kind: str, table: pd.DataFrame, draws: int) -> dict[str, float]:
    """The survey follows a road, along which distances count a fiftieth as much."""
    X, y = table[["x", "y"]].to_numpy() / [50, 1], np.log(table["tcdd"].to_numpy())
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 2) + field_of(kind, X, 1.5).prior("f", X)
        error = pm.Normal.dist(mean, pm.Exponential("noise", 1))
        pm.Censored("y", error, np.where(table["below"], y, -np.inf), None, observed=y)
    return sampled(model, draws, [*SHARED, "noise"])[1]


def counts(kind: str, n: int, draws: int) -> dict[str, float]:
    """An exponential field with the scale 0.1. A third as many counts again are held out."""
    rng = np.random.default_rng(0)
    X = rng.random((n + n // 3, 2))
    truth = np.linalg.cholesky(np.exp(-cdist(X, X) / 0.1)) @ rng.normal(size=len(X))
    y, began = rng.poisson(np.exp(1 + truth)), perf_counter()
    with pm.Model() as model:
        field, level = field_of(kind, X, 0.5), pm.Normal("level", 0, 2)
        if kind == "marginal_likelihood":
            field.marginal_likelihood("y", y[:n], X=X[:n], mu=level, family="poisson")
        else:
            values = field.prior("f", X[:n] if kind == "prior" else X)
            pm.Poisson("y", pm.math.exp(level + values[:n]), observed=y[:n])
        built = perf_counter() - began
        idata, row = sampled(model, draws, SHARED)
        thinned = idata.sel(draw=slice(None, None, max(draws // 200, 1)))
        if kind.startswith("HSGP"):
            new = thinned["posterior"]["f"][..., n:].values
        else:
            field.conditional("new", X[n:])
            drawn = pm.sample_posterior_predictive(
                thinned, var_names=["new"], random_seed=0, progressbar=False
            )
            new = drawn["posterior_predictive"]["new"].values
    rates = np.exp(new + thinned["posterior"]["level"].values[..., None])
    terms = stats.poisson.logpmf(y[n:], rates).reshape(-1, n // 3)
    row["compiling, s"] += built
    return row | {"log score": np.mean(special.logsumexp(terms, 0) - np.log(len(terms)))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("dioxin", nargs="?", help="the CSV file of the Missouri survey")
    parser.add_argument(
        "--kinds", nargs="+", help='such as prior or "HSGP 40", for 40 × 40 functions'
    )
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    given = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    if given.quick:
        print(counts("marginal_likelihood", 30, 10))
    elif given.dioxin:
        for kind in given.kinds or ["prior", "HSGP 15"]:
            print(kind, dioxin(kind, pd.read_csv(given.dioxin), given.draws), flush=True)
    else:
        for kind in given.kinds or ["marginal_likelihood", "prior", "HSGP 30", "HSGP 60"]:
            print(kind, counts(kind, 3000, given.draws), flush=True)


if __name__ == "__main__":
    main()
