"""Counts of a species that some surveys miss altogether. The data are simulated."""

import argparse

import arviz as az
import numpy as np
import pymc as pm

import bayesmr as bmr


def build_model(X: np.ndarray, counts: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        where = pm.Data("where", X)
        field = bmr.Field("field", X, stationary=True, nu=1.5).prior("f", where)
        rate = pm.Deterministic("rate", pm.math.exp(pm.Normal("level", 0, 2) + field))
        seen = pm.Beta("seen", 2, 2)  # the chance that a survey can find the species
        pm.ZeroInflatedPoisson("counts", seen, rate, observed=counts, shape=where.shape[0])
    return model


def true_rate(X: np.ndarray) -> np.ndarray:
    return np.exp(1 + np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    n, draws, cores = (20, 3, 1) if parser.parse_args().quick else (150, 500, 2)
    rng = np.random.default_rng(0)
    X, X_new = rng.random((n, 2)), np.array([[0.25, 0.1], [0.75, 0.1]])
    with build_model(X, rng.poisson(true_rate(X)) * (rng.random(n) < 0.7)):
        idata = pm.sample(
            draws, tune=draws, chains=2, cores=cores, target_accept=0.9, random_seed=0
        )
        pm.set_data({"where": X_new})
        new = pm.sample_posterior_predictive(idata, var_names=["rate", "counts"], random_seed=0)
    print(az.summary(idata, var_names=["seen", "level", "field_sigma", "field_range"]))
    rates = new["posterior_predictive"]["rate"]
    print(rates.quantile([0.025, 0.5, 0.975], ("chain", "draw")).to_pandas())
    print("The true rates:", true_rate(X_new).round(2))


if __name__ == "__main__":
    main()
