"""Anisotropic and nonstationary lattices, on dense Matérn fields that they did not simulate."""

import argparse

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import bayesmr as bmr

NOISE = 0.1


def simulate(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noisy = covariance + NOISE**2 * np.eye(len(covariance))
    return np.linalg.cholesky(noisy) @ rng.normal(size=len(noisy))


def varying_range(X: np.ndarray, ls: np.ndarray) -> np.ndarray:
    """The nonstationary Matérn of Paciorek and Schervish (2006)."""
    mean_square = (ls[:, None] ** 2 + ls**2) / 2
    return np.outer(ls, ls) / mean_square * bmr.matern(cdist(X, X) / np.sqrt(mean_square), nu=1.0)


def crps(fit: bmr.Fit, X: np.ndarray, y: np.ndarray) -> float:
    new = fit.predict(X)
    z = (y - new["mean"].values) / new["sd_obs"].values
    terms = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    return float(np.mean(new["sd_obs"].values * terms))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    n, nodes, levels, repeats = (60, 3, 1, 1) if parser.parse_args().quick else (1200, 10, 3, 3)
    rng, box = np.random.default_rng(0), [[0, 0], [1, 1]]
    options = {"trend": "constant", "method": "ml", "progressbar": False}

    print("A Matérn with ν = 1 and the ratio 2, turned by 30°")
    turn = np.radians(30)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * [
        2**-0.5,
        2**0.5,
    ]
    lattice = bmr.Lattice(box, nodes, levels, anisotropic=True)
    for _ in range(repeats):
        X = rng.random((n, 2))
        y = simulate(bmr.matern(cdist(X @ axes, X @ axes), ls=0.25, nu=1.0), rng)
        fit = bmr.fit(lattice, X, y, **options)
        table, sd = fit.summary(), np.sqrt(np.diag(fit.covariance(X[:300]))) / fit.params["sigma"]
        found = (
            f"{row} {table['estimate'][row]:.2f} ± {table['sd'][row]:.2f}"
            for row in ("ratio", "angle")
        )
        print(f"  {', '.join(found)}; the sd is within {np.abs(sd - 1).max():.2%} of sigma")

    print("Held-out CRPS: stationary fit, nonstationary fit")
    lattice = bmr.Lattice(box, nodes, levels, buffer=3)
    for name, change in ("range changing fourfold", 4.0), ("stationary", 1.0):
        scores = []
        for _ in range(repeats):
            X = rng.random((2 * n, 2))
            y = simulate(varying_range(X, 0.25 * change ** (X[:, 0] - 0.5)), rng)
            fits = (
                bmr.fit(lattice, X[:n], y[:n], nonstationary=v, **options) for v in (False, True)
            )
            scores.append([crps(fit, X[n:], y[n:]) for fit in fits])
        print(f"  {name}: {np.round(scores, 4).tolist()}, mean {np.mean(scores, axis=0).round(4)}")


if __name__ == "__main__":
    main()
