"""Small programs for `Model`, each family and `LatticeGLM`, which 68b1da9 released."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special, stats
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app
from tests.laws import OWN

QUIET = {"progressbar": False, "random_seed": 0}


def _even(step, n=90):
    """Evenly spread fractions. Unlike a generator's draws, they are the same in every NumPy."""
    return (0.5 + np.sqrt(step) * np.arange(1, n + 1)) % 1


TABLE = pd.DataFrame({"x": 100 * _even(2), "y": 100 * _even(3), "a": 4 * _even(5) - 2})
TABLE = TABLE.assign(z=_even(7), n=1 + np.arange(90) % 6, day=np.arange(90) // 30)
TABLE = TABLE.assign(soil=list("abc") * 30, crew=np.arange(90) % 7, flag=_even(11) > 0.5)
ETA = 0.5 + 0.5 * TABLE["a"] + 1.2 * np.sin(TABLE["x"] / 20) * np.cos(TABLE["y"] / 25)
LEVELS = (stats.rankdata(np.sin(np.arange(90.0) ** 2)) - 0.5) / 90
ERRORS = special.ndtri(LEVELS)
VALUES = {
    "bernoulli": stats.bernoulli.ppf(LEVELS, special.expit(ETA)),
    "binomial": stats.binom.ppf(LEVELS, TABLE["n"], special.expit(ETA)),
    "poisson": stats.poisson.ppf(LEVELS, np.exp(ETA)),
    "negative_binomial": stats.nbinom.ppf(LEVELS, 2, 2 / (2 + np.exp(ETA))),
    "gamma": stats.gamma.ppf(LEVELS, 3, scale=np.exp(ETA) / 3),
    "tweedie": stats.poisson.ppf(LEVELS, np.exp(ETA)) * (0.5 + _even(13)),
    "student_t": ETA + 0.3 * stats.t.ppf(LEVELS, 4),
}
NEW = TABLE[:3].assign(x=[20.0, 50, 80], y=[30.0, 60, 45])


def _estimates(fit):
    return {
        **{f"summary {name}": row["estimate"] for name, row in fit.summary().iterrows()},
        **{f"key params {name}": 1 for name in fit.params},
        "loglik": fit.loglik,
    }


def _predictions(fit):
    whole, total = fit.predictive(NEW), fit.total(TABLE, area=2, by="soil", random_seed=0)
    return {
        **{f"predict {name}": values for name, values in fit.predict(NEW).items()},
        **{f"key total {name}": 1 for name in total},
        **{f"key loo {name}": 1 for name in fit.leave_one_out()},
        "predict total": total["mean"],
        "predict quantile": whole.quantile(0.9),
        "predict exceedance": whole.exceedance(0.5, noise=True),
    }


def default_model():
    table = TABLE.assign(v=np.exp(ETA + 0.2 * ERRORS))
    fit = bmr.Model("v ~ a + field(x, y)", table).fit("ml", **QUIET)
    scalars = {name: fit.params[name] for name in ("sigma", "noise", "power", "range")}
    return scalars | {f"key params {name}": 1 for name in fit.params} | _predictions(fit)


def every_term():
    table = TABLE.assign(v=ETA + np.sin(6 * TABLE["z"]) + np.cos(TABLE["crew"]) + 0.3 * ERRORS)
    right = "a * soil + offset(0.1 * n) + s(z, k=8) + (1 | crew) + field(x, y, stationary=True)"
    fit = bmr.Model(f"v ~ {right}", table, weights="n").fit("reml", **QUIET)
    shares = fit.contributions(NEW)["mean"]
    terms = {f"term {name}": shares.sel(term=name) for name in shares["term"].values}
    return _estimates(fit) | _predictions(fit) | terms


def field_in_time():
    table = TABLE.assign(v=ETA + 0.4 * np.sin(TABLE["x"] / 15 + TABLE["day"]) + 0.2 * ERRORS)
    formula = "v ~ a + field(x, y, time=day, stationary=True)"
    fit = bmr.Model(formula, table, transform=None).fit("reml", **QUIET)
    return _estimates(fit) | _predictions(fit)


def with_family(family, on_lattice):
    lattice = bmr.Lattice(TABLE[["x", "y"]], 4, 2) if on_lattice else None
    fit = bmr.Model(
        "v ~ a + field(x, y, stationary=True)",
        TABLE.assign(v=VALUES[family]),
        family=family,
        trials="n" if family == "binomial" else None,
        structure=lattice,
    ).fit("ml", fixed={"kappa": 1.0, "nu": 0.7} if on_lattice else None, **QUIET)
    return _estimates(fit) | _predictions(fit)


def lattice_glm(family):
    X, trials = TABLE[["x", "y"]], TABLE["n"] if family == "binomial" else None
    with pm.Model() as model:
        scales = {name: pm.Exponential(name, 1) for name in ("sigma", "kappa")}
        bmr.LatticeGLM(
            "y", bmr.Lattice(X, 4, 2), X, family=family, trials=trials, mu=0.4, nu=0.7,
            design=TABLE[["a"]], beta_sd=2.0, observed=VALUES[family], **scales, **OWN[family],
        )  # fmt: skip
    point, mode = model.initial_point(), {"mode": "FAST_COMPILE"}
    return {"logp": model.compile_logp(**mode)(point), "slope": model.compile_dlogp(**mode)(point)}


def command_line_with_a_family():
    with tempfile.TemporaryDirectory() as folder:
        TABLE.assign(v=VALUES["poisson"]).to_csv(table := f"{folder}/counts.csv", index=False)
        model = "--value v --covariates a --family poisson --exposure n --method ml --exceed 1"
        for words in (
            f"fit {table} {model} --grid-size 6 --out {folder}/counts",
            f"predict {folder}/counts --at {table} --out {folder}/new.csv",
        ):
            assert CliRunner().invoke(app, [*words.split(), "--quiet"]).exit_code == 0
        summary = json.loads(Path(f"{folder}/counts/summary.json").read_text())
        rows = pd.read_csv(f"{folder}/new.csv")
        surface = xr.load_dataset(f"{folder}/counts/surface.nc")
    names = [*summary, *summary["verdict"], *summary["beta"], *rows, *surface.variables]
    return {
        **{f"key {name}": 1 for name in names},
        **{name: summary[name] for name in ("n", "loglik")},
        **{f"predict {name}": rows[name][:3] for name in ("mean", "sd", "sd_obs")},
    }


PROGRAMS = {
    program.__name__: program
    for program in (default_model, every_term, field_in_time, command_line_with_a_family)
}
for name in VALUES:
    PROGRAMS[f"{name}_default_field"] = partial(with_family, name, False)
    PROGRAMS[f"{name}_lattice"] = partial(with_family, name, True)
    PROGRAMS[f"{name}_glm"] = partial(lattice_glm, name)
