"""Does the threshold's 90% interval cover? Data are simulated from a known, thresholded root."""

import argparse
import warnings

import numpy as np

import bayesmr as bmr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--softness", type=float, default=0.25, help="0 is the hard threshold")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bmr.ConvergenceWarning)  # short chains suffice for a quantile
    rng = np.random.default_rng(0)
    X = rng.random((40, 2))
    wavelet = bmr.Wavelet(X, shape=8, coarse=2, coupled_levels=2)
    root = wavelet.approximate(lambda distance: np.exp(-distance / 0.3))
    sizes = np.abs(root[: wavelet.n_coupled].data)
    covered = []
    for _ in range(1 if arguments.quick else arguments.repeats):
        truth = np.exp(rng.uniform(*np.log(np.quantile(sizes, [0.6, 0.95]))))
        field = wavelet.covariance(X, root=root, threshold=truth, softness=arguments.softness)
        y = rng.multivariate_normal(np.zeros(len(X)), field + 0.3**2 * np.eye(len(X)), 200)
        fit = bmr.fit(
            wavelet, X, y, trend="none", fixed={"root": root}, softness=arguments.softness,
            draws=150, chains=2, random_seed=rng, cores=1, progressbar=False,
        )  # fmt: skip
        lower, upper = np.quantile(fit.idata["posterior"]["threshold"], [0.05, 0.95])
        covered.append(lower <= truth <= upper)
    error = np.sqrt(0.9 * 0.1 / len(covered))
    print(f"90% interval covers: {np.mean(covered):.2f} ± {error:.2f} in {len(covered)} repeats")


if __name__ == "__main__":
    main()
