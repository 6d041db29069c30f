"""The two rainfall fits of Nychka et al. (2015), section 5, beside the published estimates."""

import argparse

import numpy as np
import pandas as pd
from matplotlib import pyplot

import bayesmr as bmr

PUBLISHED = {
    "Matérn-like": {"noise": 0.1402, "kappa": 0.96, "nu": 0.49, "edf": 489.4},
    "free weights": {"noise": 0.1353, "kappa": 0.7071, "alpha": [0.91, 0.0, 0.09], "edf": 550.6},
}


def row(values: dict) -> dict[str, str]:
    return {
        name: np.array2string(np.round(value, 4), suppress_small=True)
        for name, value in values.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--out", default="lattice_rainfall.png")
    arguments = parser.parse_args()
    data = bmr.datasets.rainfall()[:: 10 if arguments.quick else 1]
    X, y = data[["x", "y"]], np.log(data["precip"])

    def fit(per_level: tuple[str, ...] = (), **fixed: object) -> bmr.Fit:
        lattice = bmr.Lattice(X, 4 if arguments.quick else 16, 3, per_level=per_level)
        return bmr.fit(lattice, X, y, covariates=data["elevation"], method="ml", fixed=fixed)

    fits = {
        "Matérn-like": fit(),
        "Matérn-like at the published nu": fit(nu=0.49),
        "Matérn-like at the published nu and kappa": fit(nu=0.49, kappa=0.96),
        "free weights": fit(("alpha",)),
    }
    rows = {name: row({**f.params, "edf": f.edf, "loglik": f.loglik}) for name, f in fits.items()}
    rows |= {f"{name}, published": row(values) for name, values in PUBLISHED.items()}
    print(pd.DataFrame(rows).T.fillna("").sort_index().to_string())

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for ax, name in zip(axes, PUBLISHED, strict=True):
        bmr.plots.correlation(fits[name], ax=ax).set_title(name)
    figure.savefig(arguments.out, dpi=120)


if __name__ == "__main__":
    main()
