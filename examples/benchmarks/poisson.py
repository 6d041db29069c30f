"""Poisson counts at 5,000 points: `LatticeField` beside PyMC's HSGP, under the same NUTS."""

import timing  # noqa: F401  # isort: skip

import argparse
from time import perf_counter

import arviz as az
import numpy as np
import pymc as pm
from scipy import special, stats
from scipy.spatial.distance import cdist

import bayesmr as bmr


def field(kind: str, X: np.ndarray, size: int) -> object:
    sigma = pm.Exponential("sigma", 1)
    if kind == "lattice":
        lattice = bmr.Lattice(X, nodes=size // 4 + 1, levels=3, buffer=3)
        return bmr.LatticeField(
            "f", lattice, X, sigma=sigma, kappa=1.0, nu=pm.Normal("shape", 0.75, 0.75)
        )
    covariance = sigma**2 * pm.gp.cov.Matern32(2, pm.LogNormal("shape", np.log(0.2), 0.75))
    return pm.gp.HSGP([size, size], c=1.5, cov_func=covariance).prior("f", X)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick, rng = parser.parse_args().quick, np.random.default_rng(0)
    n, size, steps, cores = (50, 4, 5, 1) if quick else (5000, 28, 300, 2)
    X = rng.random((n + n // 5, 2))
    truths = {"smooth": (0.3, 2.5), "rough": (0.1, 0.5)}
    for name, (ls, nu) in list(truths.items())[: 1 if quick else 2]:
        covariance = 0.5 * bmr.matern(cdist(X, X), ls=ls, nu=nu) + 1e-8 * np.eye(len(X))
        counts = rng.poisson(0.5 * np.exp(np.linalg.cholesky(covariance) @ rng.normal(size=len(X))))
        for kind in ("lattice",) if quick else ("lattice", "HSGP"):
            with pm.Model():
                log_rate = pm.Normal("level", 0, 1) + field(kind, X, size)
                pm.Poisson("counts", pm.math.exp(log_rate[:n]), observed=counts[:n])
                began = perf_counter()
                idata = pm.sample(
                    steps,
                    tune=steps,
                    chains=2,
                    cores=cores,
                    target_accept=0.9,
                    random_seed=0,
                    progressbar=False,
                )
                seconds = perf_counter() - began
            posterior = idata["posterior"]
            held = (posterior["f"].values[..., n:] + posterior["level"].values[..., None]).reshape(
                2 * steps, -1
            )
            score = np.mean(
                special.logsumexp(stats.poisson.logpmf(counts[n:], np.exp(held)), 0)
                - np.log(2 * steps)
            )
            sizes = az.ess(idata, var_names=["level", "sigma", "shape"])
            ess = min(float(sizes[variable]) for variable in ("level", "sigma", "shape"))
            divergences = int(idata["sample_stats"]["diverging"].sum())
            print(
                f"{name}, {kind}: {seconds:.0f} s, least ESS {ess:.0f} ({ess / seconds:.2f}/s), "
                f"{divergences} divergences, held-out log score {score:.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
