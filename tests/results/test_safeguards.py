"""Checks that can fail, and settings that are obeyed everywhere."""

import threading

import numpy as np
import pymc as pm
import pytest
from threadpoolctl import threadpool_limits

import bayesmr as bmr
from bayesmr.common.errors import TooLargeError
from bayesmr.common.optimize import Maximum
from bayesmr.common.threads import limited_blas
from bayesmr.gaussian.basis import FactorizedBasis
from bayesmr.inference import ascent
from bayesmr.inference import convergence as summit
from bayesmr.linalg import available_engines, engines
from bayesmr.model.additive import AdditiveModel
from bayesmr.pymc import sampling
from bayesmr.report.verdict import verdicts

ML = {"method": "ml", "progressbar": False}


def test_a_saddle_is_no_optimum_and_is_left():
    def objective(point):
        x, y = point
        return -(x**2) + y**2 - y**4, np.array([-2 * x, 2 * y - 4 * y**3])

    saddle, limits = Maximum(np.zeros(2), 0.0, np.zeros(2)), np.array([[-5.0, 5]] * 2)
    assert "saddle" in summit.shortfall(np.diag([2.0, -2]), saddle, limits, 0.01)[0]
    top, information = summit.polish(objective, saddle, limits)
    assert top.value == pytest.approx(0.25)
    assert not summit.shortfall(information, top, limits, 0.01)


def test_a_slope_without_curvature_is_no_optimum():
    slope = Maximum(np.zeros(1), 0.0, np.ones(1))
    assert summit.shortfall(np.zeros((1, 1)), slope, np.array([[-5.0, 5]]), 0.01)


def test_a_gradient_of_nan_is_reported(survey, monkeypatch):
    gradient = FactorizedBasis.gradient
    monkeypatch.setattr(FactorizedBasis, "gradient", lambda *a: [np.nan * g for g in gradient(*a)])
    with pytest.warns(bmr.ConvergenceWarning, match="no finite slope"):
        fit = bmr.fit(*survey[:3], **ML)
    assert verdicts(fit)[0].good is False


def test_a_taper_can_be_too_smooth_and_the_advice_helps():
    rng = np.random.default_rng(0)
    X = np.sort(rng.random((400, 1)), axis=0)
    y, taper = np.sin(150 * X[:, 0]) + 0.1 * rng.normal(size=400), bmr.Taper(X, 300)
    with pytest.warns(bmr.ResolutionWarning, match="Estimate ls and nu"):
        smooth = bmr.fit(taper, X, y, fixed={"nu": 2.5, "ls": 0.5, "sigma": 1.0}, **ML)
    assert verdicts(smooth)[2].good is False
    advised = bmr.fit(taper, X, y, **ML)
    assert not advised.estimate.resolution.too_coarse
    assert advised.loglik > smooth.loglik + 100


def test_one_core_is_kept_to_when_predicting(survey, monkeypatch):
    krige, seen = FactorizedBasis.krige, []

    def watched(*arguments):
        seen.append(limited_blas.allowed)
        return krige(*arguments)

    monkeypatch.setattr(FactorizedBasis, "krige", watched)
    with threadpool_limits(2):
        usual = limited_blas.allowed
        for cores in 1, None:
            bmr.fit(*survey[:3], cores=cores, **ML).predict(survey[1])
    assert seen == [1, usual]


@pytest.mark.skipif("cholmod" not in available_engines(), reason="scikit-sparse is not installed")
@pytest.mark.parametrize("engine", ["builtin", "cholmod"])
def test_every_factorisation_is_on_the_engine_asked_for(survey, engine, monkeypatch):
    resolve, seen, (_, X, y, _) = engines.resolve_engine, set(), survey
    monkeypatch.setattr(engines, "resolve_engine", lambda name: seen.add(name) or resolve(name))
    lattice = bmr.Lattice(X, 4, 1, anisotropic=True)
    for structure, own in [
        (lattice, {"kappa": 1, "anisotropy": [0.2, 0]}),
        (bmr.Taper(X, 20), {"ls": 0.3}),
    ]:
        fit = bmr.fit(structure, X, y, fixed={"sigma": 1, "noise": 1, **own}, engine=engine)
        fit.simulate(X[:5] * 0.99, 2, conditional=False)
    assert seen == {engine}


def test_the_pilot_does_not_swallow_a_memory_refusal(survey, monkeypatch):
    def refuse(*_):
        raise TooLargeError("too large")

    monkeypatch.setattr(ascent, "_LARGE_COUNT", 10)
    monkeypatch.setattr(bmr.Lattice, "part", refuse)
    with pytest.raises(MemoryError, match="too large"):
        bmr.fit(*survey[:3], **ML)


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
def test_a_run_keeps_its_coefficients_when_an_identical_one_ends(survey, monkeypatch):
    lattice, X, y, z = survey

    def sample():
        with pm.Model(model=None):
            scales = {"sigma": 2.0, "kappa": 1.0, "nu": 0.5, "noise": pm.Exponential("noise", 1)}
            bmr.LatticeNormal("y", lattice, X, design=z, beta_sd=1.0, observed=y, **scales)
            bmr.sample(20, chains=1, cores=1, random_seed=0, progressbar=False)

    collect, compute, counts = sampling._collect, AdditiveModel.evaluate, []

    def overtaken(*arguments):
        if threading.current_thread() is main:
            (other := threading.Thread(target=sample)).start()
            other.join()
            counts.clear()
        return collect(*arguments)

    main = threading.current_thread()
    monkeypatch.setattr(sampling, "_collect", overtaken)
    monkeypatch.setattr(AdditiveModel, "evaluate", lambda *a: counts.append(1) or compute(*a))
    sample()
    assert not counts
