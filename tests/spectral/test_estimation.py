import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayesmr as bmr
from bayesmr import spectral
from bayesmr.geometry.points import grid_points
from bayesmr.pymc.target import Target
from bayesmr.spectral import Matern
from bayesmr.spectral.blocks import Expectation, Tiling

TRUTH = Matern(2.0, 3.0, 1.0)
FIELD = 5 + TRUTH.simulate((48, 48), random_seed=0)


@pytest.mark.parametrize("shape", [(7,), (6, 5), (3, 4, 4)])
def test_the_periodogram_is_its_definition(shape):
    z, steps = np.random.default_rng(0).normal(3, 2, shape), np.array([0.5, 2, 3])[: len(shape)]
    found = spectral.periodogram(z, spacing=steps, taper="none")
    points = grid_points([step * np.arange(n) for step, n in zip(steps, shape, strict=True)])
    sums = np.exp(-1j * grid_points(found.frequencies) @ points.T) @ (z - z.mean()).ravel()
    expected = np.abs(sums) ** 2 * np.prod(steps / (2 * np.pi)) / z.size
    np.testing.assert_allclose(found.values.ravel(), expected, atol=1e-12)


def test_a_taper_stops_leakage():
    smooth = Matern(1, 30, 2.0)
    z = smooth.simulate((64, 64), random_seed=0)
    found = {taper: spectral.periodogram(z, taper=taper) for taper in ("none", "hann")}
    ratios = {
        t: np.median(p.values / smooth.aliased_density(*p.frequencies)) for t, p in found.items()
    }
    assert ratios["none"] > 5
    assert ratios["hann"] == pytest.approx(np.log(2), rel=0.2)


def test_the_expected_periodogram_and_the_score_match_dense_algebra():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((1, 5, 6)) < 0.2, np.nan, rng.normal(size=(1, 5, 6)))
    blocks, weights = Tiling(values, 0.7), rng.random((1, 5, 6))
    points, g = grid_points([np.arange(5.0), np.arange(6.0)]), blocks.window.ravel()
    omega = grid_points([2 * np.pi * np.arange(5) / 5, 2 * np.pi * np.arange(4) / 6])
    rows = np.exp(-1j * omega @ points.T) * g @ (np.eye(30) - g / g.sum()) / np.sqrt(g @ g)
    covariance = np.outer(weights, weights) * TRUTH.between(points, points)
    found = Expectation(blocks, weights)(TRUTH.lag_table((5, 6), np.ones(2)))
    np.testing.assert_allclose(
        found.ravel(), np.diag(rows @ covariance @ rows.conj().T).real, atol=1e-12
    )
    multipliers, z = found**2, np.nan_to_num(values)
    matrix = (rows.conj().T * (blocks.counts * multipliers).ravel() @ rows).real
    pulled = blocks.quadratic(multipliers, blocks.transform(z))
    np.testing.assert_allclose(pulled.ravel(), matrix @ z.ravel(), atol=1e-10)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_whittle_standard_errors_match_the_spread(missing):
    rng, truth = np.random.default_rng(1), pd.Series({"sigma": 2.0, "ls": 3.0})
    fields = 5 + Matern(2, 3, 0.5).simulate((32, 32), draws=50, random_seed=rng)
    fields[rng.random(fields.shape) < missing] = np.nan
    tables = [spectral.whittle(z, fixed={"nu": 0.5}).summary()[:2] for z in fields]
    z = np.array([np.log(t["estimate"] / truth) / (t["sd"] / t["estimate"]) for t in tables])
    assert np.abs(z.mean(axis=0)).max() < 0.5
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.3)


