"""Counts at a few sites, and presences at many others, of one species. The data are simulated.

The two surveys share a field, so the cheap one improves the map of the costly one.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm

import bayesmr as bmr


def build_model(
    sites: np.ndarray, counts: np.ndarray, visits: np.ndarray, found: np.ndarray, X_new: np.ndarray
) -> pm.Model:
    with pm.Model() as model:
        habitat = bmr.Field("habitat", np.vstack([sites, visits]), stationary=True, nu=1.5)
        level, odds = pm.Normal("level", 0, 2), pm.Normal("odds", 0, 2)
        loading = pm.Normal("loading", 1, 1)  # how strongly the presences follow the field
        pm.Poisson("counts", pm.math.exp(level + habitat.prior("at_sites", sites)), observed=counts)
        logit = odds + loading * habitat.prior("at_visits", visits)
        pm.Bernoulli("found", logit_p=logit, observed=found)
        pm.Deterministic("rate", pm.math.exp(habitat.conditional("log_rate", X_new, mu=level)))
    return model


def true_field(X: np.ndarray) -> np.ndarray:
    return np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    n, draws, cores = (8, 3, 1) if parser.parse_args().quick else (40, 500, 2)
    rng = np.random.default_rng(0)
    sites, visits = rng.random((n, 2)), rng.random((4 * n, 2))
    counts = rng.poisson(np.exp(1 + true_field(sites)))
    found = rng.logistic(size=4 * n) < 2 * true_field(visits)
    X_new = np.array([[0.25, 0.1], [0.75, 0.1]])
    with build_model(sites, counts, visits, found, X_new):
        idata = pm.sample(
            draws, tune=draws, chains=2, cores=cores, target_accept=0.9, random_seed=0
        )
    print(az.summary(idata, var_names=["level", "loading", "habitat_range", "rate"]))
    print("The true rates:", np.exp(1 + true_field(X_new)).round(2))


if __name__ == "__main__":
    main()
