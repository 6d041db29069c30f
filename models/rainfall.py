"""Summer rainfall over North America: a lattice field with a weight for each level.

Copy this file and change it. Run it with ``python models/rainfall.py``.
"""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayesmr as bmr


def regressors(table: pd.DataFrame) -> np.ndarray:
    """An intercept, the coordinates, and the elevation in kilometres."""
    return np.column_stack([np.ones(len(table)), table["x"], table["y"], table["elevation"] / 1000])


def build_model(stations: pd.DataFrame, nodes: int = 16, levels: int = 3) -> pm.Model:
    X = stations[["x", "y"]]
    lattice = bmr.Lattice(X, nodes=nodes, levels=levels)
    with pm.Model(coords={"level": range(levels), "station": stations.index}) as model:
        bmr.LatticeNormal(
            "log_precip",
            lattice,
            X,
            sigma=pm.Exponential("sigma", 1.0),
            kappa=pm.Exponential("kappa", 1.0),
            alpha=pm.Dirichlet("alpha", np.ones(levels), dims="level"),
            noise=pm.Exponential("noise", 4.0),
            design=regressors(stations),  # integrated out, so the sampler never sees them
            beta_sd=10.0,
            observed=np.log(stations["precip"]),
            dims="station",
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick = parser.parse_args().quick
    data = bmr.datasets.rainfall()
    held_out = data.sample(8, random_state=0)
    stations = data.drop(held_out.index)
    with build_model(stations[::10], 4, 2) if quick else build_model(stations):
        idata = bmr.sample(50 if quick else 500, random_seed=0)
        new = bmr.predict(idata, held_out[["x", "y"]], design=regressors(held_out))
    print(az.summary(idata))
    print("\nHeld-out stations:")
    print(new.to_dataframe().assign(observed=np.log(held_out["precip"]).to_numpy()).round(3))


if __name__ == "__main__":
    main()
