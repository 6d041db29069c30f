import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesmr as bmr

rng = np.random.default_rng(0)
X, Y, Z = rng.random((40, 2)), rng.normal(size=40), rng.normal(size=(40, 2))
LATTICE = bmr.Lattice(X, 4, 2)
FIXED = {"sigma": 1.0, "kappa": 1.0, "nu": 0.5, "noise": 0.3}
LINE = np.linspace(0.2, 0.8, 40)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X[:, 0]}, r"X must have shape \(n, 2\)"),
        ({"X": X + 5}, "40 of the 40 points of X lie outside"),
        ({"X": np.where(X > 0.9, np.nan, X)}, "X must be finite"),
        ({"X": np.c_[LINE, LINE]}, "y is collinear with x"),
        ({"X": X[:2], "y": Y[:2]}, "Too few points"),
        ({"X": X[:6], "y": Y[:6]}, "Too few points: y has 6 values"),
        ({"y": Y[:, None]}, r"y must have shape \(40,\) or \(replicates, 40\)"),
        ({"y": np.full(40, np.nan)}, "y has no values"),
        ({"y": np.r_[-np.inf, Y[1:]]}, r"y\[0\] is -inf"),
        ({"y": 1j * Y}, "real numbers"),
        ({"y": 3 + X[:, 0]}, "does not vary"),
        ({"covariates": Z[:5]}, "covariates must have shape"),
        ({"covariates": np.r_[np.nan, Y[1:]]}, r"covariates\[0\] is nan"),
        ({"covariates": np.ones(40)}, "rank deficient.*covariate 0 is collinear"),
        ({"covariates": np.eye(40)[0], "y": np.r_[np.nan, Y[1:]]}, "rank deficient"),
        ({"covariates": pd.Series(Z[:, 0])[::-1], "y": pd.Series(Y)}, "in another order"),
        ({"weights": np.r_[0, np.ones(39)]}, r"weights\[0\] is 0.0"),
        ({"weights": -np.ones(40)}, "weights must be positive"),
        ({"weights": np.ones(4)}, "weights must have shape"),
        ({"trend": "cubic"}, "trend must be one of"),
        ({"method": "mcmc"}, "method must be one of"),
        ({"cores": 0}, "cores must be an integer"),
        ({"fixed": {"range": 1}}, "Unknown parameter 'range'"),
        ({"fixed": {"noise": 0}}, "noise must be at least 2e-05"),
        ({"fixed": {"nu": 1, "alpha": [0.5, 0.5]}}, "not both"),
        ({"priors": {"nu": pm.Normal.dist()}}, "priors are for method='bayes'"),
        ({"method": "bayes", "priors": {"ls": pm.Normal.dist()}}, "Unknown parameter 'ls'"),
        ({"method": "bayes", "priors": {"nu": pm.Normal.dist(size=2)}}, "must be a scalar"),
        ({"method": "bayes", "priors": {"nu": pm.Normal.dist()}, "fixed": {"nu": 1}}, "in both"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        bmr.fit(LATTICE, **{"X": X, "y": Y, "method": "ml", **change})


def test_wrong_types():
    with pytest.raises(TypeError, match="structure must be"):
        bmr.fit(X, X, Y)
    with pytest.raises(TypeError, match=r"made with \.dist"):
        bmr.fit(LATTICE, X, Y, priors={"nu": 0.5})
    with pytest.raises(TypeError, match="fixed must be a dict"):
        bmr.fit(LATTICE, X, Y, fixed=["nu"])


def test_pandas_xarray_and_masked_input_agree_with_arrays():
    y = np.r_[np.nan, Y[1:]]
    expected = bmr.fit(LATTICE, X, y, fixed=FIXED).loglik
    masked = np.ma.masked_array(Y, np.isnan(y))
    for values in pd.Series(y).astype("Float64"), xr.DataArray(y), masked, list(y):
        assert bmr.fit(LATTICE, xr.DataArray(X), values, fixed=FIXED).loglik == expected


def test_columns_are_matched_by_name():
    table = pd.DataFrame(np.hstack([X, Z]), columns=["east", "north", "a", "b"])
    sites = table[["east", "north"]]
    fit = bmr.fit(bmr.Lattice(sites, 4, 2), sites, Y, covariates=table[["a", "b"]], fixed=FIXED)
    by_name = fit.predict(table[["north", "east"]], table[["b", "east", "a"]])
    assert_allclose(by_name["mean"], fit.predict(X, Z)["mean"])
    assert_allclose(by_name["east"], X[:, 0])
    assert list(fit.summary().index[-3:]) == ["beta[north]", "beta[a]", "beta[b]"]
    for covariates, message in [
        (None, r"has covariates \(a, b\)"),
        (table[["a"]], r"covariates lacks \['b'\]"),
        (Z[:, 0], "has 2 covariates"),
        (Z * np.nan, "covariates must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(X, covariates)


def test_later_changes_to_the_inputs_do_not_reach_the_fit():
    points, y = X.copy(), Y.copy()
    fit = bmr.fit(LATTICE, points, y, fixed=FIXED)
    before = fit.predict(X[:3])
    points[:], y[:], fit.beta[:] = 0, 0, 0
    xr.testing.assert_equal(fit.predict(X[:3]), before)


def test_repeated_locations_equal_their_weighted_mean():
    twice = bmr.fit(LATTICE, np.vstack([X, X]), np.r_[Y + 1, Y - 1], fixed=FIXED)
    once = bmr.fit(LATTICE, X, Y, weights=np.full(40, 2), fixed=FIXED)
    xr.testing.assert_allclose(twice.predict(X[:5] * 0.9), once.predict(X[:5] * 0.9))


def test_names_that_the_user_did_not_give_reorder_nothing():
    table = pd.DataFrame(X, columns=["y", "x"])
    fit = bmr.fit(LATTICE, X, Y, fixed=FIXED)
    assert_allclose(fit.predict(table)["mean"], fit.predict(X)["mean"])


def test_labelled_rows_in_another_order_and_dates_are_refused():
    sites, z = pd.DataFrame(X), pd.Series(Z[:, 0])
    with pytest.raises(ValueError, match="y has the rows of X in another order"):
        bmr.fit(LATTICE, sites, pd.DataFrame(Z.T).iloc[:, ::-1], fixed=FIXED)
    with pytest.raises(ValueError, match="covariates has the rows of X_new in another order"):
        bmr.fit(LATTICE, sites, Y, covariates=z, fixed=FIXED).predict(sites, z[::-1])
    with pytest.raises(ValueError, match="X holds dates"):
        bmr.Lattice(pd.Series(pd.date_range("2000", periods=9)))


def test_refits_ignore_later_changes_to_fixed():
    fixed = {"kappa": 1.0, "nu": 0.5}
    fit = bmr.fit(LATTICE, X, np.sin(5 * X[:, 0]) + 0.2 * Y, method="ml", fixed=fixed)
    fixed["kappa"] = 9.0
    assert (fit.bootstrap(2, random_seed=0).params["kappa"] == 1).all()
