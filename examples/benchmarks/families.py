"""Counts, presences, catches and daily series: `bmr.Model` on held-out data, beside GPBoost.

All parts but "growth" and "exact" need a folder with the surveys that docs/families.md lists,
and "rain" needs its own file.
"""

import timing  # noqa: F401  # isort: skip

import argparse
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import pymc as pm
from defaults import ASKED, scored, timed
from scipy import signal, special, stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import bayesmr as bmr
from bayesmr.report.verdict import verdicts

Table, Given = pd.DataFrame, argparse.Namespace
QUIET = {"random_seed": 0, "progressbar": False, "cores": 1}
DEPTH, CLIMATE = ["depth_scaled", "depth_scaled2"], ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"]
SDMTMB_INDEX = 949, 1531, 1651, 374, 724, 1287, 1562, 1367, 653  # its Tweedie model's, in tonnes
# The file, the family, the value, the covariates, the coordinates and any dynamics.
SURVEYS = {
    "cod": ("pcod.csv", "bernoulli", "present", DEPTH, "X, Y", None),
    "cod, iid": ("pcod.csv", "bernoulli", "present", DEPTH, "X, Y", "iid"),
    "cod, ar1": ("pcod.csv", "bernoulli", "present", DEPTH, "X, Y", "ar1"),
    "loa loa": (
        "loaloa.csv",
        "binomial",
        "npos",
        ["elevation", "maxNDVI"],
        "longitude, latitude",
        None,
    ),
    "yelloweye": ("yelloweye.csv", "negative_binomial", "catch_count", ["z", "z2"], "X, Y", None),
    "hemlock": ("hemlock.csv.gz", "bernoulli", "present", CLIMATE, "x, y", None),
}


def folds(name: str, given: Given) -> list[tuple[Table, Table]]:
    table = pd.read_csv(given.data / SURVEYS[name][0])
    if name == "yelloweye":
        z = stats.zscore(np.log(table["depth"]))
        table = table.assign(z=z, z2=z**2)
    fold = np.arange(len(table)) % 5
    return [(table[fold != k], table[fold == k]) for k in range(5 if name == "loa loa" else 1)]


def ours(name: str, train: Table, test: Table, stationary: bool) -> np.ndarray:
    """The stationary model by "ml", or else every default. The test rows' log-densities."""
    _, family, value, covariates, axes, dynamics = SURVEYS[name]
    field = f"field({axes}, stationary={stationary}"
    terms = [*covariates, f"{field})", *["offset(log(hook_count))"] * (name == "yelloweye")]
    terms += [f"{field}, time=year, dynamics='{dynamics}')"] if dynamics else []
    trials = "ntot" if family == "binomial" else None
    model = bmr.Model(f"{value} ~ {' + '.join(terms)}", train, family=family, trials=trials)
    fit = model.fit("ml" if stationary else "auto", **QUIET)
    return fit.predictive(test).log_density(test[value]).values


def theirs(name: str, train: Table, test: Table) -> np.ndarray:
    """An exponential covariance with 20 Vecchia neighbours, and GPBoost's Cholesky solver."""
    import gpboost

    _, family, value, covariates, axes, _ = SURVEYS[name]
    model = gpboost.GPModel(
        gp_coords=train[axes.split(", ")].to_numpy(), cov_function="exponential",
        likelihood=family.replace("bernoulli", "bernoulli_logit"), gp_approx="vecchia",
        num_neighbors=20, matrix_inversion_method="cholesky", num_parallel_threads=1,
    )  # fmt: skip
    old, new = (t[covariates].assign(one=1.0).to_numpy() for t in (train, test))
    offsets = [
        np.log(t["hook_count"].to_numpy()) if "hook_count" in t else None for t in (train, test)
    ]
    model.fit(y=train[value].to_numpy(float), X=old, offset=offsets[0])
    found = model.predict(
        gp_coords_pred=test[axes.split(", ")].to_numpy(), X_pred=new, offset=offsets[0],
        offset_pred=offsets[1], predict_var=True, predict_response=False,
    )  # fmt: skip
    eta = found["mu"] + np.sqrt(found["var"]) * special.ndtri((np.arange(400)[:, None] + 0.5) / 400)
    if family == "bernoulli":
        return np.log(stats.bernoulli.pmf(test[value], special.expit(eta)).mean(axis=0))
    shape = np.ravel(model.get_aux_pars())[0]
    return np.log(stats.nbinom.pmf(test[value], shape, shape / (shape + np.exp(eta))).mean(axis=0))


