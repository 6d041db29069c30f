"""Simulation-based calibration of the three distributions and of `bmr.Field` under `bmr.sample`.

Parameters are drawn from the prior and data from a dense covariance. If the posterior is right, the
truth's rank among its draws is uniform. A log-density with the wrong weights must fail. Last comes
a posterior that defeats the fitted proposal.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
from matplotlib.figure import Figure
from scipy import special, stats
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.geometry.points import extent

X = np.random.default_rng(0).random((30, 2))
WEIGHTS = np.linspace(1, 3, len(X))
DESIGN, BETA_SD, MEAN, REPLICATES = X[:, :1], 2.0, 5.0, 3
LATTICE, TAPER = bmr.Lattice(X, 3, 2, buffer=1), bmr.Taper(X, 15)
WAVELET = bmr.Wavelet(X, shape=8, coarse=2, coupled_levels=1)
ROOT = WAVELET.approximate(lambda distance: np.exp(-distance / 0.3))
OWN = {"lattice": ("kappa", 1.0), "wavelet": ("threshold", 0.1), "taper": ("ls", 0.2)}
SPREAD, RANKS, BINS, LEAST_P = 0.5, 40, 10, 0.001


def covariance(model: str, sigma: float, own: float) -> np.ndarray:
    if model == "lattice":
        return LATTICE.covariance(X, sigma=sigma, kappa=own, nu=0.5)
    if model == "wavelet":
        return WAVELET.covariance(X, root=ROOT, sigma=sigma, threshold=own)
    return sigma**2 * bmr.matern(cdist(X, X), ls=own, nu=1.5) * TAPER.matrix(X).toarray()


def ranks_among_draws(truth: dict[str, float], rng: np.random.Generator) -> dict[str, int]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmr.ConvergenceWarning)  # ranks need few draws
        idata = bmr.sample(4 * RANKS, chains=1, random_seed=rng, cores=1, progressbar=False)
    return {
        n: int(np.sum(idata["posterior"][n].values.ravel()[4::4] < v)) for n, v in truth.items()
    }


def levels(points: np.ndarray, kappa: float, nu: float) -> np.ndarray:
    """The stationary default field's correlation, from its definition. It has 8 levels here."""
    octaves, size = np.arange(8), extent(X)[1]
    variances = 100 * 0.25**octaves
    shares = special.softmax(nu * np.log(variances) - kappa**2 * variances / 2)
    return (
        np.exp(-(np.multiply.outer(cdist(points, points) / size, 2.0**octaves) ** 2) / 2) @ shares
    )


def ranks_of_a_sum(seed: int) -> dict[str, int]:
    """Two fields, one with a multiplier, about a curve. The second is also drawn at a new place."""
    rng, medians = np.random.default_rng(seed), {"level": 1.0, "slope": 0.7, "decay": 0.3}
    truth = {name: rng.lognormal(np.log(median), SPREAD) for name, median in medians.items()}
    places, dose = np.vstack([X, [[0.5, 0.5]]]), 2 * WEIGHTS - 4
    level, slope = (
        truth[name] * rng.multivariate_normal(np.zeros(len(places)), levels(places, kappa, 1.0))
        for name, kappa in (("level", 1.0), ("slope", 0.5))
    )
    y = rng.normal(MEAN * np.exp(-X[:, 0] / truth["decay"]) + level[:-1] + slope[:-1] * dose, 0.3)
    with pm.Model():
        given = {name: pm.LogNormal(name, np.log(m), SPREAD) for name, m in medians.items()}
        first = bmr.Field("first", X, stationary=True, sigma=given["level"], kappa=1.0, nu=1.0)
        second = bmr.Field("second", X, stationary=True, sigma=given["slope"], kappa=0.5, nu=1.0)
        curve = MEAN * pm.math.exp(-X[:, 0] / given["decay"])
        (first + second * dose).marginal_likelihood("y", y, mu=curve, noise=0.3)
        second.conditional("new slope", places[-1:])
        return ranks_among_draws(truth | {"new slope": slope[-1]}, rng)


def ranks(model: str, wrong: bool, seed: int) -> dict[str, int]:
    if model == "two fields":
        return ranks_of_a_sum(seed)
    rng, medians = np.random.default_rng(seed), dict([("sigma", 2.0), OWN[model], ("noise", 0.7)])
    truth = {name: rng.lognormal(np.log(median), SPREAD) for name, median in medians.items()}
    sigma, own, noise = truth.values()
    truth["y_beta"] = rng.normal(0, BETA_SD)
    whole = covariance(model, sigma, own) + np.diag(noise**2 / WEIGHTS)
    y = rng.multivariate_normal(MEAN + truth["y_beta"] * DESIGN[:, 0], whole, REPLICATES)
    y[:, 0] = np.nan
    distribution = {
        "lattice": partial(bmr.LatticeNormal, "y", LATTICE, X, nu=0.5),
        "wavelet": partial(bmr.WaveletNormal, "y", WAVELET, X, root=ROOT),
        "taper": partial(bmr.TaperedNormal, "y", TAPER, X, nu=1.5),
    }[model]
    with pm.Model():
        params = {name: pm.LogNormal(name, np.log(m), SPREAD) for name, m in medians.items()}
        weights = np.sqrt(WEIGHTS) if wrong else WEIGHTS
        distribution(mu=MEAN, weights=weights, design=DESIGN, beta_sd=BETA_SD, observed=y, **params)
        return ranks_among_draws(truth, rng)


def defeated(draws: int) -> str:
    """A thin shell, which no few ellipses can follow."""
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", bmr.ConvergenceWarning)
        x = pm.Normal("x", 0.3, 1, shape=3)
        pm.Normal("radius", pm.math.sqrt((x**2).sum()), 0.01, observed=2.0)
        idata = bmr.sample(draws, chains=2, random_seed=0, cores=1, progressbar=False)
    return "sampled by {sampler}, because {sampler_note}".format(**idata["posterior"].attrs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", default="calibration.png")
    arguments = parser.parse_args()
    count = 1 if arguments.quick else arguments.replicates
    figure = Figure((9, 8.5), layout="constrained")
    runs = [("taper", True), ("two fields", False)]
    runs += [(model, False) for model in OWN] * (not arguments.quick)
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for (model, wrong), row in zip(runs[::-1], figure.subplots(5, 4), strict=False):
            title = f"{model}, wrong weights" if wrong else model
            found = list(
                (map if arguments.quick else pool.map)(partial(ranks, model, wrong), range(count))
            )
            pvalues = {}
            for name, ax in zip(found[0], row, strict=True):
                counts = np.bincount([r[name] * BINS // RANKS for r in found], minlength=BINS)
                pvalues[name] = stats.chisquare(counts).pvalue
                ax.axhspan(*stats.binom.interval(0.99, count, 1 / BINS), color="#b9d3e6")
                ax.stairs(counts, np.linspace(0, RANKS, BINS + 1), color="#1f5c8b", linewidth=1.5)
                ax.set(xlabel=f"rank of {name}", xticks=[], ylim=(0, None))
            row[0].set_ylabel(title)
            verdict = "passes" if min(pvalues.values()) > LEAST_P else "FAILS"
            print(
                f"{title} {verdict}:", *(f"{n} p = {p:.3f}" for n, p in pvalues.items()), flush=True
            )
    figure.savefig(arguments.out, dpi=100)
    if not arguments.quick:
        print("A thin shell is", defeated(200))


if __name__ == "__main__":
    main()
