"""How far is the approximate posterior from NUTS on the exact model, for each kind of outcome?

The exact models are written out in PyMC, with the field's values as unknowns. For each row, the
distance is that between the two posterior means of its expected value, in NUTS's standard
deviations. A file of the Scottish lip cancers and one of their neighbours add that case.
"""

import argparse
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special
from scipy.spatial.distance import cdist

import bayesmr as bmr

FIELD = "field(x, y, stationary=True)"
FIXED = {"kappa": 0.6, "nu": 1.0}
QUIET: dict[str, Any] = {"random_seed": 0, "progressbar": False}


def survey(kind: str, n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    side = (np.arange(round(n**0.5)) + 0.5) / round(n**0.5)
    places = np.dstack(np.meshgrid(side, side)).reshape(-1, 2)
    places = places if kind == "points" else rng.random(places.shape)
    root = np.linalg.cholesky(bmr.matern(cdist(places, places), ls=0.25, nu=1.0))
    eta = root @ rng.normal(size=len(places))
    mean, chance = special.expit(eta), rng.random(eta.size)
    between = rng.beta(8 * mean, 8 * (1 - mean)).clip(1e-3, 1 - 1e-3)
    noisy, ends = eta + 0.2 * rng.normal(size=eta.size), special.expit(eta + np.c_[[1.5, -2]])
    values = {
        "censored": np.maximum(noisy, np.median(noisy)),
        "beta": between,
        "ordered_beta": np.where(chance < ends[1], 1, between * (chance < ends[0])),
        "ordinal": np.sum(chance < ends, axis=0),
        "points": rng.poisson(np.exp(eta)),
    }
    table = pd.DataFrame(places, columns=["x", "y"])
    return table.assign(v=values[kind], below=noisy <= np.median(noisy))


def own_priors(kind: str) -> dict[str, Any]:
    gap = {"gap": pm.LogNormal.dist(1, 0.5), "cut": pm.Normal.dist(-2, 2)}
    spread = {"dispersion": pm.LogNormal.dist(-2, 1)}
    return {"sigma": pm.Exponential.dist(1)} | {
        "censored": {"noise": pm.Exponential.dist(2)},
        "beta": spread,
        "ordered_beta": spread | gap,
        "ordinal": {"gaps": pm.LogNormal.dist(1, 0.5, shape=1)},
    }.get(kind, {})


def observe(kind: str, eta: Any, own: dict[str, Any], table: pd.DataFrame) -> Any:
    """Add the likelihood, and return the expected values."""
    y, mean = table["v"].to_numpy(), pt.sigmoid(eta)
    if kind == "censored":
        limits = np.where(table["below"], y, -np.inf)
        pm.Censored("y", pm.Normal.dist(eta, own["noise"]), limits, None, observed=y)
        return eta
    if kind == "points":
        pm.Poisson("y", pt.exp(eta) / len(y), observed=y)
        return pt.exp(eta)
    if kind == "beta":
        pm.Beta("y", mu=mean, nu=1 / own["dispersion"], observed=y)
        return mean
    cuts = [0, own["gaps"][0]] if kind == "ordinal" else [own["cut"], own["cut"] + own["gap"]]
    some, whole = (pt.sigmoid(eta - cut) for cut in cuts)
    classes = y if kind == "ordinal" else 1 * (y > 0) + (y == 1)
    pm.Categorical("y", p=pt.stack([1 - some, some - whole, whole], axis=1), observed=classes)
    if kind == "ordinal":
        return some + whole
    inside = np.flatnonzero(classes == 1)
    pm.Beta("between", mu=mean[inside], nu=1 / own["dispersion"], observed=y[inside])
    return whole + (some - whole) * mean


def sampled(draws: int) -> Any:
    sampler = "nutpie" if find_spec("nutpie") else "pymc"
    options = {"chains": 2, "cores": 1, "target_accept": 0.95, "nuts_sampler": sampler}
    return pm.sample(draws, tune=min(draws, 1000), **options, **QUIET)["posterior"]


def show(label: str, mean: Any, sd: Any, exact: Any) -> None:
    exact = np.reshape(np.asarray(exact), (-1, np.size(mean)))
    gaps, ratios = (
        np.abs(np.ravel(mean) - exact.mean(0)) / exact.std(0),
        np.ravel(sd) / exact.std(0),
    )
    print(
        f"{label}: means {gaps.mean():.2f} apart, at most {gaps.max():.2f}; "
        f"spreads {ratios.min():.2f} to {ratios.max():.2f} of the exact ones",
        flush=True,
    )


def one_family(kind: str, n: int, draws: int) -> None:
    table = survey(kind, n)
    options: dict[str, Any] = {"censored": "below"} if kind == "censored" else {"family": kind}
    model = (
        bmr.Model(f"~ {FIELD}", table.loc[table.index.repeat(table["v"])], cells=table, **options)
        if kind == "points"
        else bmr.Model(f"v ~ {FIELD}", table, transform=None, **options)
    )
    fit = model.fit("laplace", fixed=FIXED, priors=own_priors(kind), **QUIET)
    correlation = fit.covariance(table[["x", "y"]]) / fit.params["sigma"] ** 2
    with pm.Model() as exact:
        own = {name: exact.register_rv(prior, name) for name, prior in own_priors(kind).items()}
        field = np.linalg.cholesky(correlation) @ pm.Normal("normals", shape=len(table))
        eta = pm.Normal("level", 0, 100) + own["sigma"] * field
        pm.Deterministic("expected", observe(kind, eta, own, table))
        posterior = sampled(draws)
    found = fit.predict(table)
    show(kind, found["mean"], found["sd"], posterior["expected"])
    show("  its sigma", *fit.summary().loc["sigma", ["estimate", "sd"]], posterior["sigma"])


def two_responses(n: int, draws: int) -> None:
    """The likelihood of normal responses is exact, so the method "bayes" is that NUTS."""
    table, rng = survey("beta", n), np.random.default_rng(1)
    table["v"] = special.logit(table["v"])
    table["w"] = (0.7 * table["v"] + 0.5 * rng.normal(size=len(table))).where(table.index % 2 == 0)
    model = bmr.Model([f"{name} ~ {FIELD}" for name in "vw"], table, transform=None)
    fixed = {f"{name}_{key}": value for name in "vw" for key, value in FIXED.items()}
    fits = [model.fit(m, fixed=fixed, draws=draws // 4, **QUIET) for m in ("laplace", "bayes")]
    found = fits[0]["w"].predict(table)
    show("two responses", found["mean"], found["sd"], fits[1]["w"].simulate(table, draws))


def scotland(table: pd.DataFrame, edges: pd.DataFrame, draws: int) -> None:
    """The exact model takes its priors on sigma and phi from the approximate one's."""
    formula = "cases ~ aff + offset(log(expected)) + bym2(id)"
    model = bmr.Model(formula, table, family="poisson", adjacency=edges)
    fit, linked = model.fit(**QUIET), np.zeros((len(table), len(table)))
    linked[tuple(edges.to_numpy().T)] = 1
    linked = np.maximum(linked, linked.T)
    covariance = np.linalg.pinv(np.diag(linked.sum(axis=0)) - linked, hermitian=True)
    values, vectors = np.linalg.eigh(covariance / np.exp(np.log(covariance.diagonal()).mean()))
    root = (vectors * np.sqrt(values.clip(0)))[:, 1:]
    phi_prior = model.to_pymc()["bym2_id_phi"]
    with pm.Model() as exact:
        phi, sigma = pm.Uniform("phi"), pm.Exponential("sigma", 1)
        pm.Potential("phi_prior", pm.logp(phi_prior, phi))
        own, shared = pm.Normal("v", shape=len(table)), root @ pm.Normal("u", shape=len(table) - 1)
        eta = pm.Normal("level", 0, 100) + pm.Normal("aff", 0, 100) * table["aff"].to_numpy()
        eta += sigma * (pt.sqrt(1 - phi) * own + pt.sqrt(phi) * shared)
        risk = pm.Deterministic("risk", pt.exp(eta), model=exact)
        pm.Poisson("y", risk * table["expected"].to_numpy(), observed=table["cases"])
        posterior = sampled(draws)
    found = fit.predict(table, without="expected")
    show("Scotland's risks", found["mean"], found["sd"], posterior["risk"])
    show("  its aff", *fit.summary().loc["beta[aff]", ["estimate", "sd"]], posterior["aff"])


def main() -> None:
    kinds = ["censored", "beta", "ordered_beta", "ordinal", "points", "two"]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kinds", nargs="*", default=kinds, choices=kinds)
    parser.add_argument("--scotland", nargs=2, help="the CSV files of the cases and of the edges")
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    n, draws = (25, 20) if given.quick else (100, 2000)
    for kind in given.kinds[: 1 if given.quick else None]:
        if kind == "two":
            two_responses(n, draws)
        else:
            one_family(kind, n, draws)
    if given.scotland:
        scotland(pd.read_csv(given.scotland[0]), pd.read_csv(given.scotland[1]), 4000)


if __name__ == "__main__":
    main()