def speed(given: Given) -> None:
    """The stationary model by "ml", with its prediction. In time, GPBoost's is the spatial fit."""
    ours("yelloweye", *folds("yelloweye", given)[0], True)  # to compile
    for name in (name for name in given.only or SURVEYS if name != "loa loa"):
        split = folds(name, given)[0]
        (own, found), (peer, other) = (
            timed(partial(ours, name, *split, True)),
            timed(partial(theirs, name, *split)),
        )
        print(
            f"{name}: {found.mean():.4f} in {own:.1f} s; "
            f"GPBoost {other.mean():.4f} in {peer:.1f} s; "
            f"ratio {own / peer:.2f}",
            flush=True,
        )


def scores(given: Given) -> None:
    for name in given.only or SURVEYS:
        began = perf_counter()
        found = np.concatenate([ours(name, *split, False) for split in folds(name, given)])
        print(f"{name}: {found.mean():.4f} in {perf_counter() - began:.0f} s", flush=True)


def cod(given: Given) -> None:
    """The models of sdmTMB's introduction, on all the trawls."""
    tows = pd.read_csv(given.data / "pcod.csv")
    depth, field = " + ".join(DEPTH), "field(X, Y, stationary=True"
    for more in "", f" + {field})":
        print(bmr.Model(f"present ~ {depth}{more}", tows, family="bernoulli").fit("ml", **QUIET))
    counts = pd.read_csv(given.data / "rongelap.csv")
    print(
        bmr.Model("count ~ offset(log(time)) + field(x, y)", counts, family="poisson").fit(**QUIET)
    )


