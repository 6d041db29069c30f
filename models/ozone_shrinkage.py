"""Daily ozone: a fully Bayesian wavelet covariance, with no pilot estimate.

The entries of the root that a Matérn family needs are random, with a prior that shrinks them to
the root of a stationary exponential. The data decide how far they move.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayesmr as bmr


def build_model(X: np.ndarray, anomalies: np.ndarray, shape: int = 24) -> pm.Model:
    """``anomalies`` is (days, stations), on a grid of ``shape`` × ``shape`` nodes."""
    wavelet = bmr.Wavelet(X, shape=shape, coarse=3, coupled_levels=2)
    stationary = bmr.fit(
        wavelet, X, anomalies, trend="none", method="em", iterations=0, decimation=0
    )
    root = stationary.params["root"].multiply(wavelet.universal_mask(0.97)).tocsr()
    root.sort_indices()
    rows, columns = root.tocoo().coords
    coupled = np.flatnonzero(rows < wavelet.n_coupled)
    # An entry moves in proportion to the diagonal, which falls steeply from level to level.
    diagonal = root.diagonal()
    size = np.minimum(diagonal[rows], diagonal[columns])[coupled]
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 0.3)
        moves = spread * size * pm.Normal("steps", shape=coupled.size)
        bmr.WaveletNormal(
            "ozone",
            wavelet,
            X,
            root=root,
            entries=pt.as_tensor(root.data)[coupled].inc(moves),
            sigma=pm.LogNormal("sigma", 0, 0.5),
            noise=pm.Exponential("noise", 1 / 5),
            observed=anomalies,
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick = parser.parse_args().quick
    data = bmr.datasets.ozone()
    y = data.pivot(index="date", columns="station", values="ozone")
    X = data.groupby("station")[["longitude", "latitude"]].first().to_numpy()
    anomalies = (y - y.mean()).to_numpy()  # NaN marks the gaps, which are marginalised
    model = build_model(X[::6], anomalies[:4, ::6], 12) if quick else build_model(X, anomalies)
    steps = 5 if quick else 300
    idata = pm.sample(
        steps, tune=steps, chains=2, cores=1 if quick else 2, model=model, random_seed=0
    )
    print(az.summary(idata, var_names=["spread", "sigma", "noise"]))


if __name__ == "__main__":
    main()
