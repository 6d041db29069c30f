"""Fits that 68b1da9 saved, of formulas that a new fit may read in another way.

Loading parses the formula again, and must give it the meaning that it had. Run against a release,
`python -m tests.released.meanings FOLDER` writes the fits and their results, which never change.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import bayesmr as bmr
from tests.released.formulas import ERRORS, ETA, NEW, QUIET, TABLE, VALUES

PLAIN = "field(x, y, stationary=True)"
NORMAL = TABLE.assign(v=ETA + TABLE["flag"] + 0.2 * TABLE["n"] * TABLE["z"] ** 2 + 0.3 * ERRORS)
SKEWED = TABLE.assign(v=np.exp(ETA + 0.3 * ERRORS))

# The right of the formula, the table, and the options of `Model`.
KINDS = {
    "boolean": (f"flag * a + {PLAIN}", NORMAL, {}),
    "boolean-by": (f"s(z, by=flag, k=5) + {PLAIN} + field(x, y, by=flag)", NORMAL, {}),
    "boolean-no-intercept": ("0 + flag + a + (0 + flag | crew)", NORMAL, {}),
    "smooth-by-number": (f"s(z, by=n, k=6) + {PLAIN}", NORMAL, {}),
    "field-by-number": (f"n + {PLAIN} + field(x, y, by=n, stationary=True)", NORMAL, {}),
    "field-by-number-alone": ("a + field(x, y, by=n, stationary=True)", NORMAL, {}),
    "field-by-class": ("soil + field(x, y, by=soil, stationary=True)", NORMAL, {}),
    "group-slope": ("n + (1 | crew) + (0 + n | crew)", NORMAL, {}),
    "transform-with-weights": (f"a + {PLAIN}", SKEWED, {"weights": 50.0 * TABLE["n"]}),
    "transform-below-zero": (f"a + {PLAIN}", SKEWED.assign(v=SKEWED["v"] - 0.25), {}),
    "gamma": (f"a + {PLAIN}", TABLE.assign(v=VALUES["gamma"]), {"family": "gamma"}),
}


def results(fit):
    """The terms' own shares show their meaning, on the model's scale."""
    found = {f"predict {name}": values for name, values in fit.predict(NEW).items()}
    shares = fit.contributions(NEW)["mean"]
    found |= {f"term {name}": shares.sel(term=name) for name in shares["term"].values}
    found |= {f"summary {name}": row["estimate"] for name, row in fit.summary().iterrows()}
    found["density"] = fit.log_density(fit.data.y)
    if fit.data.structure is not None:
        found["covariance"] = fit.covariance(NEW[["x", "y"]])
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir()
    expected = {}
    for name, (right, table, options) in KINDS.items():
        fit = bmr.Model(f"v ~ {right}", table, **options).fit("reml", **QUIET)
        fit.save(folder / f"{name}.nc")
        expected[name] = results(fit)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
