"""Are the suggested samples good, are they cheap, and do excursion sets hold their probability?

"walker" needs the Walker Lake cells (Isaaks and Srivastava, 1989; in the R package gstat), with
the columns x, y, v and train.
"""

import argparse
import warnings
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayesmr as bmr

QUIET: dict[str, Any] = {"random_seed": 0, "progressbar": False, "cores": 1}
FORMULA, XY = "v ~ field(x, y)", ["x", "y"]
LEVELS = (np.arange(50) + 0.5) / 50


def crps(fit: bmr.Fit, test: pd.DataFrame) -> float:
    errors = test["v"].to_numpy() - fit.predictive(test).quantile(LEVELS, noise=True).values
    return float(2 * np.mean(errors * (LEVELS[:, None] - (errors < 0))))


def space_filling(start: pd.DataFrame, candidates: pd.DataFrame, cells: Any, count: int) -> list:
    """Each new place is the one that brings the cells nearest to a sample, in the mean square."""
    squares = cdist(candidates[XY], cells[XY], "sqeuclidean")
    nearest, chosen = cdist(start[XY], cells[XY], "sqeuclidean").min(axis=0), []
    for _ in range(count):
        chosen.append(np.minimum(squares, nearest).mean(axis=1).argmin())
        nearest = np.minimum(nearest, squares[chosen[-1]])
    return chosen


def walker(given: argparse.Namespace) -> None:
    """From 100 random samples, add 50 of 1,400 candidates, and score 1,500 other cells."""
    cells, rows = pd.read_csv(given.walker).rename(columns=str.lower).query("train == 0"), []
    for seed in range(given.repeats or 20):
        shuffled = cells.sample(frac=1, random_state=seed)
        start, candidates, test = shuffled[:100], shuffled[100:1500], shuffled[1500:]
        fit = bmr.Model(FORMULA, start).fit(**QUIET)
        added = {
            "suggested": fit.suggest_samples(candidates, 50, cells=test[XY]),
            "random": candidates[:50],
            "space-filling": candidates.iloc[space_filling(start, candidates, test, 50)],
        }
        fits = {k: bmr.Model(FORMULA, pd.concat([start, v])).fit(**QUIET) for k, v in added.items()}
        rows.append({name: crps(fit, test) - crps(own, test) for name, own in fits.items()})
    table = pd.DataFrame(rows)
    table["suggested less space-filling"] = table["suggested"] - table["space-filling"]
    print("The fall in the CRPS", table.agg(["mean", "sem"]).round(2), sep="\n")


def surface(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A Matérn field of smoothness 1, as a sum of waves."""
    frequencies = rng.normal(size=(2, 500)) / 0.2 / np.sqrt(rng.gamma(1.0, size=500))
    return np.cos(places @ frequencies + rng.uniform(0, 7, 500)).sum(axis=1) / np.sqrt(250)


def survey(n: int, side: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, centres = np.random.default_rng(seed), (np.array([*np.ndindex(side, side)]) + 0.5) / side
    table = pd.DataFrame(places := np.vstack([rng.random((n, 2)), centres]), columns=XY)
    table["v"] = surface(places, rng) + 0.3 * rng.normal(size=len(table)) * (table.index < n)
    return table[:n], table[n:]


def cost(given: argparse.Namespace) -> None:
    for n, method in (300, "auto"), (3000, "auto"), (300, "ml"), (3000, "ml"):
        table, cells = survey(n, 100, 0)
        fit, seconds = bmr.Model(FORMULA, table).fit(method, **QUIET), []
        for task in (fit.predict, lambda at, fit=fit: fit.suggest_samples(at, 20)) * 2:
            began = perf_counter()
            task(cells)
            seconds.append(perf_counter() - began)
        mapping, choosing = seconds[2:]
        print(f"{n:,} rows, {fit.method}: {choosing:.1f} s, or {choosing / mapping:.2f} maps")


def excursions(given: argparse.Namespace) -> None:
    held = []
    for seed in range(given.repeats or 200):
        table, cells = survey(100, 20, seed)
        fit = bmr.Model(FORMULA, table).fit(**QUIET)
        region = fit.excursion(cells, 0.0, probability=0.9, draws=1000, random_seed=0).values
        held += [cells["v"][region].min() > 0] * bool(region.any())
    print(
        f"{sum(held)} of {len(held)} sets at 0.90 that are not empty lie wholly above their value"
    )


def main() -> None:
    parts = {part.__name__: part for part in (walker, cost, excursions)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--walker", help="the CSV file")
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if given.quick:
        given.parts, given.repeats = ["excursions"], 1
    for name in given.parts or parts:
        parts[name](given)


if __name__ == "__main__":
    main()
