"""Counts with an exposure, such as cases among a population. The data are simulated."""

import argparse

import arviz as az
import numpy as np
import pymc as pm

import bayesmr as bmr


def build_model(
    X: np.ndarray, counts: np.ndarray, exposure: np.ndarray, lattice: bmr.Lattice
) -> pm.Model:
    with pm.Model() as model:
        level = pm.Normal("level", np.log(counts.sum() / exposure.sum()), 1)
        sigma, nu = pm.Exponential("sigma", 1), pm.Normal("nu", 0.75, 0.75)
        # A constant κ keeps each gradient cheap, and ν then sets the range.
        field = bmr.LatticeField("field", lattice, X, sigma=sigma, kappa=1.0, nu=nu)
        pm.Poisson("counts", exposure * pm.math.exp(level + field), observed=counts)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    n, steps, cores = (40, 5, 1) if parser.parse_args().quick else (600, 500, 2)
    rng = np.random.default_rng(0)
    X, exposure = rng.random((n, 2)), rng.uniform(50, 200, n)
    counts = rng.poisson(exposure * 0.01 * np.exp(np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1])))
    with build_model(X, counts, exposure, bmr.Lattice(X, nodes=5, levels=3, buffer=3)) as model:
        idata = pm.sample(
            steps, tune=steps, chains=2, cores=cores, target_accept=0.9, random_seed=0
        )
        rate = bmr.predictive(
            idata, [[0.25, 0.2], [0.75, 0.2]], mu=model["level"], posterior_draws=400
        )
    print(az.summary(idata, var_names=["level", "sigma", "nu"]))
    print(rate.exponentiated().to_dataframe().assign(above_1_percent=rate.exceedance(np.log(0.01))))


if __name__ == "__main__":
    main()
