"""The stationary default by maximum likelihood beside GPBoost, at about 20,000 points.

Both have one thread, the same fixed effects and an isotropic Matérn covariance, and both times
include the prediction with its standard errors. We estimate the smoothness. GPBoost is given the
exponential, which is the truth in the simulations, and 20 Vecchia neighbours.
"""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from defaults import QUIET, timed
from peers import vecchia
from threadpoolctl import threadpool_limits

import bayesmr as bmr

Table = pd.DataFrame


def simulated(n: int, clustered: bool) -> Table:
    """An exponential field with the range 0.1, at the cells of a fine grid."""
    rng, side = np.random.default_rng(0), 64 if n < 1000 else 2048
    field = bmr.spectral.Matern(1, side / 10, 0.5).simulate((side, side), random_seed=rng)
    X = rng.random((n, 2))
    if clustered:
        towns = rng.random((40, 2))[rng.integers(40, size=n)] + 0.015 * rng.normal(size=(n, 2))
        X = np.where(rng.random((n, 1)) < 0.8, towns % 1, X)
    cells = (side * X).astype(int)
    value = field[tuple(cells.T)] + 0.3 * rng.normal(size=n)
    return Table({"x": cells[:, 0] / side, "y": cells[:, 1] / side, "value": value})


def problems(given: argparse.Namespace) -> dict[str, Table]:
    n = 200 if given.quick else 25_000
    found = {"even": simulated(n, False), "clustered": simulated(n, True)}
    if given.canopy:
        found["canopy"] = pd.read_csv(given.canopy).rename(columns={"height": "value"})
    if given.satellite:
        pixels = (
            pd.read_csv(given.satellite).dropna(subset="train").sample(frac=0.2, random_state=0)
        )
        found["satellite"] = pixels.rename(
            columns={"longitude": "x", "latitude": "y", "train": "value"}
        )
    return {name: table for name, table in found.items() if name in (given.only or found)}


def ours(train: Table, test: Table) -> tuple[np.ndarray, ...]:
    formula = f"value ~ {'cover + ' * ('cover' in train)}field(x, y, stationary=True)"
    found = bmr.Model(formula, train, transform=None).fit("ml", **QUIET).predict(test)
    return found["mean"].values, found["sd_obs"].values


def lattice(train: Table, test: Table) -> tuple[np.ndarray, ...]:
    X, X_new = (table[["x", "y"]] for table in (train, test))
    old, new = (table.get("cover") for table in (train, test))
    fit = bmr.fit(bmr.Lattice(X), X, train["value"], covariates=old, method="ml", **QUIET)
    found = fit.predict(X_new, new)
    return found["mean"].values, found["sd_obs"].values


def theirs(train: Table, test: Table) -> tuple[np.ndarray, ...]:
    X, X_new = (table[["x", "y"]].to_numpy() for table in (train, test))
    covariates = [table["cover"].to_numpy() for table in (train, test) if "cover" in table]
    return vecchia(X, train["value"].to_numpy(), X_new, *covariates, threads=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--canopy", type=Path, help="a table of x, y, cover and height")
    parser.add_argument("--satellite", type=Path, help="the table that satellite.py takes")
    parser.add_argument("--only", action="append", help="the name of a problem")
    parser.add_argument("--lattice", action="store_true", help="Lattice(X) in place of the default")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    given, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", bmr.ExtrapolationWarning)
    own = lattice if given.lattice else ours
    programs = {"bayesmr": own} | ({"GPBoost": theirs} if find_spec("gpboost") else {})
    with threadpool_limits(1):
        own(*[simulated(200 if given.quick else 2500, True)] * 2)  # to compile
        for name, table in problems(given).items():
            held = np.arange(len(table)) % 5 == 0
            for program, run in programs.items():
                seconds, found = timed(lambda: run(table[~held], table[held]))  # noqa: B023
                scores = bmr.score(table["value"][held], *found)
                rows[name, program] = {"seconds": seconds} | scores
    print(Table(rows).T[["seconds", "rmse", "crps", "coverage"]].round(4).to_string())


if __name__ == "__main__":
    main()
