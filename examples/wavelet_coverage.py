"""Does the threshold's 90% interval cover?

With a known root, the data come from the model itself, and the posterior is exact. With a learned
root there is no true threshold, so the target is the one that would predict new replicates best.
"""

import argparse
import warnings

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

import bayesmr as bmr

RNG = np.random.default_rng(0)
X = RNG.random((40, 2))
WAVELET = bmr.Wavelet(X, shape=8, coarse=2, coupled_levels=2)
NOISE = 0.3**2 * np.eye(len(X))
OPTIONS = {"trend": "none", "draws": 150, "chains": 2, "cores": 1, "progressbar": False}


def interval(fit: bmr.Fit) -> np.ndarray:
    return np.quantile(fit.idata["posterior"]["threshold"], [0.05, 0.95])


def known_root(softness: float) -> bool:
    root = WAVELET.approximate(lambda distance: np.exp(-distance / 0.3))
    truth = np.exp(RNG.uniform(*np.log(np.quantile(np.abs(root.data), [0.6, 0.95]))))
    field = WAVELET.covariance(X, root=root, threshold=truth, softness=softness)
    y = RNG.multivariate_normal(np.zeros(len(X)), field + NOISE, 200)
    fit = bmr.fit(
        WAVELET, X, y, fixed={"root": root}, softness=softness, random_seed=RNG, **OPTIONS
    )
    lower, upper = interval(fit)
    return lower <= truth <= upper


def learned_root(softness: float) -> bool:
    plane, sd = X ** RNG.uniform(1, 3, 2), np.exp((X - 0.5) @ RNG.normal(size=2))
    truth = np.outer(sd, sd) * np.exp(-cdist(plane, plane) / 0.3) + NOISE
    y = RNG.multivariate_normal(np.zeros(len(X)), truth, 100)
    fit = bmr.fit(WAVELET, X, y, softness=softness, random_seed=RNG, **OPTIONS)
    names = ("threshold", "sigma", "noise", "blend")

    def loss(logs: np.ndarray) -> float:
        fixed = fit.params | dict(zip(names, np.exp(logs), strict=True))
        field = bmr.fit(WAVELET, X, y[:2], trend="none", fixed=fixed, progressbar=False).covariance(
            X
        )
        whole = field + fixed["noise"] ** 2 * np.eye(len(X))
        return np.linalg.slogdet(whole)[1] + np.trace(np.linalg.solve(whole, truth))

    start = np.log([fit.params[name] for name in names])
    limits = [(value - 6, value + 6) for value in start[:3]] + [(-6, 0)]
    best = optimize.minimize(loss, start, bounds=limits, tol=1e-6)
    lower, upper = interval(fit)
    return lower <= np.exp(best.x[0]) <= upper


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--softness", type=float, default=0.25, help="0 is the hard threshold")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # short chains suffice for a quantile
    for trial in known_root, learned_root:
        covered = [trial(given.softness) for _ in range(1 if given.quick else given.repeats)]
        error, name = np.sqrt(0.9 * 0.1 / len(covered)), trial.__name__.replace("_", " ")
        print(
            f"With a {name}: {np.mean(covered):.2f} ± {error:.2f} in {len(covered)} repeats",
            flush=True,
        )


if __name__ == "__main__":
    main()
