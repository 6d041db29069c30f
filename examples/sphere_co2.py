"""A global field on the sphere, beside the same data treated as planar.

PATH is a CSV file of longitude, latitude and value, such as the 26,633 simulated satellite values
of the data set CO2 in the R package fields.
"""

import argparse

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

import bayesmr as bmr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--quick", action="store_true", help="a few simulated values instead")
    parser.add_argument("--out", default="sphere_co2.png")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    if arguments.quick:
        X = rng.uniform([-180, -90], [180, 90], (200, 2))
        y = np.sin(np.radians(2 * X[:, 0])) * np.cos(np.radians(X[:, 1])) + rng.normal(0, 0.3, 200)
    elif arguments.path:
        X, y = np.split(pd.read_csv(arguments.path).to_numpy(), [2], axis=1)
        y = y[:, 0]
    else:
        parser.error("give PATH")
    globe = [[-180, -90], [180, 90]]
    levels = 1 if arguments.quick else 4
    held = rng.random(len(y)) < 0.2
    lattices = {
        "sphere": bmr.SphereLattice(globe, 2, levels),
        "plane": bmr.Lattice(globe, 19, levels),
    }
    ring, meridian = np.linspace(-180, 180, 73), np.linspace(-80, 80, 33)
    for name, lattice in lattices.items():
        fit = bmr.fit(lattice, X[~held], y[~held], trend="constant", method="ml")
        new = fit.predict(X[held])
        score = stats.norm.logpdf(y[held], new["mean"], new["sd_obs"]).mean()
        error = np.sqrt(np.mean((new["mean"].values - y[held]) ** 2))
        seam = np.ptp(fit.predict_grid([[-180, 180], meridian])["mean"].values, axis=0).max()
        poles = np.ptp(fit.predict_grid([ring, [-90, 90]])["mean"].values, axis=0).max()
        print(f"{name}, {lattice.n_basis} basis functions: RMSE {error:.4f}, log score {score:.4f}")
        print(f"  largest jump: {seam:.1e} across the date line, {poles:.1e} around a pole")
        if name == "sphere":
            bmr.plots.surface(fit.predict_grid(20 if arguments.quick else 240), label="CO₂")
            pyplot.savefig(arguments.out, dpi=120)


if __name__ == "__main__":
    main()
