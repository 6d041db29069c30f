"""Small data: effective draws a second of the exact stationary posterior, beside `pm.gp.Marginal`.

Both have four chains, every core, the same data, and an intercept that is integrated out. We also
estimate the smoothness, whereas `pm.gp.Marginal` is given the true one. Its time leaves out its
compilation. Ours is the whole fit, with the mode, the tuning and leave-one-out. The runs
vary, so ours are averaged over eight seeds and its longer ones over three.
"""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from defaults import QUIET, timed
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import bayesmr as bmr


def simulated(n: int) -> pd.DataFrame:
    X = (rng := np.random.default_rng(n)).random((n, 2))
    y = rng.multivariate_normal(np.full(n, 3), np.exp(-cdist(X, X) / 0.2) + 0.1 * np.eye(n))
    return pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "value": y})


def ours(table: pd.DataFrame, draws: int, seed: int = 0) -> tuple[float, float]:
    model = bmr.Model("value ~ field(x, y, stationary=True)", table, transform=None)
    seconds, fit = timed(lambda: model.fit("bayes", draws=draws, **QUIET | {"random_seed": seed}))
    return fit.summary()["ess_bulk"][["sigma", "kappa", "nu", "noise"]].min(), seconds


def theirs(table: pd.DataFrame, draws: int, seed: int) -> tuple[float, float]:
    with pm.Model(), threadpool_limits(1):  # its two processes would compete for BLAS threads
        sigma, ls = pm.Exponential("sigma", 1), pm.LogNormal("ls", np.log(0.25), 1.2)
        kernel = sigma**2 * pm.gp.cov.Matern12(2, ls) + pm.gp.cov.Constant(100)
        X, y, noise = table[["x", "y"]].values, table["value"].values, pm.Exponential("noise", 2)
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("value", X, y, sigma=noise)
        idata = pm.sample(
            draws,
            tune=draws,
            chains=4,
            cores=2,
            nuts_sampler="pymc",
            **QUIET | {"random_seed": seed},
        )
    sizes, seconds = az.ess(idata), idata["posterior"].attrs["sampling_time"]
    return min(float(sizes[name]) for name in ("sigma", "ls", "noise")), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    quick = parser.parse_args().quick
    ours(simulated(30), 10 if quick else 500)  # to compile
    for n in (20,) if quick else (100, 300):
        given = simulated(n), 10 if quick else 500
        runs = [
            np.mean([run(*given, seed) for seed in range(1 if quick else count)], 0)
            for run, count in ((ours, 8), (theirs, 3))
        ]
        rates = [ess / seconds for ess, seconds in runs]
        print(
            f"n = {n}: ESS and seconds {np.round(runs, 1).tolist()}; ratio "
            f"{rates[0] / rates[1]:.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
