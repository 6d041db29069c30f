"""The synthetic experiment of Matsuo, Nychka and Paul (2011), equation 16.

The field blends a smooth and a rough Matérn across the unit square. The paper's stations are not
published with it, so these are random cells, with its counts of complete and incomplete records.
"""

import argparse

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

import bayesmr as bmr


def experiment(side: int, stations: int, replicates: int) -> tuple[np.ndarray, ...]:
    """The true covariance, the complete fields, the stations' nodes and their values with gaps."""
    rng = np.random.default_rng(0)
    nodes = bmr.Wavelet([[0, 0], [1, 1]], shape=side, coarse=3).points
    distance = cdist(nodes, nodes)

    def root(nu: float, reach: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(bmr.matern(distance, ls=reach * np.sqrt(2 * nu), nu=nu))
        return vectors * np.sqrt(values.clip(0)) @ vectors.T

    weight = special.ndtr((nodes[:, :1] - 0.5) / 0.15)
    mixture = weight * root(1.45, 0.125) + (1 - weight) * root(0.5, 0.1)
    fields = rng.normal(size=(replicates, len(nodes))) @ mixture.T
    chosen = rng.choice(len(nodes), stations, replace=False)
    gaps = rng.random((replicates, stations)) < 0.1 * (np.arange(stations) >= stations * 162 / 364)
    return mixture @ mixture.T, fields, chosen, np.where(gaps, np.nan, fields[:, chosen])


def rmse(first: np.ndarray, second: np.ndarray) -> float:
    return np.sqrt(np.mean((first - second) ** 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    size = (12, 40, 20) if parser.parse_args().quick else (48, 364, 184)
    covariance, fields, chosen, y = experiment(*size)
    wavelet = bmr.Wavelet([[0, 0], [1, 1]], shape=size[0], coarse=3)
    X, truth = wavelet.points[chosen], covariance[np.ix_(chosen, chosen)]

    def fit(**options: object) -> bmr.Fit:
        return bmr.fit(wavelet, X, y, trend="none", method="em", progressbar=False, **options)

    print("RMSE of the covariance at the stations")
    start = fit(iterations=0).details["start"]
    stationary = start["sigma"] ** 2 * bmr.matern(cdist(X, X), ls=start["ls"])
    print(f"  stationary start: {rmse(stationary, truth):.4f}")
    for decimation in 0.9, 0.98:
        errors = [
            rmse(fit(iterations=i, decimation=decimation).covariance(X), truth) for i in range(1, 6)
        ]
        complete = wavelet.covariance(X, root=wavelet.estimate(fields, decimation=decimation))
        print(f"  {decimation:.0%} decimation, iterations 1 to 5: {np.round(errors, 4)}")
        print(f"  {decimation:.0%} decimation, complete fields: {rmse(complete, truth):.4f}")
    default = fit()
    print(f"  defaults: {rmse(default.covariance(X), truth):.4f}")

    exact = fit(iterations=1, decimation=0).covariance(X)
    one, two = (
        fit(iterations=1, decimation=0, e_step="monte_carlo", random_seed=seed).covariance(X)
        for seed in (1, 2)
    )
    print(f"Monte Carlo against the exact E step: {rmse(one, exact):.5f}, {rmse(two, exact):.5f}")
    print(f"Monte Carlo error, from the two seeds: {rmse(one, two) / np.sqrt(2):.5f}")


if __name__ == "__main__":
    main()
