"""Non-detects, proportions, classes, several responses, districts and points: scores and costs.

docs/outcomes.md says where each data set can be had.
"""

import timing  # noqa: F401  # isort: skip

import argparse
import resource
import warnings
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial

import bayesmr as bmr

QUIET: dict[str, Any] = {"random_seed": 0, "progressbar": False, "cores": 1}
LEVELS = (np.arange(100) + 0.5) / 100


def crps(fit: bmr.Fit, test: pd.DataFrame, column: str, cap: float = np.inf) -> np.ndarray:
    """From quantiles, with the values and the predictions held below ``cap``."""
    quantiles = fit.predictive(test).quantile(LEVELS, noise=True).values.clip(max=cap)
    errors = test[column].to_numpy().clip(max=cap) - quantiles
    return 2 * np.mean(errors * (LEVELS[:, None] - (errors < 0)), axis=0)


def kola(data: Path) -> None:
    moss = pd.read_csv(data / "outcomes/kola_moss.csv")
    folds = np.random.default_rng(0).permutation(len(moss)) % 5
    for metal in "Ni", "Co":
        limit, scores = moss[metal].quantile(0.6), []
        for fold in range(5):
            train, test = moss[folds != fold], moss[folds == fold]
            below, formula = train[metal] < limit, f"{metal} ~ field(x, y)"
            models = [
                bmr.Model(
                    formula, train.assign(**{metal: train[metal].clip(limit)}), censored=below
                ),
                bmr.Model(formula, train.assign(**{metal: train[metal].mask(below, limit / 2)})),
            ]
            scores.append([crps(m.fit(**QUIET), test, metal, 2 * limit).mean() for m in models])
        censored, halved = np.mean(scores, axis=0)
        print(f"Kola {metal}: CRPS {censored:.4g} censored, {halved:.4g} with half the limit")


def missouri(data: Path) -> None:
    soil = pd.read_csv(data / "outcomes/missouri_tcdd.csv")
    for divisor in 1, 50:
        table = soil.assign(x=soil["x"] / divisor)
        fit = bmr.Model("tcdd ~ field(x, y)", table, censored="below").fit(**QUIET)
        score, ratio = float(fit.leave_one_out()["log_density"].sum()), fit.params["ratio"]
        print(f"Missouri, x / {divisor}: leave-one-out log score {score:.1f}, ratio {ratio:.3g}")


def jura(data: Path) -> None:
    soil = pd.read_csv(data / "outcomes/jura_cd_ni_zn.csv")
    train, test = soil[soil["train"] == 1], soil[soil["train"] == 0]
    formulas = [f"{metal} ~ field(x, y)" for metal in ("cadmium", "nickel", "zinc")]
    known = soil.assign(cadmium=train["cadmium"])
    fits = {
        "alone": bmr.Model(formulas[0], train).fit(**QUIET),
        "the others unknown there": bmr.Model(formulas, train).fit(**QUIET)["cadmium"],
        "the others known there": bmr.Model(formulas, known).fit(**QUIET)["cadmium"],
    }
    for name, fit in fits.items():
        low, median, high = fit.predictive(test).quantile([0.025, 0.5, 0.975], noise=True).values
        error, inside = np.abs(median - test["cadmium"]).mean(), test["cadmium"].between(low, high)
        print(f"Jura cadmium, {name}: MAE {error:.3f}, coverage {inside.mean():.0%}")


def waves(places: np.ndarray, length: float, rng: np.random.Generator) -> np.ndarray:
    """A Matérn field of smoothness 1."""
    frequencies = rng.normal(size=(2, 500)) / length / np.sqrt(rng.gamma(1.0, size=500))
    return np.cos(places @ frequencies + rng.uniform(0, 7, 500)).sum(axis=1) / np.sqrt(250)


def responses(n: int, count: int, shared: float, seed: int) -> tuple[list[str], pd.DataFrame]:
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(places := rng.random((n, 2)), columns=["x", "y"])
    common = shared * (waves(places, 0.15, rng) + 0.3 * rng.normal(size=n))
    for k in range(count):
        table[f"v{k}"] = common + waves(places, 0.3 / (k + 1), rng) + 0.4 * rng.normal(size=n)
    return [f"v{k} ~ field(x, y)" for k in range(count)], table


def unrelated(data: Path) -> None:
    scores = []
    for seed in range(8):
        formulas, table = responses(700, 3, 0.0, seed)
        joint = bmr.Model(formulas, table[:200]).fit(**QUIET)
        for k, formula in enumerate(formulas):
            fits = joint[f"v{k}"], bmr.Model(formula, table[:200]).fit(**QUIET)
            scores.append([crps(fit, table[200:], f"v{k}").mean() for fit in fits])
    together, alone = np.mean(scores, axis=0)
    print(f"Three unrelated responses: CRPS {together / alone:.3f} of each alone")


def five(data: Path) -> None:
    began = perf_counter()
    bmr.Model(*responses(5000, 5, 0.7, 0)).fit(**QUIET)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Five responses on 5,000 rows: {perf_counter() - began:.0f} s, at most {peak:.2f} GB")


