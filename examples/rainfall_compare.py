"""Rainfall: the lattice and the taper, ranked by leave-one-out cross-validation."""

import argparse

import arviz as az
import numpy as np

import bayesmr as bmr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick = parser.parse_args().quick
    data = bmr.datasets.rainfall()[:: 20 if quick else 1]
    X, y = data[["x", "y"]], np.log(data["precip"])
    structures = {
        "lattice": bmr.Lattice(X, nodes=4 if quick else 16, levels=3),
        "warped taper, 200 neighbours": bmr.Taper(X, 200, warp=True),
    }
    tapers = {
        "warped taper, 60 neighbours": bmr.Taper(X, 60, warp=True),
        "stationary taper, 60 neighbours": bmr.Taper(X, 60),
    }
    for name, taper in tapers.items():
        counts = taper.neighbor_counts()
        print(f"{name}: the counts' coefficient of variation is {counts.std() / counts.mean():.2f}")
    options = {"covariates": data["elevation"], "draws": 25 if quick else 250, "random_seed": 0}
    fitted = structures if quick else structures | tapers
    posteriors = {name: bmr.fit(s, X, y, **options).idata for name, s in fitted.items()}
    print(az.compare(posteriors).to_string())


if __name__ == "__main__":
    main()
