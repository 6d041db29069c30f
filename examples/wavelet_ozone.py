"""Repeated fields: the wavelet's fits and the deformation, beside a stationary exponential.

"simulated" is the same as "stations", for fields whose range or spread truly varies.
"days" holds out every third day, and gives the gain in log-density per value. "stations" holds out
a quarter of the stations, and gives the CRPS over the stationary model's. "iterations" is the
leave-one-station-out comparison of Matsuo, Nychka and Paul (2011). The data are the bundled ozone,
or with --colorado the monthly maximum temperatures of the R package fields, as anomalies.
"""

import argparse
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import bayesmr as bmr

Array, Given = np.ndarray, argparse.Namespace


def load(given: Given) -> tuple[Array, Array]:
    if given.colorado is None:
        data, time, value = bmr.datasets.ozone(), "date", "ozone"
    else:
        data, time, value = pd.read_csv(given.colorado), "date", "tmax"
        data[value] -= data.groupby(["station", data["date"].str[5:7]])[value].transform("mean")
    y = data.pivot(index=time, columns="station", values=value).to_numpy()
    X = data.groupby("station")[["longitude", "latitude"]].first().to_numpy()
    stations = slice(None, None, 8 if given.quick else 1)
    return X[stations], y[:, stations]


def fits(X: Array, y: Array, given: Given, everywhere: Array) -> dict[str, bmr.Fit]:
    wavelet = bmr.Wavelet(everywhere)
    options = {"trend": "none", "draws": given.draws, "random_seed": 0, "progressbar": False}
    method = "ml" if given.quick else given.method
    return {
        "EM": bmr.fit(wavelet, X, y, method="em", **options),
        "posterior": bmr.fit(wavelet, X, y, method=method, **options),
        "… by location": bmr.fit(wavelet, X, y, method=method, noise="by_location", **options),
    }


def deformed(X: Array, y: Array, given: Given) -> bmr.Fit:
    began = perf_counter()
    found = bmr.spacetime.deformation(
        X, y, draws=given.deformation, tune=60, random_seed=0, progressbar=False
    )
    r_hat, seconds = found.fit.summary()["r_hat"].max(), perf_counter() - began
    print(
        f"Deformation: {seconds:.0f} s, R-hat at most {r_hat:.4f}, folds {found.fold_probability}"
    )
    found.plot().figure.savefig("d-plane.png")
    return found.fit


def stationary(em: bmr.Fit, X: Array) -> Array:
    """EM's start is the exponential with a nugget, by maximum likelihood."""
    start = em.details["start"]
    field = start["sigma"] ** 2 * bmr.matern(cdist(X, X), ls=start["ls"])
    return field + start["noise"] ** 2 * np.eye(len(X))


def log_density(covariance: Array, y: Array) -> float:
    days = zip(y, ~np.isnan(y), strict=True)
    return sum(stats.multivariate_normal.logpdf(v[k], cov=covariance[k][:, k]) for v, k in days)


def blend(covariance: Array, y: Array) -> Array:
    """With 0.3 of the sample covariance, its gaps filled by one E step. It has no new sites."""
    total = np.zeros(covariance.shape)
    for values, k in zip(y, ~np.isnan(y), strict=True):
        gain = np.linalg.solve(covariance[k][:, k], covariance[k]).T
        total += np.outer(*[gain @ values[k]] * 2) + covariance - gain @ covariance[k]
    return 0.7 * covariance + 0.3 * total / len(y)


def days(X: Array, y: Array, given: Given) -> None:
    rows = {}
    for first in range(given.splits):
        held = np.arange(len(y)) % 3 == first
        centred = y - np.nanmean(y[~held], axis=0)
        train, test = centred[~held], centred[held]
        found = fits(X, train, given, X)
        if given.deformation and not first:
            found["deformation"] = deformed(X, train, given)
        totals = {name: fit.log_density(test).sum() for name, fit in found.items()}
        plain, count = stationary(found["EM"], X), np.sum(~np.isnan(test))
        totals["sample blend"], base = (
            log_density(blend(plain, train), test),
            log_density(plain, test),
        )
        rows[f"{first + 1}, {first + 4}, …"] = {"stationary itself": base / count} | {
            name: (total - base) / count for name, total in totals.items()
        }
    print("Gain in held-out log-density per value", pd.DataFrame(rows).T.round(4), sep="\n")


def stations(X: Array, y: Array, given: Given) -> None:
    y, held = y - np.nanmean(y, axis=0), np.arange(len(X)) % 4 == 0
    found = fits(X[~held], y[:, ~held], given, X)
    if given.deformation:
        found["deformation"] = deformed(X[~held], y[:, ~held], given)
    scores, plain, moments = {}, stationary(found["EM"], X), []
    for values in y:
        k = ~np.isnan(values) & ~held
        gain = np.linalg.solve(plain[k][:, k], plain[k][:, held])
        variance = plain.diagonal()[held] - np.sum(gain * plain[k][:, held], axis=0)
        moments.append([values[k] @ gain, np.sqrt(variance)])
    scores["stationary"] = bmr.score(y[:, held], *np.swapaxes(moments, 0, 1))
    for name, fit in found.items():
        predicted = fit.predict(X[held], posterior_draws=25)
        scores[name] = bmr.score(y[:, held], predicted["mean"].values, predicted["sd_obs"].values)
    table = pd.DataFrame(scores).T[["rmse", "crps", "coverage"]]
    print(table.assign(ratio=table["crps"] / table["crps"].iloc[0]).round(4))


def simulated(X: Array, y: Array, given: Given) -> None:
    """Across a square, the range grows twelvefold, or the standard deviation fivefold."""
    rng, n = np.random.default_rng(1), 20 if given.quick else 160
    lengths, sd = np.power([[12], [5]], (X := rng.random((n, 2)))[:, 0])
    lengths, squares = 0.04 * lengths, 0.04**2 * np.add.outer(lengths**2, lengths**2) / 2
    varying = bmr.matern(cdist(X, X) / np.sqrt(squares), ls=1, nu=1.5)
    truths = {
        "range": np.outer(lengths, lengths) / squares * varying,
        "spread": np.outer(sd, sd) / 5 * np.exp(-cdist(X, X) / 0.3),
    }
    for name, covariance in truths.items():
        print(f"A varying {name}")
        root = np.linalg.cholesky(covariance + 0.15**2 * np.eye(n))
        stations(X, rng.normal(size=(100, n)) @ root.T, given)


def iterations(X: Array, y: Array, given: Given) -> None:
    print("Leave-one-station-out RMSE of the covariances, by iteration (0 is the start)")
    anomalies, options = y - np.nanmean(y, axis=0), {"trend": "none", "method": "em"}
    for count in range(2 if given.quick else 4):
        fit = bmr.fit(bmr.Wavelet(X), X, anomalies, iterations=count, **options)
        errors = fit.leave_station_out(2 if given.quick else 20)
        print(f"  {count}: {np.sqrt((errors**2).mean()):.1f}")


def main() -> None:
    parts = {part.__name__: part for part in (days, stations, simulated, iterations)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument(
        "--deformation", type=int, metavar="DRAWS", help="add it, for the first split"
    )
    parser.add_argument("--colorado", type=Path, help="a table of station, date, place and tmax")
    parser.add_argument("--method", default="bayes", help="for the posterior: bayes or laplace")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--splits", type=int, default=3, choices=(1, 2, 3))
    given = parser.parse_args()
    given.splits = 1 if given.quick else given.splits
    warnings.filterwarnings("ignore", ".* have no values")
    for name in given.parts or parts:
        parts[name](*load(given), given)


if __name__ == "__main__":
    main()
