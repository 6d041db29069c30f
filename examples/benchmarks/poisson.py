"""Poisson counts at 5,000 points: `LatticeGLM` beside NUTS on `LatticeField` and on PyMC's HSGP."""

import timing  # noqa: F401  # isort: skip

import argparse
import warnings
from time import perf_counter

import arviz as az
import numpy as np
import pymc as pm
from scipy import special, stats
from scipy.spatial.distance import cdist

import bayesmr as bmr

QUIET = {"random_seed": 0, "progressbar": False}


def sample(kind: str, X: np.ndarray, counts: np.ndarray, n: int, size: int, steps: int) -> tuple:
    """The posterior, its seconds, and the log score of the counts after the first n."""
    lattice = bmr.Lattice(X, nodes=size // 4 + 1, levels=3, buffer=3)
    with pm.Model():
        level, sigma, began = pm.Normal("level", 0, 1), pm.Exponential("sigma", 1), perf_counter()
        if kind == "HSGP":
            covariance = sigma**2 * pm.gp.cov.Matern32(2, pm.LogNormal("shape", np.log(0.2), 0.75))
            field = pm.gp.HSGP([size, size], c=1.5, cov_func=covariance).prior("f", X)
        else:
            given = {"sigma": sigma, "kappa": 1.0, "nu": pm.Normal("shape", 0.75, 0.75)}
        if kind == "LatticeGLM":
            bmr.LatticeGLM(
                "y", lattice, X[:n], family="poisson", mu=level, observed=counts[:n], **given
            )
            idata, seconds = bmr.sample(steps, **QUIET), perf_counter() - began
            whole = bmr.predictive(idata, X[n:], progressbar=False)
            return idata, seconds, float(whole.log_density(counts[n:]).mean())
        if kind == "LatticeField":
            field = bmr.LatticeField("f", lattice, X, **given)
        pm.Poisson("counts", pm.math.exp(level + field[:n]), observed=counts[:n])
        cores = 1 if steps < 10 else 2
        idata = pm.sample(steps, tune=steps, chains=2, cores=cores, target_accept=0.9, **QUIET)
    seconds, posterior = perf_counter() - began, idata["posterior"]
    rates = np.exp(posterior["f"].values[..., n:] + posterior["level"].values[..., None])
    terms = stats.poisson.logpmf(counts[n:], rates).reshape(2 * steps, -1)
    return idata, seconds, np.mean(special.logsumexp(terms, 0) - np.log(2 * steps))


def main() -> None:
    kinds, parser = (
        ["LatticeGLM", "LatticeField", "HSGP"],
        argparse.ArgumentParser(description=__doc__),
    )
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--short", action="store_true", help="only the smooth field and lattices")
    given, rng = parser.parse_args(), np.random.default_rng(0)
    n, size, steps = (50, 4, 5) if given.quick else (5000, 28, 300)
    X, short = rng.random((n + n // 5, 2)), given.quick or given.short
    warnings.simplefilter("ignore", bmr.ConvergenceWarning)  # R-hat is printed
    for name, (ls, nu) in list({"smooth": (0.3, 2.5), "rough": (0.1, 0.5)}.items())[: 2 - short]:
        covariance = 0.5 * bmr.matern(cdist(X, X), ls=ls, nu=nu) + 1e-8 * np.eye(len(X))
        counts = rng.poisson(0.5 * np.exp(np.linalg.cholesky(covariance) @ rng.normal(size=len(X))))
        for kind in kinds[: 3 - short]:
            idata, seconds, score = sample(kind, X, counts, n, size, steps)
            table = az.summary(idata, var_names=["level", "sigma", "shape"], round_to="none")
            ess, r_hat = float(table["ess_bulk"].min()), float(table["r_hat"].max())
            print(
                f"{name}, {kind}: {seconds:.0f} s, least ESS {ess:.0f} ({ess / seconds:.2f}/s), "
                f"R-hat {r_hat:.3f}, held-out log score {score:.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
