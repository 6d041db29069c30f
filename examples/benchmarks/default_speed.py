"""What the default model costs, with its posterior and its predictions, on one thread.

The parts "canopy" and "winds" set it beside GPBoost, and need their files. "growth" and "maps" use
only public names, so they also run under an earlier release.
"""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from defaults import normal, ours, scored, timed
from medium import simulated
from peers import vecchia
from scale import measured
from threadpoolctl import threadpool_limits

import bayesmr as bmr

Table, Given = pd.DataFrame, argparse.Namespace
QUIET = {"random_seed": 0, "progressbar": False, "cores": 1}


def compare(table: Table, value: str, formulas: list[str], X: np.ndarray, *covariate: str) -> None:
    """Every fifth row is held out. GPBoost gets the coordinates X, and any covariate."""
    held = np.arange(len(table)) % 5 == 0
    train, test = table[~held], table[held]
    tasks = {f: lambda f=f: ours(bmr.Model(f, train).fit(**QUIET), test) for f in formulas}
    if find_spec("gpboost"):
        given = X[~held], train[value].to_numpy(), X[held]
        given += tuple(part[name].to_numpy() for name in covariate for part in (train, test))
        tasks["GPBoost"] = lambda: normal(*vecchia(*given, threads=1))
    for name, task in tasks.items():
        quantiles, seconds, memory = measured(task)
        scores = scored(quantiles, test[value].to_numpy()).mean().round(4).to_dict()
        print(f"{name}: {scores} in {seconds:.1f} s, adding {memory:.2f} GB", flush=True)


def canopy(given: Given) -> None:
    table = pd.read_csv(given.canopy)
    compare(
        table, "height", ["height ~ cover + field(x, y)"], table[["x", "y"]].to_numpy(), "cover"
    )


def winds(given: Given) -> None:
    table = pd.read_csv(given.winds)
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy().T)
    X = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    formulas = ["windspeed ~ field(lon, lat)", "windspeed ~ field(lon, lat, time=time)"]
    compare(table, "windspeed", formulas, X)


def growth(given: Given) -> None:
    """No fit should cost much more than a larger one."""
    table = simulated(200 if given.quick else 5000, False)
    for n in [100] if given.quick else [500, 501, 700, 1000, 1500, 2000, 2001, 3000, 5000]:
        model = bmr.Model("value ~ field(x, y)", table[:n])
        print(f"{n} rows: {timed(lambda m=model: m.fit(**QUIET))[0]:.2f} s", flush=True)


def maps(given: Given) -> None:
    """From 1,500 rows: 100,000 cells, and 200 joint draws on 200 × 200."""
    n, side, small = (100, 6, 30) if given.quick else (1500, 317, 200)
    fit = bmr.Model("value ~ field(x, y)", simulated(n, False)).fit(**QUIET)
    print(f"{side**2:,} cells: {timed(lambda: fit.predict_grid(side))[0]:.1f} s", flush=True)
    cells = Table(np.indices((small, small)).reshape(2, -1).T / small, columns=["x", "y"])
    draws, seconds, memory = measured(lambda: fit.simulate(cells, 200, random_seed=0).values)
    print(f"200 draws: {seconds:.1f} s, adding {memory:.2f} GB")
    found = fit.predict(cells)
    errors = (draws - found["mean"].values) / found["sd"].values
    print(f"standardised draws: mean {errors.mean():.3f}, sd {errors.std():.3f}")
    line = draws.reshape(200, small, small)[:, small // 2]
    exact = fit.simulate(cells[small**2 // 2 :][:small], 200, random_seed=1).values
    for lag in 1, 4, 16:
        whole, alone = (np.mean((v[:, lag:] - v[:, :-lag]) ** 2) for v in (line, exact))
        print(
            f"variogram at {lag} cells, over that of draws on one line alone: {whole / alone:.3f}"
        )


def main() -> None:
    parts = {part.__name__: part for part in (canopy, winds, growth, maps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["growth", "maps"], help=", ".join(parts))
    parser.add_argument("--canopy", type=Path, help="a table of x, y, cover and height")
    parser.add_argument("--winds", type=Path, help="a table of lon, lat, time and windspeed")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    given = parser.parse_args()
    warnings.simplefilter("ignore", bmr.ExtrapolationWarning)
    with threadpool_limits(1):
        for n in [100] if given.quick else [100, 2500]:  # to compile both solvers
            table = simulated(n, False)
            bmr.Model("value ~ field(x, y)", table).fit(**QUIET).predict(table)
        for name in given.parts:
            print(f"\n== {name}")
            parts[name](given)


if __name__ == "__main__":
    main()
