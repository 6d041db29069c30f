"""Do totals come out right, with default settings, on simulated surveys of ordinary kinds?"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from surveys import KINDS, OUTCOMES, Kind, crossed, draw

import bayesmr as bmr
from bayesmr.report.verdict import verdicts

QUIET = {"random_seed": 0, "progressbar": False, "cores": 1}
FAR_OFF = 3.0


def judge(kind: Kind, seed: int) -> dict[str, Any]:
    """One survey's total over the truth, whether its interval covers, and what was said."""
    survey, began = draw(kind, seed), process_time()
    found: dict[str, Any] = {"kind": str(kind), "seed": seed}
    without = {"without": survey.without} if survey.without else {}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        try:
            fit = bmr.Model(survey.formula, survey.table, **survey.options).fit(**QUIET)
            by_fit, found["seconds"] = len(said), process_time() - began
            own = fit["value"] if isinstance(survey.formula, list) else fit
            total = own.total(survey.grid, random_seed=0, **without).iloc[0] / survey.truth
        except (ValueError, TypeError) as error:
            return found | {"ratio": np.nan, "error": str(error)}
    answers = {verdict.topic: verdict.good for verdict in verdicts(fit)}
    ours = [issubclass(each.category, UserWarning) for each in said]
    return found | {
        "ratio": total["mean"],
        "lower": total["lower"],
        "upper": total["upper"],
        "fit warns": any(ours[:by_fit]),
        "total warns": any(ours[by_fit:]),
        "does not add up": answers.get("adds_up") is False,
        "said": " | ".join(str(each.message) for each in said),
    }


def summary(results: pd.DataFrame) -> pd.DataFrame:
    """A survey that gave an error counts as far off, and as not covered."""
    near = results["ratio"].between(1 / FAR_OFF, FAR_OFF)
    flags = results[["fit warns", "total warns", "does not add up"]].eq(True)
    shares = flags.assign(
        **{
            "far off": ~near,
            "far off in silence": ~near & ~flags["total warns"] & ~flags["fit warns"],
            "covered": (results["lower"] <= 1) & (results["upper"] >= 1),
        }
    )
    both = pd.concat([results["kind"], results["kind"].map(lambda _: "all")])
    table = pd.concat([shares] * 2).groupby(both.to_numpy(), sort=False).mean()
    ratios = pd.concat([results["ratio"]] * 2).groupby(both.to_numpy(), sort=False)
    return table.assign(least=ratios.min(), median=ratios.median(), most=ratios.max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="how many of each kind")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--only", default="", help="the kinds whose names hold these words")
    parser.add_argument("--crossed", action="store_true", help="one random kind for each seed")
    parser.add_argument(
        "--outcomes", action="store_true", help="limits, classes, patterns and so on"
    )
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, help="a CSV file, for each survey's result")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.seeds)
    jobs = [(kind, seed) for seed in seeds for kind in (OUTCOMES if given.outcomes else KINDS)]
    if given.crossed:
        jobs = [(crossed(seed), seed) for seed in seeds]
    jobs = [job for job in jobs if given.only in str(job[0])]
    if given.quick:
        rows = [judge(*jobs[0])]
    else:
        with ProcessPoolExecutor(given.processes) as pool:
            rows = list(pool.map(judge, *zip(*jobs, strict=True)))
    results = pd.DataFrame(rows)
    if given.out:
        results.to_csv(given.out, index=False)
    if given.crossed:
        results["kind"] = results["kind"].str.partition(":")[0]
    print(summary(results).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
