"""The rainfall posterior: effective draws a second, and held-out scores, beside three peers.

A fifth of the stations is held out. NUTS on `pm.gp.Marginal` is too slow for a full run, so it gets
short ones from its mode, with the curvature there as its metric: the diagonal, which is what PyMC
adapts by default, or the whole. Each draw is credited as an effective one, and tuning is free.
"""

import argparse
import warnings
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from peers import vecchia
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from scipy import linalg
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.common.optimize import curvature, maximize
from bayesmr.pymc.target import Target

Split = tuple[np.ndarray, np.ndarray, np.ndarray]  # locations, elevation in km, and log rainfall


def regressors(X: np.ndarray, height: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X, height])


def ours(train: Split, test: Split, draws: int, *resolution: int) -> tuple:
    lattice = bmr.Lattice(np.vstack([train[0], test[0]]), *resolution)
    fit = bmr.fit(
        lattice,
        train[0],
        train[2],
        covariates=train[1],
        draws=draws,
        random_seed=0,
        progressbar=False,
    )
    found, sizes = fit.predict(*test[:2], posterior_draws=20), fit.summary()["ess_bulk"]
    seconds = fit.idata["posterior"].attrs["sampling_time"]
    return found["mean"], found["sd_obs"], sizes[["sigma", "kappa", "nu", "noise"]].min(), seconds


def priors() -> tuple:
    return (
        pm.Exponential("sigma", 1),
        pm.LogNormal("ls", np.log(0.2), 1),
        pm.Exponential("noise", 4),
    )


def nuts(metric: np.ndarray, draws: int, tune: int, start: dict | None = None, **step: Any) -> Any:
    """One chain in the current model, with a fixed metric."""
    return pm.sample(
        draws,
        tune=tune,
        chains=1,
        step=pm.NUTS(potential=QuadPotentialFull(metric), **step),
        initvals=start,
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
    )


def tuned_step(covariance: np.ndarray, metric: np.ndarray) -> float:
    """The step that NUTS adapts on the posterior's normal approximation, where tuning is cheap."""
    with pm.Model(model=None):
        pm.MvNormal("x", np.zeros(len(covariance)), covariance)
        return float(nuts(metric, 1, 1000)["sample_stats"]["step_size_bar"].item())


def marginal(train: Split, test: Split, draws: int, diagonal: bool) -> tuple:
    """An exponential covariance, which suits these data, with the coefficients integrated out."""
    old, new, y = regressors(*train[:2]), regressors(*test[:2]), train[2] - train[2].mean()
    with pm.Model() as model:
        sigma, ls, noise = priors()
        kernel = sigma**2 * pm.gp.cov.Matern12(4, ls, active_dims=[1, 2]) + 100 * pm.gp.cov.Linear(
            4, 0
        )
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", old, y, sigma=noise)
        target = Target(model)
        top = maximize(target.logp_and_gradient, np.log([0.8, 0.3, 0.1]), tolerance=0.05)
        metric = np.linalg.inv(curvature(target.logp_and_gradient, top))
        used = np.diag(metric.diagonal()) if diagonal else metric
        start = dict(zip(("sigma", "ls", "noise"), np.exp(top.point), strict=True))
        scale = tuned_step(metric, used) * len(used) ** 0.25  # NUTS divides by this factor
        idata = nuts(used, 1 + draws, 0, start, step_scale=scale, adapt_step_size=False)
    print("Mean acceptance", float(idata["sample_stats"]["acceptance_rate"].mean()))
    # The first draw is not timed, because numba compiles during it.
    seconds, moments = float(idata["sample_stats"]["perf_counter_diff"][0, 1:].sum()), []
    for sigma, ls, noise in zip(
        *(idata["posterior"][name].values[0] for name in start), strict=True
    ):
        both = np.vstack([old, new])
        whole = sigma**2 * np.exp(-cdist(both[:, 1:3], both[:, 1:3]) / ls) + 100 * both @ both.T
        whole += noise**2 * np.eye(len(both))
        cross = whole[: len(y), len(y) :]
        weights = linalg.solve(whole[: len(y), : len(y)], cross, assume_a="pos")
        moments.append((y @ weights, whole.diagonal()[len(y) :] - np.sum(cross * weights, axis=0)))
    means, variances = np.swapaxes(moments, 0, 1)
    sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    return train[2].mean() + means.mean(axis=0), sd, draws, seconds


def hsgp(train: Split, test: Split, draws: int, size: int) -> tuple:
    """Timed without compiling, and scored whether or not so short a run has converged."""
    n, X = len(train[2]), np.vstack([train[0], test[0]])
    design = regressors(X - X.mean(axis=0), np.append(train[1], test[1]))
    with pm.Model():
        sigma, ls, noise = priors()
        field = pm.gp.HSGP(
            [size, size], c=1.3, cov_func=sigma**2 * pm.gp.cov.Matern32(2, ls)
        ).prior("f", X)
        mean = pm.Deterministic(
            "mean", train[2].mean() + design @ pm.Normal("beta", 0, 2, shape=4) + field
        )
        pm.Normal("y", mean[:n], noise, observed=train[2])
        idata = pm.sample(
            draws,
            tune=draws,
            chains=2,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    posterior, sizes = idata["posterior"], az.ess(idata, var_names=["sigma", "ls", "noise"])
    held = posterior["mean"].values[..., n:].reshape(2 * draws, -1)
    sd = np.sqrt(held.var(axis=0) + np.mean(posterior["noise"].values ** 2))
    least = min(float(sizes[name]) for name in ("sigma", "ls", "noise"))
    return held.mean(axis=0), sd, least, posterior.attrs["sampling_time"]


def point_estimate(train: Split, test: Split) -> tuple:
    began = perf_counter()
    return *vecchia(train[0], train[2], test[0], train[1], test[1]), np.nan, perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", bmr.ConvergenceWarning)
    rain = bmr.datasets.rainfall()[:: 40 if quick else 1]
    columns = (
        rain[["x", "y"]].to_numpy(),
        rain["elevation"].to_numpy() / 1000,
        np.log(rain["precip"].to_numpy()),
    )
    held = np.random.default_rng(0).random(len(rain)) < 0.2
    train, test = ([column[rows] for column in columns] for rows in (~held, held))
    runs = {
        "bayesmr, defaults": lambda: ours(train, test, *((10, 4, 2) if quick else (500,))),
        "bayesmr, 3 levels": lambda: ours(train, test, 500, 16, 3),
        "pm.gp.Marginal, dense metric": lambda: marginal(train, test, 2 if quick else 40, False),
        "pm.gp.Marginal, diagonal": lambda: marginal(train, test, 40, True),
        "HSGP": lambda: hsgp(train, test, 100, 30),
    } | (
        {"GPBoost, no posterior": lambda: point_estimate(train, test)}
        if find_spec("gpboost")
        else {}
    )
    rows = {}
    for name, run in list(runs.items())[slice(0, 3, 2) if quick else slice(None)]:
        mean, sd, ess, seconds = run()
        rows[name] = {"ESS": ess, "seconds": seconds, "ESS a second": ess / seconds}
        rows[name] |= bmr.score(test[2], mean, sd)
        print(name, rows[name], flush=True)
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main()
