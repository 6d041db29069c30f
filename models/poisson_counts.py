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
        kappa, mu = pm.LogNormal("kappa", 0, 0.7), level + np.log(exposure)
        field = {"sigma": sigma, "kappa": kappa, "nu": nu}
        bmr.LatticeGLM("counts", lattice, X, family="poisson", mu=mu, observed=counts, **field)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    n, draws = (40, 10) if parser.parse_args().quick else (600, 500)
    rng = np.random.default_rng(0)
    X, exposure = rng.random((n, 2)), rng.uniform(50, 200, n)
    counts = rng.poisson(exposure * 0.01 * np.exp(np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1])))
    with build_model(X, counts, exposure, bmr.Lattice(X, nodes=5, levels=3, buffer=3)) as model:
        idata = bmr.sample(draws, random_seed=0)
        # With no exposure in mu, this is the rate for one person.
        rate = bmr.predictive(idata, [[0.25, 0.2], [0.75, 0.2]], mu=model["level"])
    print(az.summary(idata))
    print(rate.quantile([0.025, 0.5, 0.975]).to_pandas())
    print("The probability of a rate above 1%:", rate.exceedance(0.01).values.round(3))


if __name__ == "__main__":
    main()
