"""Ozone: held-out log-density of the wavelet fits, beside a stationary exponential with a nugget.

Every third day is held out, and each station is centred on its mean over the other days. Last
comes the leave-one-station-out comparison of Matsuo, Nychka and Paul (2011). --deformation adds
the Sampson–Guttorp model, for the first choice of days alone: it takes some minutes.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import bayesmr as bmr


def stationary_log_density(start: dict[str, float], X: np.ndarray, y: np.ndarray) -> float:
    covariance = start["sigma"] ** 2 * bmr.matern(cdist(X, X), ls=start["ls"])
    covariance += start["noise"] ** 2 * np.eye(len(X))
    days = zip(y, ~np.isnan(y), strict=True)
    return sum(stats.multivariate_normal.logpdf(v[k], cov=covariance[k][:, k]) for v, k in days)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--deformation", action="store_true", help="and stop after the first table")
    arguments = parser.parse_args()
    quick = arguments.quick
    data, stations = bmr.datasets.ozone(), slice(None, None, 10 if quick else 1)
    y = data.pivot(index="date", columns="station", values="ozone").to_numpy()[:, stations]
    X = data.groupby("station")[["longitude", "latitude"]].first().to_numpy()[stations]
    wavelet = bmr.Wavelet(X)

    def fit(y: np.ndarray, **options: object) -> bmr.Fit:
        draws = 25 if quick else 250
        return bmr.fit(wavelet, X, y, trend="none", draws=draws, random_seed=0, **options)

    rows = {}
    for first in range(1 if quick or arguments.deformation else 3):
        held = np.arange(len(y)) % 3 == first
        centred = y - np.nanmean(y[~held], axis=0)
        train, test = centred[~held], centred[held]
        em, bayes = fit(train, method="em"), fit(train)
        totals = {
            "stationary": stationary_log_density(em.details["start"], X, test),
            "EM": em.log_density(test).sum(),
            "Bayesian": bayes.log_density(test).sum(),
        }
        if arguments.deformation:
            deformed = bmr.spacetime.deformation(X, train, draws=400, tune=150, random_seed=0)
            totals["deformation"] = deformed.log_density(test).sum()
            print(deformed, flush=True)
            deformed.plot().figure.savefig("d-plane.png")
        rows[f"days {first + 1}, {first + 4}, …"] = pd.Series(totals) / np.sum(~np.isnan(test))
    print("Held-out log-density per value", pd.DataFrame(rows).T.round(3), sep="\n")
    if arguments.deformation:
        return

    print("Leave-one-station-out RMSE of the covariances, by iteration (0 is the start)")
    for iterations in range(2 if quick else 4):
        refitted = fit(y - np.nanmean(y, axis=0), method="em", iterations=iterations)
        errors = refitted.leave_station_out(2 if quick else 20)
        print(f"  {iterations}: {np.sqrt((errors**2).mean()):.1f}")


if __name__ == "__main__":
    main()