def test_whittle_recovers_a_matern_with_a_nugget_in_any_units():
    rng = np.random.default_rng(0)
    z = 5 + Matern(2, 6, 1.5).simulate((128, 128), random_seed=rng) + rng.normal(0, 0.2, (128, 128))
    table = spectral.whittle(z, nugget=True).summary()
    assert (abs(table["estimate"] - [2, 6, 1.5, 0.2]) < 3 * table["sd"]).all()
    labelled = xr.DataArray(1e3 * z, {"x": 30.0 * np.arange(128), "y": -30.0 * np.arange(128)})
    scaled = spectral.whittle(labelled, nugget=True).summary()
    np.testing.assert_allclose(scaled, table.mul([1e3, 30, 1, 1e3], axis=0), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "model", "shape"),
    [
        ("spherical", spectral.Spherical(2, 6), (48, 48)),
        ("squared_exponential", spectral.SquaredExponential(2, 1.1), (48, 48)),
        ("powered_exponential", spectral.PoweredExponential(2, 3, 1.4), (14, 14, 14)),
        ("triangular", spectral.Triangular(2, 3.5), 2000),
    ],
)
def test_other_models(name, model, shape):
    fit = spectral.whittle(model.simulate(shape, random_seed=0), name)
    errors = (fit.model.summary() - model.summary())["value"] / pd.Series(fit.standard_errors)
    assert errors.abs().max() < 3
    np.testing.assert_allclose(fit.model.summary(), model.summary(), rtol=0.25)


@pytest.mark.parametrize("estimator", [spectral.least_squares, spectral.log_linear])
def test_power_laws_are_unbiased_at_a_long_range(estimator):
    model = Matern(2, 40, 0.6)
    fits = [estimator(z, spacing=2) for z in model.simulate((40, 40), 2, draws=40, random_seed=0)]
    truth = {"nu": 0.6, "scale": model.density(1e3) * 1e3**3.2}
    z = np.array(
        [[(f.params[n] - v) / f.standard_errors[n] for n, v in truth.items()] for f in fits]
    )
    assert np.abs(z.mean(axis=0)).max() < 0.5
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.3)


@pytest.mark.slow
def test_the_pymc_term_has_its_gradient_and_the_estimators_spread():
    with pm.Model() as model:
        params = {name: pm.LogNormal(name, 0.5, 1) for name in ("sigma", "ls", "nu")}
        bmr.WhittleLikelihood("field", FIELD, **params)
        draws = bmr.sample(250, random_seed=0, progressbar=False)["posterior"]
    table = spectral.whittle(FIELD).summary()[:3]
    for name, row in table.iterrows():
        assert float(draws[name].median()) == pytest.approx(row["estimate"], abs=row["sd"] / 2)
        assert float(draws[name].std()) == pytest.approx(row["sd"], rel=0.25)
    target, at = Target(model), np.log([1.5, 2.0, 0.8])
    slopes = [(target.logp(at + h) - target.logp(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(target.logp_and_gradient(at)[1], slopes, rtol=1e-5)


def test_the_criterion_finds_the_number_of_components():
    parts = [Matern(1, 3, 0.5), Matern(3, 3, 0.5)]
    mixture = spectral.Mixture(parts, [[15.5, 31.5], [47.5, 31.5]], 1.2 * np.hypot(16, 32))
    options = {"tiles": [1, (2, 1), 2], "fixed": {"nu": 0.5}}
    found = spectral.fit_mixture(mixture.simulate((64, 64), random_seed=0), **options)
    table = found.summary()
    assert (abs(table["sigma"] - [1, 3]) < 3 * table["sigma sd"]).all()
    assert (
        len(spectral.fit_mixture(parts[0].simulate((64, 64), random_seed=0), **options).summary())
        == 1
    )


HOLED = np.where(np.eye(48), np.nan, FIELD)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectral.periodogram(HOLED), r"no NaN, but field\[0, 0\] is nan"),
        (lambda: spectral.least_squares(HOLED), "no NaN"),
        (lambda: spectral.whittle(pd.DataFrame(FIELD, np.arange(48) ** 2)), "Axis 0 .* uneven"),
        (lambda: spectral.whittle(FIELD[:3]), "at least 4 × 4 values, and has 3 × 48"),
        (lambda: spectral.whittle(np.ones((9, 9))), "does not vary"),
        (lambda: spectral.whittle(FIELD, fixed={"nu": 0}), "nu must be positive"),
        (lambda: spectral.whittle(FIELD, taper="tukey"), "taper must be one of"),
        (lambda: spectral.log_linear(FIELD, band=(0.01, 0.02)), "band holds 0 frequencies"),
        (lambda: spectral.fit_mixture(FIELD, [4]), "at least 64 × 64"),
        (lambda: bmr.WhittleLikelihood("w", FIELD, sigma=1.0), "also needs ls and nu"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
