"""What a costly model saves must change no conclusion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.inference.left_out import interpolated
from bayesmr.model import additive
from bayesmr.solvers import choice


@pytest.mark.parametrize(
    ("shape", "size", "asked"),
    [
        (lambda x: x**3, 3, 40),
        (np.square, 6, 56),
        (np.square, 3, 20),
        (np.sign, 3, 400),
        (np.square, 12, 400),
    ],
)
def test_leave_one_out_is_interpolated_only_where_that_is_accurate(shape, size, asked):
    points, counts = np.random.default_rng(0).normal(size=(400, size)), []
    truth = np.repeat([shape(points @ np.linspace(0, 1, 2 * size).reshape(size, 2))], 4, axis=0)
    truth[1] = np.exp(truth[1] / 50)

    def exact(index):
        counts.append(index.size)
        return truth[:, index]

    assert_allclose(interpolated(points, exact), truth, atol=1e-8)
    assert sum(counts) == asked


def test_an_interpolant_that_is_accepted_is_accurate_over_the_posterior():
    rng, asked = np.random.default_rng(0), []
    for bend in np.geomspace(0.03, 1, 40):
        points, counts = rng.normal(size=(400, 4)), []
        truth = np.sinh(bend * (points @ rng.normal(size=(4, 50)) / 2 + 0.5)) / bend
        parts = np.array([truth, np.ones_like(truth), truth, truth])
        found = interpolated(points, lambda i, p=parts, c=counts: c.append(i.size) or p[:, i])
        assert np.sqrt(np.mean((found[-1] - truth) ** 2) / truth.var(axis=0).mean()) < 0.1
        asked.append(sum(counts))
    assert set(asked) == {30, 70, 400}


@pytest.mark.slow
def test_a_costly_posterior_is_the_same_from_fewer_evaluations(monkeypatch):
    rain, counts = bmr.datasets.rainfall()[::3], []
    X, y, evaluate = rain[["x", "y"]], np.log(rain["precip"]), additive.AdditiveModel.evaluate
    monkeypatch.setattr(
        additive.AdditiveModel, "evaluate", lambda *a, **k: counts.append(1) or evaluate(*a, **k)
    )
    options = {"fixed": {"kappa": 1.0, "nu": 0.5}, "random_seed": 0, "progressbar": False}
    full, before = bmr.fit(bmr.Lattice(X, 6, 2), X, y, **options), len(counts)
    monkeypatch.setattr(additive, "_COSTLY_BYTES", 0)
    thrifty = bmr.fit(bmr.Lattice(X, 6, 2), X, y, **options)
    assert len(counts) - before < before - 350
    one, other = (fit.summary().loc[["sigma", "noise"]] for fit in (full, thrifty))
    assert (abs(one["estimate"] - other["estimate"]) < 0.15 * one["sd"]).all()
    assert_allclose(other["sd"], one["sd"], rtol=0.1)
    assert_allclose(thrifty.leave_one_out()["pit"], full.leave_one_out()["pit"], atol=0.01)
    kept = thrifty.idata["log_likelihood"]
    again = thrifty.idata.isel(draw=kept["draw"].values[:5])
    exact = bmr.compute_log_likelihood(again, model=thrifty.model)["log_likelihood"]["y"]
    assert_allclose(kept["y"][:, :5], exact, atol=0.02)


def test_a_large_model_can_have_its_anisotropy_fixed(monkeypatch):
    monkeypatch.setattr(choice, "MOST_DENSE", 10)
    model = bmr.Model("precip ~ field(x, y)", bmr.datasets.rainfall()[::40])
    assert model.fit("ml", fixed={"anisotropy": [0.75, 0]}).params["ratio"] == pytest.approx(2)


def test_work_in_pieces_changes_nothing(monkeypatch):
    monkeypatch.setattr(choice, "MOST_DENSE", 10)
    rain = bmr.datasets.rainfall()[::40]
    whole = (model := bmr.Model("precip ~ field(x, y)", rain)).fit("ml")
    expected = (
        (fit := model.fit("ml", fixed=whole.params)).loglik,
        *fit.predict(rain).to_dataarray().values.ravel(),
    )
    monkeypatch.setattr("bayesmr.solvers.regressions._PIECE", 9)
    monkeypatch.setattr("bayesmr.solvers.system._SHARD", 17)
    monkeypatch.setattr("bayesmr.solvers.regressions._ROOM", 1e5)
    monkeypatch.setattr("bayesmr.common.transforms._AT_ONCE", 9)
    fit = model.fit("ml", fixed=whole.params)
    assert_allclose([fit.loglik, *fit.predict(rain).to_dataarray().values.ravel()], expected, 1e-6)
