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
        logit = pm.Normal("level", 0, 2) + bmr.LatticeField("field", lattice, X, nu=1.0, **scales)
        pm.Binomial("positive", tested, logit_p=logit, observed=positive)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick, rng = parser.parse_args().quick, np.random.default_rng(0)
    X, tested = rng.random((300, 2)), rng.integers(2, 10, 300)
    positive = rng.binomial(tested, special.expit(np.sin(5 * X[:, 0]) - 2 * X[:, 1]))
    with build_model(X, positive, tested) as model:
        run = {"draws": 5, "tune": 5, "cores": 1} if quick else {"draws": 500, "tune": 500}
        idata = pm.sample(**run, chains=2, target_accept=0.9, random_seed=0)
        logit = bmr.predictive(
            idata, [[0.3, 0.1], [0.9, 0.8]], mu=model["level"], posterior_draws=400
        )
    print(az.summary(idata, var_names=["level", "sigma", "kappa"]))
    print(special.expit(logit.quantile([0.025, 0.5, 0.975])).to_pandas())


if __name__ == "__main__":
    main()
