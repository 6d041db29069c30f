"""Small programs for the papers' models, which every release has."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app

RAIN = bmr.datasets.rainfall()[::12].reset_index(drop=True)
X, Y, NEW = RAIN[["x", "y"]], np.log(RAIN["precip"]), [[0.0, -0.9], [0.1, -1.0]]
QUIET = {"progressbar": False}


def _outputs(fit, covariates=None):
    predicted, loo = fit.predict(NEW, covariates), fit.leave_one_out()
    return {
        **{f"params {n}": v for n, v in fit.params.items() if isinstance(v, float | np.ndarray)},
        **{f"summary {name}": row["estimate"] for name, row in fit.summary().iterrows()},
        **{f"predict {name}": values for name, values in predicted.items()},
        **{f"loo {name}": values[..., :3] for name, values in loo.items()},
        **{"beta": fit.beta, "loglik": fit.loglik, "edf": fit.edf},
    }


def maximum_likelihood():
    options = {"covariates": RAIN[["elevation"]], "method": "ml", "fixed": {"nu": 0.7}, **QUIET}
    fit = bmr.fit(bmr.Lattice(X, 5, 2), X, Y, **options)
    whole = fit.predictive(NEW, [300, 150])
    return _outputs(fit, [300, 150]) | {
        "quantile": whole.quantile([0.1, 0.9], noise=True),
        "exceedance": whole.exceedance(7.9),
        "median": whole.exponentiated()["median"],
        "grid": fit.predict_grid(3, {"elevation": 0})["mean"],
        "correlation": fit.correlation([0.1, 0.2])["correlation"],
        **fit.cross_validate(refit=False, random_seed=0).scores,
    }


def tapered_kriging():
    fixed = {"sigma": 0.5, "ls": 0.2, "noise": 0.2}
    return _outputs(bmr.fit(bmr.Taper(X, 30), X, Y, weights=1 + X["x"] ** 2, fixed=fixed))


def wavelet_em():
    waves = np.outer(np.arange(1, 13), 3 * X["x"] - 2 * X["y"]) / 4
    y = np.sin(waves) + 0.3 * np.cos(np.arange(waves.size) ** 2).reshape(waves.shape)
    options = {"method": "em", "iterations": 1, "trend": "none", **QUIET}
    return _outputs(bmr.fit(bmr.Wavelet(X, 8, 2, 1), X, y, **options))


def pymc_model():
    with pm.Model() as model:
        scales = {name: pm.Exponential(name, 1) for name in ("sigma", "kappa", "noise")}
        bmr.LatticeNormal("y", bmr.Lattice(X, 5, 2), X, mu=7.5, nu=0.7, observed=Y, **scales)
    point, mode = model.initial_point(), {"mode": "FAST_COMPILE"}
    return {"logp": model.compile_logp(**mode)(point), "slope": model.compile_dlogp(**mode)(point)}


def command_line():
    with tempfile.TemporaryDirectory() as folder:
        RAIN.to_csv(table := f"{folder}/rain.csv", index=False)
        model = "--log --covariates elevation --method reml --nodes 5 --levels 2 --fix nu=0.7"
        for words in (
            f"fit {table} --value precip {model} --grid-size 6 --out {folder}/rain",
            f"predict {folder}/rain --at {table} --out {folder}/new.csv",
        ):
            assert CliRunner().invoke(app, [*words.split(), "--quiet"]).exit_code == 0
        summary = json.loads(Path(f"{folder}/rain/summary.json").read_text())
        rows, surface = (
            pd.read_csv(f"{folder}/new.csv"),
            xr.load_dataset(f"{folder}/rain/surface.nc"),
        )
    corrected = ["exp_mean"]  # it left out the noise
    return {
        **{f"key {name}": 1 for name in [*summary, *summary["verdict"], *rows, *surface.variables]},
        **{name: summary[name] for name in ("n", "loglik", "edf")},
        **{f"value {name}": value for name, value in (summary["params"] | summary["beta"]).items()},
        **{f"column {name}": rows[name][:3] for name in rows.columns.drop(corrected)},
        **{f"surface {name}": surface[name][1, 2] for name in ("mean", "sd", "distance")},
    }


PROGRAMS = {
    program.__name__: program
    for program in (maximum_likelihood, tapered_kriging, wavelet_em, pymc_model, command_line)
}
