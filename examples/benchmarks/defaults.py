"""`bmr.Model` with its default settings, beside dense kriging, on held-out data.

The parts "classics", "canopy" and "laplace" need a folder with the files named in CLASSICS and
canopy.csv.gz; docs/defaults.md gives their sources. The other parts need no files.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from kriging import SHAPES, krige
from peers import vecchia
from scipy import special
from scipy.spatial.distance import cdist

import bayesmr as bmr

Array, Table, Given = np.ndarray, pd.DataFrame, argparse.Namespace

CLASSICS = {
    "sic97": ("sic97.csv", "rainfall", []),
    "sic2004 routine": ("sic2004.csv", "routine", []),
    "jura cadmium": ("jura.csv", "cadmium", []),
    "jura cobalt": ("jura.csv", "cobalt", []),
    "meuse": ("meuse.csv", "zinc", ["dist"]),
    "walker": ("walker.csv", "V", []),
    "aral": ("aral.csv", "chlorophyll", []),
    "rainfall": (None, "precip", ["elevation"]),
    "sic2004 emergency": ("sic2004.csv", "emergency", []),
}
LEVELS = (np.arange(200) + 0.5) / 200
ASKED = np.append(LEVELS, [0.025, 0.975, 0.25, 0.75])
QUIET = {"random_seed": 0, "progressbar": False}


def scored(quantiles: Array, y: Array) -> Table:
    """For each value: the CRPS as twice the mean quantile loss, and whether it is covered."""
    gap, (low, high, first, third) = quantiles[: LEVELS.size] - y, quantiles[LEVELS.size :]
    crps = 2 * np.mean(((gap > 0) - LEVELS[:, None]) * gap, axis=0)
    return pd.DataFrame(
        {"crps": crps, "95%": (low <= y) & (y <= high), "50%": (first <= y) & (y <= third)}
    )


def normal(mean: Array, sd: Array) -> Array:
    return mean + special.ndtri(ASKED)[:, None] * sd


def ours(fit: bmr.Fit, test: Table) -> Array:
    return fit.predictive(test).quantile(ASKED, noise=True).values


def splits(table: Table) -> list[tuple[Table, Table]]:
    """By the column ``train``, or else five folds by row number."""
    fold = np.arange(len(table)) % 5
    held = [table["train"] == 0] if "train" in table else [fold == k for k in range(5)]
    return [(table[~rows], table[rows]) for rows in held]


def problem(name: str, given: Given) -> tuple[Table, str, list[str], str]:
    file, value, covariates = CLASSICS[name]
    table = bmr.datasets.rainfall() if file is None else pd.read_csv(given.data / file)
    formula = f"{value} ~ {' + '.join([*covariates, 'field(x, y)'])}"
    return table[:: 20 if given.quick else 1].reset_index(drop=True), value, covariates, formula


def held_out(name: str, given: Given, method: str = "auto") -> tuple[Table, list[bmr.Fit]]:
    table, value, _, formula = problem(name, given)
    parts, fits = [], []
    for train, test in splits(table):
        sampling = {"chains": 2, "draws": given.draws} if method == "bayes" else {}
        fits.append(bmr.Model(formula, train).fit(method, **sampling, **QUIET))
        parts.append(scored(ours(fits[-1], test), test[value].to_numpy()).set_axis(test.index))
    return table.join(pd.concat(parts), how="inner"), fits


def kriged(name: str, given: Given) -> float:
    """Kriging may take whichever of a constant and a linear trend scores better on the test."""
    table, value, covariates, _ = problem(name, given)

    def crps(columns: list[str]) -> float:
        parts = []
        for train, test in splits(table):
            old, new = (
                t[columns].sub(train[columns].mean()).assign(one=1.0).to_numpy()
                for t in (train, test)
            )
            X, X_new = (t[["x", "y"]].to_numpy(float) for t in (train, test))
            mean, _, sd = krige(X, train[value].to_numpy(float), X_new, old, new)
            parts.append(scored(normal(mean, sd), test[value].to_numpy()))
        return pd.concat(parts)["crps"].mean()

    return min(crps(covariates), crps([*covariates, "x", "y"]))


def classics(given: Given) -> None:
    rows = {}
    for name in CLASSICS if given.data else ["rainfall"]:
        found, fits = held_out(name, given)
        rows[name] = dict(found[["crps", "95%", "50%"]].mean()) | {"kriging": kriged(name, given)}
        rows[name]["warnings"] = sum(bool(fit.estimate.problems) for fit in fits)
        if name == "rainfall":
            sides = found.groupby(np.where(found["x"] < -0.2, "west", "east"))[
                ["95%", "50%"]
            ].mean()
    table = pd.DataFrame(rows).T.assign(ratio=lambda t: t["crps"] / t["kriging"])
    usual = table.drop("sic2004 emergency", errors="ignore")
    table.loc["mean, without the emergency"] = usual[["95%", "50%"]].mean().to_dict() | {
        "ratio": np.exp(np.log(usual["ratio"]).mean())
    }
    print(table.round(4).to_string(na_rep=""), "\n\nRainfall by side:", sides.round(3), sep="\n")


def simulated(
    points: Array,
    count: int,
    ranges: Array | float,
    noise: float,
    rng: np.random.Generator,
    shape: float = 1.5,
) -> tuple[Table, Table]:
    """The first ``count`` points are the data. All have the ``field`` and a noisy ``value``."""
    covariance = SHAPES[shape](np.sqrt(2 * shape) * cdist(points / ranges, points / ranges))
    field = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(points))) @ rng.normal(
        size=len(points)
    )
    table = pd.DataFrame(points, columns=list("xyz")[: points.shape[1]])
    table = table.assign(field=field, value=field + noise * rng.normal(size=field.size))
    return table[:count], table[count:]


def stationary(given: Given) -> None:
    """Where nothing needs adapting: Matérn fields of each smoothness, with two levels of noise."""
    for n, seeds in [(50, 1)] if given.quick else [(50, 120), (200, 48), (1000, 12)]:
        totals = []
        for seed in range(seeds):
            rng, shape, noise = (
                np.random.default_rng([n, seed]),
                list(SHAPES)[seed % 3],
                (0.2, 0.5)[seed % 2],
            )
            train, test = simulated(rng.random((n + 300, 2)), n, 0.2, noise, rng, shape)
            fit, y = bmr.Model("value ~ field(x, y)", train).fit(**QUIET), test["value"].to_numpy()
            mean, _, sd = krige(
                train[["x", "y"]].values, train["value"].values, test[["x", "y"]].values
            )
            both = scored(ours(fit, test), y).mean(), scored(normal(mean, sd), y).mean()
            totals.append([*both[0], both[1]["crps"], bool(fit.estimate.problems)])
        crps, wide, narrow, theirs, warned = np.mean(totals, axis=0)
        print(
            f"n = {n}: the CRPS is {crps / theirs:.4f} of kriging's, the intervals cover "
            f"{wide:.3f} and {narrow:.3f}, and {warned:.0%} of the fits warn",
            flush=True,
        )


def layout(kind: str, rng: np.random.Generator) -> tuple[Array, int, Array | float, float]:
    """The points, how many of them are data, the ranges and the noise."""
    if kind == "stray station":
        return np.vstack([[8, 8], rng.random((300, 2))]), 101, 0.25, 0.5
    if kind == "town":
        town = rng.random((500, 1)) < 0.75
        return (
            np.where(town, 0.5 + 0.015 * rng.normal(size=(500, 2)), rng.random((500, 2))),
            300,
            0.02,
            0.2,
        )
    if kind == "small plots":
        return np.tile(rng.random((10, 2)), (45, 1)) + 0.01 * rng.random((450, 2)), 250, 0.004, 0.2
    if kind == "diagonal strip":
        return rng.random((350, 2)) * [1, 0.01] @ [[1, 1], [-1, 1]] / np.sqrt(2), 150, 0.02, 0.2
    if kind == "transect":
        line = rng.random((200, 1)) + 1e-3 * rng.normal(size=(200, 2))
        return np.vstack([line, rng.random((200, 2))]), 200, 0.2, 0.1
    if kind == "boreholes":
        holes, depths = np.repeat(1000 * rng.random((35, 2)), 10, axis=0), np.linspace(0, 30, 10)
        return np.column_stack([holes, np.tile(depths, 35)]), 200, np.array([400, 400, 6]), 0.1
    return rng.random((160, 2)), 10, 0.3, 0.2


def awkward(given: Given) -> None:
    """The field itself is the truth. `Lattice(X)` is shown where it does not warn."""
    local, rows = ("stray station", "town", "small plots", "diagonal strip"), {}
    for kind in local[:1] if given.quick else (*local, "transect", "boreholes", "ten points"):
        errors = {}
        for seed in range(1 if given.quick else 12):
            rng = np.random.default_rng(seed)
            train, test = simulated(*layout(kind, rng), rng)
            axes = list(train.columns[:-2])
            X, y, X_new = train[axes].values, train["value"].values, test[axes].values
            fits = {"Model": bmr.Model(f"value ~ field({', '.join(axes)})", train).fit(**QUIET)}
            if kind in local:
                fits["Lattice(X)"] = bmr.fit(bmr.Lattice(X), X, y, method="ml", **QUIET)
            found = {name: fit.predict(X_new).to_array().values[:2] for name, fit in fits.items()}
            found["kriging"] = krige(X, y, X_new, vertical=len(axes) == 3)[:2]
            for name, (mean, sd) in found.items():
                error = mean - test["field"].to_numpy()
                errors.setdefault(name, []).append(
                    [np.mean(error**2), np.mean(abs(error) < 1.96 * sd)]
                )
        means = {name: np.mean(values, axis=0) for name, values in errors.items()}
        for name, (square, covered) in means.items():
            rows[kind, name] = {"RMSE ratio": np.sqrt(square / means["kriging"][0]), "95%": covered}
    print(pd.DataFrame(rows).T.round(3).to_string())


def canopy(given: Given) -> None:
    """The first of the five folds. GPBoost gets the same trend, and the better of two shapes."""
    train, test = splits(pd.read_csv(given.data / "canopy.csv.gz"))[0]
    X, X_new = (t[["x", "y"]].to_numpy() for t in (train, test))
    y, data = test["height"].to_numpy(), (X, train["height"].to_numpy(), X_new)
    tasks = {
        f"GPBoost, smoothness {shape}": lambda shape=shape: normal(
            *vecchia(*data, train["cover"], test["cover"], shape=shape)
        )
        for shape in (0.5, 1.5)
    }
    tasks["Model"] = lambda: ours(
        bmr.Model("height ~ cover + field(x, y)", train).fit(**QUIET), test
    )
    for name, task in tasks.items():
        seconds, quantiles = timed(task)
        print(name, scored(quantiles, y).mean().round(4).to_dict(), f"{seconds:.0f} s")


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    began = perf_counter()
    result = task()
    return perf_counter() - began, result


def laplace(given: Given) -> None:
    """Against the exact posterior, on the problems that have one training set."""
    for name in "sic97", "sic2004 routine", "jura cadmium":
        (quick, (a,)), (exact, (b,)) = (held_out(name, given, m) for m in ("laplace", "bayes"))
        gaps = ((a.summary()["estimate"] - b.summary()["estimate"]) / b.summary()["sd"]).abs()
        print(
            f"{name}: the means differ by at most {gaps.max():.2f} sd ({gaps.idxmax()}), and by "
            f"{gaps.median():.2f} at the median; "
            f"CRPS ratio {quick['crps'].mean() / exact['crps'].mean():.4f}; "
            f"least ESS {b.summary()['ess_bulk'].min():.0f}; "
            f"{np.sum(gaps > 0.3)} of {gaps.size} differ by over 0.3",
            flush=True,
        )


def speed(given: Given) -> None:
    """Whole fits of all the rows, in turn, after one that compiles."""
    for name in ["meuse", "aral", "rainfall"] if given.data else ["rainfall"]:
        table, _, _, formula = problem(name, given)
        plain = formula.replace("y)", "y, stationary=True)")
        tasks = [
            lambda f=f, m=m, t=t, table=table: bmr.Model(f, table, transform=t).fit(m, **QUIET)
            for f, m, t in [
                (plain, "ml", None),
                (formula, "ml", "auto"),
                (formula, "laplace", "auto"),
            ]
        ]
        times = [[timed(task)[0] for task in tasks] for _ in range(2 if given.quick else 4)]
        fixed, adaptive, averaged = np.median(times[1:], axis=0)
        print(
            f"{name}: stationary ml {fixed:.2f} s; adaptive ml {adaptive / fixed:.2f} times that; "
            f"laplace {averaged / adaptive:.2f} times the adaptive ml"
        )


def main() -> None:
    parts = {
        part.__name__: part for part in (classics, stationary, awkward, speed, canopy, laplace)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--data", type=Path, help="the folder with the classic data sets")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    parser.add_argument("--draws", type=int, default=400, help="in each of two exact chains")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # those of convergence are counted
    for name in given.parts or list(parts)[: None if given.data else 4]:
        print(f"\n== {name}", flush=True)
        parts[name](given)


if __name__ == "__main__":
    main()
