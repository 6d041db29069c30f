"""Daily ozone: a posterior for the threshold on a wavelet root.

The root comes from half of the days, and the likelihood uses the other half. A root scored on its
own days would keep every entry.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm

import bayesmr as bmr


def build_model(X: np.ndarray, anomalies: np.ndarray, softness: float = 0.25) -> pm.Model:
    """``anomalies`` is (days, stations). With ``softness=0`` the threshold is hard."""
    wavelet = bmr.Wavelet(X)
    pilot_days = np.arange(len(anomalies)) // 7 % 2 == 0  # whole weeks, as days are correlated
    pilot = bmr.fit(wavelet, X, anomalies[pilot_days], trend="none", method="em", decimation=0.5)
    root = pilot.params["root"]
    with pm.Model() as model:
        bmr.WaveletNormal(
            "ozone",
            wavelet,
            X,
            root=root,
            threshold=pm.LogNormal("threshold", np.log(np.quantile(abs(root.data), 0.8)), 1.5),
            softness=softness,
            sigma=pm.LogNormal("sigma", 0, 0.5),
            noise=pm.Exponential("noise", 1 / 5),
            observed=anomalies[~pilot_days],
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick = parser.parse_args().quick
    data = bmr.datasets.ozone()
    y = data.pivot(index="date", columns="station", values="ozone")
    X = data.groupby("station")[["longitude", "latitude"]].first().to_numpy()
    stations = slice(None, None, 8 if quick else 1)
    with build_model(X[stations], (y - y.mean()).to_numpy()[:, stations]):
        print(az.summary(bmr.sample(30 if quick else 500, random_seed=0)))


if __name__ == "__main__":
    main()
