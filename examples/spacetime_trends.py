"""EOF trends at held-out stations, beside one common seasonal mean.

The path is a CSV file of Colorado's monthly maximum temperatures, from the R package fields, with
the columns station, longitude, latitude, elevation, date and tmax. Without one, data are simulated.
"""

import argparse

import numpy as np
import pandas as pd

import bayesmr as bmr


def simulated() -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, dates = np.random.default_rng(0), pd.date_range("1990", periods=60, freq="MS")
    sites = pd.DataFrame(rng.random((40, 3)), columns=["longitude", "latitude", "elevation"])
    season = np.outer(np.cos(np.pi * dates.month / 6), 8 + 6 * sites["latitude"])
    values = 20 - 9 * sites["elevation"].to_numpy() - season + rng.normal(size=season.shape)
    return pd.DataFrame(values, dates), sites


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--quick", action="store_true", help="the same as giving no path")
    if path := parser.parse_args().path:
        data = pd.read_csv(path, parse_dates=["date"])
        Y = data.pivot(index="date", columns="station", values="tmax")
        sites = data.groupby("station")[["longitude", "latitude", "elevation"]].first()
    else:
        Y, sites = simulated()
    X, height = sites[["longitude", "latitude"]], sites["elevation"]
    errors: dict[str, list[pd.DataFrame]] = {}
    for fold in range(5):
        held = np.arange(len(sites)) % 5 == fold
        train, test = Y.loc[:, ~held], Y.loc[:, held]
        trends = bmr.spacetime.eof(train)
        common = train.groupby(train.index.month).transform("mean").mean(axis=1).to_numpy()[:, None]
        both = {"covariates": height[~held], "new_covariates": height[held]}
        with_height = trends.predict(X[~held], X[held], **both)["mean"].values
        predictions = {
            "one common seasonal mean": common,
            "… moved to each station's kriged mean": common - common.mean() + with_height.mean(0),
            "EOF trends": trends.predict(X[~held], X[held])["mean"].values,
            "EOF trends, with elevation": with_height,
        }
        for name, values in predictions.items():
            errors.setdefault(name, []).append(test.to_numpy() - values)
    print(trends, "Root mean squared error at held-out stations", sep="\n")
    for name, parts in errors.items():
        print(f"  {name}: {np.sqrt(np.nanmean(np.hstack(parts) ** 2)):.2f}")


if __name__ == "__main__":
    main()
