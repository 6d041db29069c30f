"""Summer rainfall, whose field may vary more, and over shorter distances, in the dry west."""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayesmr as bmr


def build_model(stations: pd.DataFrame, nodes: int = 10) -> pm.Model:
    X = stations[["x", "y"]]

    def eastward(points: np.ndarray) -> np.ndarray:
        return points[:, 0]

    lattice = bmr.Lattice(X, nodes, 3, nonstationary={"sigma": eastward, "alpha": eastward})
    with pm.Model() as model:
        # Slopes of zero are the stationary model.
        slopes = {
            name: pm.Normal(name, 0, 0.5, shape=shape)
            for name, shape in lattice.nonstationary.items()
        }
        bmr.LatticeNormal(
            "log_precip",
            lattice,
            X,
            sigma=pm.Exponential("sigma", 1.0),
            kappa=pm.Exponential("kappa", 1.0),
            nu=pm.Normal("nu", 0.75, 1.0),
            noise=pm.Exponential("noise", 4.0),
            design=np.column_stack([np.ones(len(X)), X, stations["elevation"] / 1000]),
            beta_sd=10.0,
            observed=np.log(stations["precip"]),
            **slopes,
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    stations = bmr.datasets.rainfall()
    if parser.parse_args().quick:
        idata = bmr.sample(
            20, tune=20, sampler="independence", model=build_model(stations[::20], 2)
        )
    else:
        idata = bmr.sample(model=build_model(stations), random_seed=0)
    print(az.summary(idata))


if __name__ == "__main__":
    main()
