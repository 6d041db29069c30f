"""The test of separability at stations: its level and power, and the Irish wind if it is given.

The wind files are the tables ``wind`` and ``wind.loc`` of the R package gstat.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal
from scipy.spatial.distance import cdist

import bayesmr as bmr


def series(X: np.ndarray, times: int, separable: bool, rng: np.random.Generator) -> np.ndarray:
    """Two fields of different ranges, which last equally long only if the sum is separable."""
    total = np.zeros((times, len(X)))
    for reach, memory in (1.0, 0.7), (0.1, 0.7 if separable else 0.2):
        shocks = rng.multivariate_normal(np.zeros(len(X)), np.exp(-cdist(X, X) / reach), times + 50)
        total += signal.lfilter([1], [1, -memory], shocks, axis=0)[50:]
    return total * rng.uniform(0.5, 2, len(X))


def with_gaps(y: np.ndarray, kind: str, rng: np.random.Generator) -> np.ndarray:
    steps, starts = np.arange(len(y))[:, None], rng.integers(len(y), size=y.shape[1])
    masks = {"none": False, "scattered": rng.random(y.shape) < 0.15}
    masks["long"] = (steps - starts) % len(y) < len(y) / 3
    return np.where(masks[kind], np.nan, y)


def wind(folder: Path) -> None:
    """Square roots, without each station's mean and season, after Haslett and Raftery (1989)."""
    speeds, sites = (pd.read_csv(folder / f"irish_wind{end}.csv") for end in ("", "_stations"))
    y = np.sqrt(speeds[sites["Code"]]).to_numpy()
    anomalies = bmr.remove_seasonal_mean(
        y, pd.to_datetime(speeds[["year", "month", "day"]])
    ).anomalies
    degrees = sites[["lon", "lat"]]
    found = bmr.spacetime.separability_test(
        anomalies, X=bmr.Projection(degrees).forward(degrees), random_seed=0
    )
    print(found, f"The largest simulated statistic is {found.null.max():.4g}.", sep="\n")
    print(
        "Mean coherency by band, slowest first:", np.tanh(found.anova.table).mean(axis=0).round(2)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--wind", type=Path, help="the folder with the two wind files")
    given, rng, rows = parser.parse_args(), np.random.default_rng(0), {}
    for times, gaps in product(
        [100] if given.quick else [100, 1000], ["none", "scattered", "long"]
    ):
        for name, separable, repeats in ("level", True, 400), ("power", False, 100):
            rejected = []
            for _ in range(2 if given.quick else repeats):
                y = with_gaps(series(X := rng.random((15, 2)), times, separable, rng), gaps, rng)
                test = bmr.spacetime.separability_test(y, X=X, simulations=39, random_seed=rng)
                rejected.append(test.pvalue <= 0.05)
            rows.setdefault((times, gaps), {})[name] = np.mean(rejected)
    print("The share rejected at 5%, by length and gaps", pd.DataFrame(rows).T, sep="\n")
    if given.wind:
        wind(given.wind)


if __name__ == "__main__":
    main()