def index(given: Given) -> None:
    """Cod biomass by year, beside sdmTMB's, and whether held-out predictions add up."""
    tows, grid = (pd.read_csv(given.data / f"pcod{end}.csv") for end in ("", "_grid"))
    cells = grid.merge(tows[["year"]].drop_duplicates(), how="cross")
    for family, stationary in ("hurdle_gamma", False), ("hurdle_gamma", True), ("tweedie", True):
        field = f"field(X, Y, stationary={stationary}"
        terms = ["0", "C(year)", *DEPTH, f"{field})", f"{field}, time=year, dynamics='iid')"]
        model = bmr.Model(f"density ~ {' + '.join(terms)}", tows, family=family)
        fit = model.fit("ml" if stationary else "auto", **QUIET)
        tonnes = 4 / 1000 * fit.predict(cells, posterior_draws=6)["mean"].to_numpy()
        print(f"{family} by {fit.method}: {tonnes.sum() / sum(SDMTMB_INDEX):.2f} of sdmTMB's index")
        print(pd.Series(tonnes).groupby(cells["year"]).sum().round().tolist())
        held_out = {"leave-one-out": fit.leave_one_out()}
        if stationary:
            held_out["five folds"] = fit.cross_validate(refit=False, random_seed=0).predictions
        for name, found in held_out.items():
            mean, caught = found["mean"].to_numpy(), found["observed"].to_numpy()
            top = np.argsort(-mean)[: mean.size // 20]
            print(
                f"{name}: predicted over caught {mean.sum() / caught.sum():.2f}, "
                f"and in the highest twentieth {mean[top].sum() / caught[top].sum():.2f}"
            )
        print(verdicts(fit)[-1].answer, verdicts(fit)[-1].detail, flush=True)


def rain(given: Given) -> None:
    """One day's rain in Europe, of which 70% of the values are zero."""
    table = pd.read_csv(given.rain)
    train, test = table[table["train"] == 1], table[table["train"] == 0]
    for family in "hurdle_gamma", "hurdle_lognormal", "tweedie":
        fit = bmr.Model("rain ~ field(lon, lat)", train, family=family).fit(**QUIET)
        whole = fit.predictive(test)
        seconds, quantiles = timed(partial(whole.quantile, ASKED, noise=True))
        crps = scored(quantiles.values, test["rain"].to_numpy())["crps"].mean()
        brier = np.mean((whole.exceedance(0, noise=True).values - (test["rain"] > 0)) ** 2)
        print(f"{family}: CRPS {crps:.3f}, Brier score {brier:.3f}, quantiles in {seconds:.1f} s")


def ozone(given: Given) -> None:
    table = pd.read_csv(given.data / "ny_ozone.csv").dropna()
    held, where = table["station"].isin([8, 11, 12, 14, 18, 21, 24, 28]), "longitude, latitude"
    right = f"temperature + wind + humidity + field({where}) + field({where}, time=date)"
    seconds, fit = timed(lambda: bmr.Model(f"ozone ~ {right}", table[~held]).fit(**QUIET))
    found = fit.predict(table[held])
    print(fit, bmr.score(table["ozone"][held], found["mean"], found["sd_obs"]), f"{seconds:.0f} s")


def growth(given: Given) -> None:
    """Daily fields at 70 stations. Memory is the peak of what NumPy and numba allocate."""
    rng = np.random.default_rng(0)
    X = rng.random((8 if given.quick else 70, 2))
    covariance = np.exp(-cdist(X, X) / 0.3)
    for days in (5,) if given.quick else (36, 36, 120, 365):
        shocks = rng.multivariate_normal(np.zeros(len(X)), covariance, days + 1)
        y = shocks[0] + signal.lfilter([0.7], [1, -0.7], shocks[1:], axis=0)
        table = pd.DataFrame(np.tile(X, (days, 1)), columns=["x", "y"])
        table = table.assign(
            day=np.repeat(range(days), len(X)), v=y.ravel() + rng.normal(0, 0.3, y.size)
        )
        formula = "v ~ field(x, y, stationary=True) + field(x, y, time=day, stationary=True)"
        tracemalloc.start()
        seconds, fit = timed(partial(bmr.Model(formula, table, transform=None).fit, "ml", **QUIET))
        peak = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        print(f"{days} days: {seconds:.1f} s, {peak:.2f} GB, rho {fit.params['field_day_rho']:.3f}")


def exact(given: Given) -> None:
    """How far `LatticeGLM`'s posterior is from that of NUTS on `LatticeField`, at its worst."""
    rng, n = np.random.default_rng(0), 20 if given.quick else 200
    X, new = rng.random((n, 2)), rng.random((50, 2))
    lattice = bmr.Lattice([[0, 0], [1, 1]], 5, 2, buffer=2)
    eta = rng.multivariate_normal(np.full(n, -0.5), lattice.covariance(X, sigma=1.5, kappa=1, nu=1))
    data = {
        "poisson": rng.poisson(np.exp(eta - 0.7)),
        "bernoulli": rng.binomial(1, special.expit(eta)),
    }
    for family, y in list(data.items())[: 1 if given.quick else 2]:
        draws = []
        for integrated in True, False:
            with pm.Model():
                level, sigma = pm.Normal("level", 0, 2), pm.Exponential("sigma", 1)
                field, steps = (
                    {"sigma": sigma, "kappa": 1.0, "nu": 1.0},
                    10 if given.quick else 1000,
                )
                if integrated:
                    bmr.LatticeGLM("y", lattice, X, family=family, mu=level, observed=y, **field)
                    idata = bmr.sample(steps, chains=2, sampler="independence", **QUIET)
                else:
                    linear = level + bmr.LatticeField("f", lattice, X, **field)
                    observation = partial(pm.Bernoulli, "y", logit_p=linear)
                    (
                        observation
                        if family == "bernoulli"
                        else partial(pm.Poisson, "y", pm.math.exp(linear))
                    )(observed=y)
                    idata = pm.sample(steps, tune=steps // 2, chains=2, target_accept=0.9, **QUIET)
                at = bmr.simulate(idata, new, mu=level, draws=2 * steps, **QUIET).values
            link = special.logit if family == "bernoulli" else np.log
            scalars = [idata["posterior"][name].values.ravel() for name in ("level", "sigma")]
            draws.append(np.column_stack([*scalars, link(at) if integrated else at]))
        gap = (draws[0].mean(axis=0) - draws[1].mean(axis=0)) / draws[1].std(axis=0)
        ratio = draws[0].std(axis=0) / draws[1].std(axis=0)
        print(
            f"{family}, mean {y.mean():.2f}: in posterior standard deviations, the level is off by "
            f"{gap[0]:.2f}, sigma by {gap[1]:.2f}, "
            f"and the field by at most {abs(gap[2:]).max():.2f}; "
            f"the spreads have the ratios {ratio.min():.2f} to {ratio.max():.2f}",
            flush=True,
        )


def main() -> None:
    parts = {
        part.__name__: part for part in (growth, exact, speed, scores, cod, index, ozone, rain)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--data", type=Path, help="the folder with the surveys")
    parser.add_argument("--rain", type=Path, help="the file of one day's rain")
    parser.add_argument("--only", action="append", choices=SURVEYS, help="for speed and scores")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    given = parser.parse_args()
    if given.quick:
        warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        for name in (
            given.parts or list(parts)[: 2 if not given.data else None if given.rain else -1]
        ):
            print(f"\n== {name}", flush=True)
            parts[name](given)


if __name__ == "__main__":
    main()
