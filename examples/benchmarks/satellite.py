"""The satellite competition of Heaton et al. (2019), beside GPBoost on the same threads.

PATH is a CSV file of its MODIS land temperatures, with the columns longitude, latitude, train and
truth. The last line is JSON, with our scores where train is empty and truth is not.
"""

import argparse
import json
import resource
import warnings
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pandas as pd
from defaults import QUIET, timed
from peers import vecchia

import bayesmr as bmr

Table, PLACE = pd.DataFrame, ["longitude", "latitude"]


def read(path: str | None) -> Table:
    if path is not None:
        return pd.read_csv(path)
    table = Table(np.indices((16, 12)).reshape(2, -1).T / 10, columns=PLACE)
    table["truth"] = 40 + bmr.spectral.Matern(2, 5).simulate((16, 12), random_seed=0).ravel()
    return table.assign(train=table["truth"].where(table.index % 7 > 0))


def with_clouds_turned(table: Table) -> Table:
    """The training pixels alone, with gaps in the shape of the clouds, turned by half a circle."""
    table = table.sort_values(PLACE)
    cloudy = table["train"].isna().to_numpy()[::-1]
    return table.assign(truth=table["train"], train=table["train"].mask(cloudy))


def stretched(fit: bmr.Fit, table: Table) -> np.ndarray:
    """Coordinates in which the fitted field is isotropic."""
    angle, ratio = np.radians(fit.params["angle"]), fit.params["ratio"]
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    X = fit.structure.projection.forward(table[PLACE])
    return X @ turn / [ratio, 1] / 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--quick", action="store_true", help="a few simulated values instead")
    parser.add_argument("--gaps", action="store_true", help="score gaps in the training pixels")
    parser.add_argument("--formula", default="train ~ field(longitude, latitude)")
    parser.add_argument("--alone", action="store_true", help="leave GPBoost out")
    parser.add_argument("--threads", type=int, default=2, help="for each of the two")
    parser.add_argument("--brief", action="store_true", help="only our default and GPBoost's")
    given, rows, fits = parser.parse_args(), {}, []
    if not (given.path or given.quick):
        parser.error("give PATH")
    warnings.simplefilter("ignore", bmr.ExtrapolationWarning)
    table = with_clouds_turned(read(given.path)) if given.gaps else read(given.path)
    train, test = table.dropna(subset="train"), table[table["train"].isna()].dropna(subset="truth")

    def record(name: str, task: Callable[[], tuple]) -> None:
        seconds, found = timed(task)
        rows[name] = {**bmr.score(test["truth"], *found), "seconds": seconds}
        print(name, rows[name], flush=True)

    def ours(**options: object) -> tuple:
        fits.append(bmr.Model(given.formula, train).fit(cores=given.threads, **options, **QUIET))
        found = fits[-1].predict(test)
        return found["mean"], found["sd_obs"]

    def theirs(place: Callable[[Table], np.ndarray]) -> tuple:
        return vecchia(place(train), train["train"].to_numpy(), place(test), threads=given.threads)

    record("bayesmr", ours)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(fits[0], f"Peak memory {peak:.2f} GB", sep="\n", flush=True)
    if not (given.alone or given.brief):
        free = fits[0].additive.free
        record(
            "… at the posterior mean",
            lambda: ours(fixed={p.name: fits[0].params[p.name] for p in free}),
        )
    if not given.alone and find_spec("gpboost"):
        record("GPBoost", lambda: theirs(lambda t: t[PLACE].to_numpy()))
    if not (given.alone or given.brief) and find_spec("gpboost"):
        record("… stretched by our anisotropy", lambda: theirs(lambda t: stretched(fits[0], t)))
    print(Table(rows).T.round(3).to_string())
    print(json.dumps(rows["bayesmr"]))


if __name__ == "__main__":
    main()
