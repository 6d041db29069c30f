"""Prevalence from surveys that test some people at each site. The data are simulated."""

import argparse

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import bayesmr as bmr


def build_model(X: np.ndarray, positive: np.ndarray, tested: np.ndarray) -> pm.Model:
    lattice = bmr.Lattice(X, nodes=6, levels=2, buffer=3)
    with pm.Model() as model:
        scales = {"sigma": pm.Exponential("sigma", 1), "kappa": pm.LogNormal("kappa", 0, 0.5)}
        bmr.LatticeGLM(
            "positive", lattice, X, family="binomial", trials=tested, mu=pm.Normal("level", 0, 2),
            nu=1.0, observed=positive, **scales,
        )  # fmt: skip
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick, rng = parser.parse_args().quick, np.random.default_rng(0)
    X, tested = rng.random((300, 2)), rng.integers(2, 10, 300)
    positive = rng.binomial(tested, special.expit(np.sin(5 * X[:, 0]) - 2 * X[:, 1]))
    rows = slice(40 if quick else None)
    with build_model(X[rows], positive[rows], tested[rows]):
        idata = bmr.sample(10 if quick else 500, random_seed=0)
        prevalence = bmr.predictive(idata, [[0.3, 0.2], [0.8, 0.8]])
    print(az.summary(idata))
    print(prevalence.quantile([0.025, 0.5, 0.975]).to_pandas())


if __name__ == "__main__":
    main()
