"""Does the 90% interval of a lattice's angle cover the direction of a Matérn field?"""

import argparse
import warnings

import numpy as np
from scipy.spatial.distance import cdist

import bayesmr as bmr


def fitted(degrees: float, n: int, seed: int) -> tuple[float, float]:
    """The estimate and its standard error, for ranges in the ratio 2."""
    rng, turn = np.random.default_rng([seed, 1]), np.radians(degrees)
    X = rng.random((n, 2))
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    even = X @ axes * [2**-0.5, 2**0.5]
    covariance = bmr.matern(cdist(even, even), ls=0.15, nu=1.0) + 0.2**2 * np.eye(n)
    y = np.linalg.cholesky(covariance) @ rng.normal(size=n)
    fit = bmr.fit(bmr.Lattice(X, anisotropic=True), X, y, method="ml", progressbar=False)
    return tuple(fit.summary().loc["angle", ["estimate", "sd"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    n, repeats = (40, 1) if given.quick else (600, given.repeats)
    for degrees in 10, 30, 45:
        angle, sd = np.transpose([fitted(degrees, n, 100 * degrees + k) for k in range(repeats)])
        errors = (angle - degrees + 90) % 180 - 90
        print(
            f"{degrees}°: covered {np.sum(np.abs(errors) < 1.645 * sd)} of {repeats}, bias "
            f"{errors.mean():.1f}°, typical standard error {np.nanmedian(sd):.1f}°",
            flush=True,
        )


if __name__ == "__main__":
    main()
