"""Fits of over 2,000 rows, which 68b1da9 put on splines or on knots.

Under that release, `python tests/released/large.py FOLDER` saved them with their predictions.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmr as bmr

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.random((2140, 2)).round(4), columns=["x", "y"])
ROWS["t"] = RNG.integers(0, 4, len(ROWS))
WAVES = RNG.normal(size=(3, 300)) * [[9], [4], [0.5]] / np.sqrt(RNG.chisquare(2, 300))
FIELD = np.cos(ROWS.to_numpy() @ WAVES + 7 * RNG.random(300)).sum(axis=1) / 12
ROWS["v"] = (FIELD + 0.2 * RNG.normal(size=len(ROWS))).round(3)
TABLE, NEW = ROWS[:2100], ROWS[2100:]
FORMULAS = {"large": "v ~ field(x, y)", "large-in-time": "v ~ field(x, y, time=t, stationary=True)"}


def results(fit):
    found = fit.predict(NEW, posterior_draws=2)
    return {
        "mean": found["mean"].values.tolist(),
        "sd": found["sd"].values.tolist(),
        "params": {name: np.ravel(value).tolist() for name, value in fit.params.items()},
        "summary": fit.summary()["estimate"].to_dict(),
    }


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, formula in FORMULAS.items():
        fit = bmr.Model(formula, TABLE, transform=None).fit("ml", random_seed=0)
        expected[name] = results(bmr.load(fit.save(folder / f"{name}.nc")))
    (folder / "large.json").write_text(json.dumps(expected) + "\n")