def lodgepole(data: Path) -> None:
    plots = pd.read_csv(data / "outcomes/wyoming_lodgepole.csv")
    formula = "lodgepole ~ s(elevation) + field(x, y)"
    for first in range(5):
        held = plots.index % 5 == first
        fits = (bmr.Model(formula, plots[~held], family=f) for f in ("ordered_beta", "normal"))
        scores = [crps(m.fit(**QUIET), plots[held], "lodgepole").mean() for m in fits]
        print(
            "Lodgepole, every fifth row from {}: CRPS {:.4f}, or as normal {:.4f}".format(
                first, *scores
            )
        )


def berne(data: Path) -> None:
    pits = pd.read_csv(data / "outcomes/berne_drainage.csv")
    train, test = pits[pits["train"] == 1], pits[pits["train"] == 0]
    right = " + ".join([*pits.columns[4:], "field(x, y)"])
    ordinal = bmr.Model(f"drainage ~ {right}", train, family="ordinal").fit(**QUIET)
    at_most = ordinal.predictive(test).probabilities().cumsum("class").transpose("class", ...)[:2]
    each = (train.assign(low=train["drainage"] <= k) for k in (1, 2))
    apart = [bmr.Model(f"low ~ {right}", t, family="bernoulli").fit(**QUIET) for t in each]
    truth = test["drainage"].to_numpy() <= np.array([[1], [2]])
    chances = {"ordinal": at_most, "two Bernoulli": [f.predict(test)["mean"] for f in apart]}
    for name, own in chances.items():
        score = np.sum((np.array(own) - truth) ** 2) / len(test)
        print(f"Berne, {name}: summed ranked probability score {score:.4f}")


def districts(data: Path) -> None:
    for n in 300, 3000, 10_000, 30_000:  # the first only loads the compiled loops
        rng = np.random.default_rng(0)
        places, expected = rng.random((n, 2)), rng.gamma(3, 4, n)
        corners = spatial.Delaunay(places).simplices
        edges = np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])
        risk = np.exp(0.4 * waves(places, 0.1, rng) + 0.15 * rng.normal(size=n))
        table = {"id": np.arange(n), "expected": expected, "cases": rng.poisson(expected * risk)}
        began, formula = perf_counter(), "cases ~ offset(log(expected)) + bym2(id)"
        bmr.Model(formula, table, family="poisson", adjacency=edges).fit("laplace", **QUIET)
        print(f"{n:,} districts: {perf_counter() - began:.1f} s")


def gorillas(data: Path) -> None:
    nests, cells = (pd.read_csv(data / f"areas/gorilla_{n}") for n in ("nests.csv", "grid.csv.gz"))
    half = np.random.default_rng(0).permutation(len(nests)) % 2 == 0
    centres, train, test = (
        table[["x", "y"]].to_numpy() for table in (cells, nests[half], nests[~half])
    )
    right = "~ elevation + slopeangle + waterdist + vegetation"
    formulas = {"with a field": f"{right} + field(x, y)", "covariates alone": right}
    fits = {
        name: bmr.Model(formula, nests[half], family="points", cells=cells).fit(**QUIET)
        for name, formula in formulas.items()
    }
    maps = {name: fit.predict(cells)["mean"].values for name, fit in fits.items()}
    # The kernel's width is the one that predicts each nest from the others best.
    widths, squares = np.geomspace(30, 600, 25), spatial.distance.cdist(train, train) ** 2
    np.fill_diagonal(squares, np.inf)
    width = max(
        widths, key=lambda w: np.log(np.exp(-squares / w**2 / 2).sum(0) / w**2 + 1e-300).sum()
    )
    maps["kernel density"] = np.exp(
        -(spatial.distance.cdist(centres, train) ** 2) / width**2 / 2
    ).sum(1)
    held = spatial.KDTree(centres).query(test)[1]
    for name, intensity in maps.items():
        score = np.mean(np.log(intensity[held] / intensity.mean()))
        print(f"Gorillas, {name}: log density {score:.3f} above that of an even spread")
    step = np.diff(np.unique(centres[:, 0])).min()
    larger = cells[np.all(np.rint((centres - centres.min(axis=0)) / step) % 2 == 0, axis=1)]
    coarse = bmr.Model(formulas["with a field"], nests[half], family="points", cells=larger)
    for fit, grid in (fits["with a field"], cells), (coarse.fit(**QUIET), larger):
        total = fit.total(grid, draws=200, random_seed=0)["mean"].item()
        print(f"Gorillas: {total:.1f} nests expected in {len(grid):,} cells, and {half.sum()} seen")


def main() -> None:
    parts = kola, missouri, jura, unrelated, lodgepole, berne, gorillas, districts, five
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=", ".join(part.__name__ for part in parts))
    parser.add_argument("--data", type=Path, help="the folder that holds outcomes/ and areas/")
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if given.quick:
        formulas, table = responses(40, 2, 0.7, 0)
        print(crps(bmr.Model(formulas, table[:30]).fit("ml", **QUIET)["v0"], table[30:], "v0"))
    for part in () if given.quick else parts:
        if part.__name__ in given.parts or not given.parts:
            part(given.data)


if __name__ == "__main__":
    main()
