"""Summer rainfall: a warped taper whose bandwidth has a posterior.

The data ask for a longer taper than any that is cheap. So the prior states the cost, and the
posterior shows how much the data would pay for each further neighbour.
"""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayesmr as bmr


def build_model(stations: pd.DataFrame, most_neighbors: int = 200) -> pm.Model:
    X = stations[["x", "y"]]
    taper = bmr.Taper(X, neighbors=most_neighbors, warp=True)
    with pm.Model() as model:
        # Neighbours grow as the bandwidth squared. Here each costs two units of log-density.
        neighbors = pm.Uniform("neighbors", 0, most_neighbors)
        pm.Potential("cost", -2 * neighbors)
        bandwidth = pm.Deterministic(
            "bandwidth", taper.bandwidth * (neighbors / most_neighbors) ** 0.5
        )
        bmr.TaperedNormal(
            "log_precip",
            taper,
            X,
            sigma=pm.Exponential("sigma", 1.0),
            ls=pm.LogNormal("ls", np.log(0.3), 1.0),
            nu=0.5,
            bandwidth=bandwidth,
            noise=pm.Exponential("noise", 4.0),
            design=np.column_stack([np.ones(len(X)), X, stations["elevation"] / 1000]),
            beta_sd=10.0,
            observed=np.log(stations["precip"]),
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick = parser.parse_args().quick
    stations = bmr.datasets.rainfall()
    with build_model(stations[::10], 30) if quick else build_model(stations):
        print(az.summary(bmr.sample(30 if quick else 500, random_seed=0)))


if __name__ == "__main__":
    main()
