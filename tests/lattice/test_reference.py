"""Against R's LatticeKrig, and the published rainfall fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr

DATA = Path(__file__).parents[1] / "data"
REFERENCE = json.loads((DATA / "lattice.json").read_text())


def load(name):
    if name == "nile":
        nile = pd.read_csv(DATA / "nile.csv")
        return nile["year"], nile["level"], {}
    rain = bmr.datasets.rainfall()
    weights = (0.03 * rain["precip"] / rain["precip_se"]) ** 2 if "weighted" in name else None
    return (
        rain[["x", "y"]],
        np.log(rain["precip"]),
        {"covariates": rain["elevation"], "weights": weights},
    )


@pytest.mark.parametrize("name", REFERENCE)
def test_matches_latticekrig(name, engine):
    case, (X, y, options) = REFERENCE[name], load(name)
    lattice = bmr.Lattice(X, case["nodes"], case["levels"], normalize=case["normalize"])
    fixed = {key: case[key] for key in ("sigma", "kappa", "alpha", "noise")}
    fit = bmr.fit(lattice, X, y, fixed=fixed, engine=engine, **options)
    prediction = fit.predict(case["at"], case.get("covariates_at"))
    assert lattice.n_basis == case["n_basis"]
    assert_allclose(fit.loglik, case["loglik"], rtol=1e-7)
    assert_allclose(fit.beta, case["beta"], rtol=1e-7)
    assert_allclose(prediction["mean"], case["mean"], rtol=1e-7)
    assert_allclose(prediction["sd"], case["sd"], rtol=1e-7)


@pytest.mark.filterwarnings("error::bayesmr.ResolutionWarning")
def test_finds_the_rainfall_maximum_from_the_default_start():
    X, y, options = load("rainfall")
    fit = bmr.fit(bmr.Lattice(X, 16, 3), X, y, method="ml", fixed={"nu": 0.49}, **options)
    assert fit.loglik == pytest.approx(329.078, abs=5e-4)
    assert fit.params["noise"] == pytest.approx(0.1403, abs=5e-5)
    assert fit.params["sigma"] == pytest.approx(0.638, abs=5e-4)
    assert fit.params["kappa"] == pytest.approx(0.819, abs=5e-4)
    assert fit.edf == pytest.approx(489, rel=0.01)
