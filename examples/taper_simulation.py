"""Tables 1 and 2 of Anderes, Huser, Nychka and Coram (2013): kriging with and without the warp.

The locations' log-intensity is a Matérn field with ν = 1. The paper's formula for it is unclear, so
its standard deviation and length scale are our choice. Compare the ratios, not the errors.
"""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayesmr as bmr

SIDE, NOISE = 3.0, 0.1
INTENSITY = {"sd": 1.0, "ls": 0.4}
RULES = {"at least 20": (20, "at_least"), "at most 100": (100, "at_most")}
PUBLISHED = {
    (1.5, "at least 20"): (0.055, 0.043),
    (1.5, "at most 100"): (0.619, 0.236),
    (0.5, "at least 20"): (0.137, 0.142),
    (0.5, "at most 100"): (0.686, 0.335),
}


def simulate(cells: int, ls: float, nu: float, rng: np.random.Generator) -> np.ndarray:
    """A Matérn field on a fine grid over the square."""
    return (
        bmr.spectral.Matern(1.0, ls, nu)
        .simulate((cells, cells), SIDE / cells, random_seed=rng)
        .ravel()
    )


def repeat(seed: int, n: int, cells: int) -> list[dict]:
    rng = np.random.default_rng(seed)
    density = np.exp(INTENSITY["sd"] * simulate(cells, INTENSITY["ls"], 1.0, rng))
    stations = rng.choice(density.size, n, replace=False, p=density / density.sum())
    ticks = cells * np.arange(1, 8) // 8
    targets = (ticks[:, None] * cells + ticks).ravel()
    X, X_new = (SIDE / cells * np.column_stack(divmod(i, cells)) for i in (stations, targets))
    warp, rows = bmr.Warp(X), []
    truths = {nu: simulate(cells, 0.5**0.5, nu, rng) for nu in (1.5, 0.5)}
    errors = NOISE * rng.normal(size=n)
    for name, (neighbors, rule) in RULES.items():
        for warped in False, True:
            taper = bmr.Taper(X, neighbors, rule=rule, at=X_new, warp=warp if warped else False)
            counts = taper.neighbor_counts()
            for nu, truth in truths.items():
                # The paper's Matérn argument is 2√ν distance / ρ, with ρ = 1.
                fixed = {"sigma": 1.0, "ls": 0.5**0.5, "nu": nu, "noise": NOISE}
                fit = bmr.fit(taper, X, truth[stations] + errors, trend="constant", fixed=fixed)
                error = np.mean((fit.predict(X_new)["mean"].values - truth[targets]) ** 2)
                row = {"seed": seed, "nu": nu, "rule": name, "warped": warped}
                rows.append({**row, "error": error, "unevenness": counts.std() / counts.mean()})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--repeats", type=int, default=20)
    arguments = parser.parse_args()
    n, cells, repeats = (400, 64, 1) if arguments.quick else (10_000, 768, arguments.repeats)
    warnings.simplefilter("ignore", bmr.ExtrapolationWarning)  # it is what the short taper costs
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda seed: repeat(seed, n, cells), range(repeats))
        results = pd.DataFrame([row for rows in runs for row in rows])

    table = results.pivot_table("error", ["nu", "rule"], "warped")
    table.columns = ["stationary", "warped"]
    table["ratio"] = table["stationary"] / table["warped"]
    table[["published stationary", "published warped"]] = [PUBLISHED[key] for key in table.index]
    print(f"Mean squared error over {repeats} repeats", table.round(3).to_string(), sep="\n")
    spread = results.pivot_table("unevenness", ["seed", "rule"], "warped")
    ratio = spread[True] / spread[False]
    print(f"Counts' variation, warped over stationary: {ratio.min():.2f} to {ratio.max():.2f}")


if __name__ == "__main__":
    main()
