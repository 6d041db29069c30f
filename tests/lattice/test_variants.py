"""Anisotropy, nonstationarity, the sphere and periodic axes, beyond the conformance suite."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.pymc.graphs import interpret

rng = np.random.default_rng(0)
X = rng.random((250, 2))
BOX = np.array([[0.0, 0.0], [1.0, 1.0]])
GLOBE = np.column_stack(
    [rng.uniform(-180, 180, 200), np.degrees(np.arcsin(rng.uniform(-1, 1, 200)))]
)
PARAMS = {"sigma": 2.0, "kappa": 0.7, "nu": 0.5}


def draw(covariance, count):
    root = np.linalg.cholesky(covariance + 0.01 * np.eye(len(covariance)))
    return (root @ np.random.default_rng(1).normal(size=(len(covariance), count))).T


@pytest.mark.slow
def test_the_angle_and_ratio_of_a_rotated_matern_are_recovered(tmp_path):
    turn = np.radians(30)
    stretched = (
        X @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]] * [2**-0.5, 2**0.5]
    )
    y = draw(bmr.matern(cdist(stretched, stretched), ls=0.3, nu=1.0), 10)
    lattice = bmr.Lattice(X, 22, 1, anisotropic=True)
    fit = bmr.fit(lattice, X, y, trend="none", method="ml")
    assert fit.params["angle"] == pytest.approx(30, abs=5)
    assert fit.params["ratio"] == pytest.approx(2, rel=0.25)
    assert bmr.fit(lattice, X, y, trend="none", fixed=fit.params).loglik == pytest.approx(
        fit.loglik
    )
    assert "The anisotropy, and" in fit.report(tmp_path / "report.html").read_text()


@pytest.mark.parametrize("kappa", [0.3, 1.0, 2.0])
def test_the_reported_range_and_ratio_are_the_correlations(kappa):
    lattice, steps = bmr.Lattice(BOX, 41, 1, anisotropic=True), np.linspace(0, 0.45, 200)

    def reach(uv, angle, level):
        fixed = {"sigma": 1, "kappa": kappa, "anisotropy": uv, "noise": 1}
        fit = bmr.fit(lattice, X[:9], X[:9, 0], trend="none", fixed=fixed)
        curve = fit.correlation(steps, direction=[np.cos(angle), np.sin(angle)])["correlation"]
        return np.interp(-level, -curve, steps), fit.local_parameters([[0.5], [0.5]])

    found, local = reach([0, 0], 0, 0.14)
    assert local["range"].item() == pytest.approx(found, rel=0.1)
    (long, local), (short, _) = (reach([0.375, 0.65], np.radians(a), 0.9) for a in (30, 120))
    assert local["ratio"].item() == pytest.approx(long / short, rel=0.06)
    turns = np.radians(np.arange(0, 180, 15))
    ellipses = [
        [reach([0.375, 0.65], turn, level)[0] ** -2 for turn in turns] for level in (0.9, 0.14)
    ]
    near, far = np.degrees(np.angle(-np.dot(ellipses, np.exp(2j * turns)))) / 2
    assert near - 1 < local["angle"].item() < far + 1  # the contours turn a little as they widen


def test_the_stand_in_normalisation_is_close_and_exact_without_shear():
    lattice = bmr.Lattice(BOX, 10, 2, anisotropic=True)

    def sd(uv):
        return np.sqrt(
            np.diag(lattice.covariance(np.vstack([BOX, X[:60]]), anisotropy=uv, **PARAMS))
        )

    assert_allclose(sd([0.9, 0]), 2, rtol=1e-9)
    assert_allclose(sd([0, 0.75]), 2, rtol=0.01)


def test_every_form_agrees_with_the_plain_lattice_where_it_should():
    plain = bmr.Lattice(BOX, 4, 2)
    expected = plain.covariance(X[:9], **PARAMS)
    cross = np.array([[0, -1, 0], [-1, 4.49, -1], [0, -1, 0]])
    assert_allclose(plain.covariance(X[:9], sigma=2.0, nu=0.5, sar=[cross] * 2), expected)
    assert_allclose(
        plain.covariance(X[:9], sigma=2.0, nu=0.5, sar=[cross] * plain.n_basis), expected
    )
    free = bmr.Lattice(BOX, 4, 2, anisotropic=True, nonstationary=True)
    zeros = {name: np.zeros(shape) for name, shape in free.nonstationary.items()}
    assert_allclose(free.covariance(X[:9], anisotropy=[0, 0], **zeros, **PARAMS), expected)


def test_a_singular_proposal_has_no_density():
    weights = pt.tensor(shape=(1, 3))
    rv = bmr.LatticeNormal.dist(bmr.Lattice(X[:, 0], 9, 1), X[:, 0], sigma=1, sar=weights, noise=1)
    logp = interpret([weights], pm.logp(rv, X[:, 1]))
    assert np.isfinite(logp([[-1, 3, -1]]))
    assert logp([[-1, 0, -1]]) == logp([[0, 0, 0]]) == -np.inf


@pytest.mark.slow
def test_a_covariate_surface_explains_the_variance(tmp_path):
    sd, axis = np.exp(1.2 * X[:, 0]), np.linspace(0, 1, 5)
    east = xr.DataArray(np.tile(axis, (5, 1)), {"y": axis[::-1], "x": axis})
    lattice = bmr.Lattice(BOX, 6, 2, buffer=2)
    y = draw(np.outer(sd, sd) * lattice.covariance(X, **PARAMS), 15)
    fit, again = (
        bmr.fit(lattice, X, y, method="ml", nonstationary={"sigma": s})
        for s in (east, lambda p: 7 * p[:, 0])
    )
    assert fit.loglik == pytest.approx(again.loglik)
    local = fit.local_parameters([[0.1, 0.9], [0.5]])
    assert np.log(local["sd"][1, 0] / local["sd"][0, 0]).item() == pytest.approx(0.96, abs=0.2)
    assert_allclose(local["sd"][:, 0] ** 2, np.diag(fit.covariance([[0.1, 0.5], [0.9, 0.5]])))
    assert ((local["sd_lower"] < local["sd"]) & (local["sd"] < local["sd_upper"])).all()
    assert "The local standard deviation" in fit.report(tmp_path / "report.html").read_text()


def test_slopes_are_shrunk_on_a_stationary_field():
    lattice = bmr.Lattice(X[:, 0], 8, 2)
    y = draw(lattice.covariance(X[:, 0], **PARAMS), 1)[0]
    fit = bmr.fit(lattice, X[:, 0], y, method="ml", nonstationary=True)
    slopes = fit.summary().filter(like="slopes", axis=0)
    assert len(slopes) == 8  # two each for κ, σ, the weights and the noise
    assert (slopes["sd"] < 0.45).all()
    assert (slopes["estimate"].abs() < 3 * slopes["sd"]).all()


def test_the_sphere_has_no_seam_and_takes_either_convention():
    y = np.sin(np.radians(GLOBE[:, 0])) * np.cos(np.radians(GLOBE[:, 1])) ** 3 + 0.1 * rng.normal(
        size=200
    )
    other = np.column_stack([GLOBE[:, 0] % 360, GLOBE[:, 1]])
    fit, again = (
        bmr.fit(bmr.SphereLattice(P, 1, 2), P, y, fixed={**PARAMS, "noise": 0.1})
        for P in (GLOBE, other)
    )
    assert fit.loglik == pytest.approx(again.loglik)
    pairs = [
        [-180, 20],
        [180, 20],
        [0, 90],
        [123, 90],
        [10, -89.9999],
        [-170, -89.9999],
        [-60, 5],
        [300, 5],
    ]
    values = fit.predict(pairs).to_dataarray().values
    assert_allclose(values[:, ::2], values[:, 1::2], atol=1e-4)
    assert [bmr.SphereLattice(GLOBE, 0, k).n_basis for k in (1, 2, 3)] == [12, 54, 216]


def test_a_surface_follows_the_datas_convention_on_the_sphere():
    points = np.column_stack([GLOBE[:, 0] % 360, GLOBE[:, 1]])
    axes = {"longitude": [0, 360], "latitude": [-90, 90]}
    lattice = bmr.SphereLattice(
        points, 0, 1, nonstationary={"sigma": xr.DataArray([[0, 0], [1, 1]], axes)}
    )
    variances = np.diag(
        lattice.covariance([[-60, 0], [300, 0], [10, 0]], kappa=1, sigma_slopes=[0.5])
    )
    assert variances[0] == pytest.approx(variances[1])
    assert variances[0] > 5 * variances[2]


def test_a_periodic_axis_wraps():
    lattice = bmr.Lattice(X, 6, 2, periodic=(1.0, None))
    fit = bmr.fit(lattice, X, np.sin(2 * np.pi * X[:, 0]), fixed={**PARAMS, "noise": 0.1})
    values = fit.predict([[0.1, 0.5], [1.1, 0.5], [-4.9, 0.5]]).to_dataarray()
    assert_allclose(values, values[:, [0, 0, 0]])
    assert list(fit.summary().index[-2:]) == ["beta[intercept]", "beta[y]"]


SHORT = xr.DataArray(np.eye(2), {"x": [0, 0.5], "y": [0, 1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bmr.SphereLattice(GLOBE[:, ::-1]), "latitude must be within ±90"),
        (lambda: bmr.SphereLattice(GLOBE + np.array([800, 0])), "longitude must be from"),
        (lambda: bmr.SphereLattice(GLOBE[:, 0]), "two columns"),
        (lambda: bmr.SphereLattice(GLOBE, 2, 12), "would need at least"),
        (
            lambda: bmr.SphereLattice(GLOBE, 0, 1).covariance(GLOBE, sar=np.ones((1, 3, 3))),
            "rectangular",
        ),
        (
            lambda: bmr.Lattice(X, 4, 2, nonstationary={"kappa": SHORT}),
            "does not cover the lattice",
        ),
        (lambda: bmr.Lattice(X, 4, 2, nonstationary={"kappa": lambda p: 0 * p}), "is constant"),
        (lambda: bmr.Lattice(X, 4, 2, nonstationary="range"), "nonstationary must be one of"),
        (lambda: bmr.Lattice(X, 4, 2, nonstationary="anisotropy"), "anisotropic=True"),
        (lambda: bmr.Lattice(X[:, 0], anisotropic=True), "two dimensions"),
        (lambda: bmr.Lattice(X, 3, 2, periodic=(1, None)), "at least 5 nodes"),
        (lambda: bmr.Lattice(X, periodic=True), "positive period or None"),
        (
            lambda: bmr.Lattice(X, 4, 2).covariance(X, nu=1, sar=np.ones((2, 9))),
            r"sar must be of shape \(2, 3, 3\)",
        ),
        (
            lambda: bmr.Lattice(X, 4, 2).covariance(X, anisotropy=[0, 0], **PARAMS),
            "no parameter anisotropy",
        ),
        (
            lambda: bmr.Lattice(X, 4, 2, anisotropic=True).covariance(X, **PARAMS),
            "also needs anisotropy",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_sphere_takes_named_columns_in_either_order():
    europe = GLOBE[:8] / 6 + [10, 50]
    swapped = pd.DataFrame({"Lat": europe[:, 1], "Lon": europe[:, 0]})
    expected = bmr.SphereLattice(europe, 1, 2).covariance(europe, **PARAMS)
    for built, asked in (swapped, swapped), (swapped, europe), (europe, swapped):
        assert_allclose(bmr.SphereLattice(built, 1, 2).covariance(asked, **PARAMS), expected)
