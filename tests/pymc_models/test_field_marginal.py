"""`Field.marginal_likelihood` and `Field.conditional`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmr as bmr
from bayesmr.common.transforms import Power
from tests.pymc_models.fields import (
    DOSE,
    NEW,
    NEW_DOSE,
    QUIET,
    X,
    Y,
    assert_drawn_from,
    density,
    gp_covariance,
    no_compiler,  # noqa: F401
    predicted,
    slope_and_difference,
    somewhere,
    term_of,
    trace_of,
)

BOX = np.array([[0.0, 0], [3, 3]])
LATTICE, TAPER = bmr.Lattice(BOX, 4, 2, buffer=1), bmr.Taper(X, 12)
WAVELET = bmr.Wavelet(BOX, shape=(8, 8))
NODES = np.stack(np.meshgrid(*[np.linspace(0, 3, 8)] * 2, indexing="ij"), -1).reshape(-1, 2)
ROOT = WAVELET.approximate(np.exp(-np.linalg.norm(NODES - NODES[:, None], axis=2)))
FIXED = {"sigma": 1.5, "kappa": 0.8, "nu": 0.7}
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + np.sin(2 * X[:, 0])))


def scales():
    return [pm.LogNormal(name) for name in ("a", "s1", "k1", "n1", "s2", "noise")]


def test_a_sum_with_a_nonlinear_mean_has_the_density_and_gradient_of_gp_marginal():
    with pm.Model() as ours:
        a, s1, k1, n1, s2, noise = scales()
        level = bmr.Field("level", X, stationary=True, sigma=s1, kappa=k1, nu=n1)
        slope = bmr.Field("slope", X, stationary=True, sigma=s2, kappa=0.5, nu=1.5)
        mu = 4 * pm.math.exp(-a * X[:, 0])
        (level + DOSE * slope).marginal_likelihood("y", Y, mu=mu, noise=noise)
    with pm.Model() as theirs:
        a, s1, k1, n1, s2, noise = scales()
        varying = gp_covariance(X, s2, 0.5, 1.5, 3) * pm.gp.cov.Linear(3, 0, active_dims=[2])
        gp = pm.gp.Marginal(
            mean_func=lambda x: 4 * pm.math.exp(-a * x[:, 0]),
            cov_func=gp_covariance(X, s1, k1, n1, 3) + varying,
        )
        gp.marginal_likelihood("y", np.c_[X, DOSE], Y, sigma=noise, jitter=0.0)
    point = somewhere(ours)
    for found, expected in zip(density(ours)(point), density(theirs)(point), strict=True):
        assert_allclose(found, expected, rtol=1e-6)


def test_a_conditional_is_that_of_gp_marginal():
    with pm.Model() as model:
        field = bmr.Field("f", X, stationary=True, **FIXED)
        field.marginal_likelihood("y", Y, mu=4.0, noise=pm.Exponential("noise", 1))
        field.conditional("new", NEW, mu=4.0)
        field.conditional("seen", NEW, mu=4.0, pred_noise=True)
        new, seen = predicted(trace_of(model, 1500, noise=0.7), ["new", "seen"])
    with pm.Model():
        gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(4), cov_func=gp_covariance(X, **FIXED))
        gp.marginal_likelihood("y", X, Y, sigma=0.7)
        mean, covariance = gp.predict(NEW, point={})
    assert_drawn_from(new, mean, covariance)
    assert_drawn_from(seen - new, 0, 0.49 * np.eye(3))


STRUCTURES = {
    "default": ({"stationary": True}, FIXED),
    "lattice": ({"structure": LATTICE}, FIXED),
    "taper": ({"structure": TAPER}, {"sigma": 1.5, "ls": 0.8, "nu": 0.5}),
    "wavelet": ({"structure": WAVELET, "root": ROOT}, {"sigma": 1.5, "threshold": 0.01}),
}


def field_of(name, kind, **given):
    options, params = STRUCTURES[kind]
    return bmr.Field(name, X, **options, **(params | given))


def covariance_of(kind, points):
    params = STRUCTURES[kind][1]
    if kind == "default":
        return gp_covariance(X, **params)(points).eval()
    if kind == "lattice":
        return LATTICE.covariance(points, **params)
    field = next(iter(field_of("any", kind)._multipliers))
    return field.term.between(points, points, field.fixed)


SUMS = [
    ("default", "default"),
    ("lattice", "lattice"),
    ("default", "lattice"),
    ("taper", "wavelet"),
]


@pytest.mark.skipif(not hasattr(pm, "FrozenModel"), reason="this PyMC cannot freeze a model")
def test_a_frozen_model_draws_what_the_original_does():
    from pymc.model.transform.optimization import freeze_model

    with pm.Model() as model:
        field, noise = bmr.Field("f", X, stationary=True, **FIXED), pm.Exponential("noise", 1)
        field.marginal_likelihood("y", Y, noise=noise, design=np.ones((30, 1)), beta_sd=30.0)
    posterior = trace_of(model, 5, noise=np.linspace(0.4, 0.8, 5))["posterior"]
    plain, frozen = (
        pm.compute_deterministics(posterior, var_names=["y_beta"], model=m, progressbar=False)
        for m in (model, freeze_model(model))
    )
    np.testing.assert_allclose(frozen["y_beta"], plain["y_beta"])
    point = model.initial_point(0)
    assert freeze_model(model).compile_logp()(point) == pytest.approx(model.compile_logp()(point))


@pytest.mark.parametrize("kinds", SUMS, ids="+".join)
@pytest.mark.slow
def test_the_fields_of_a_sum_and_its_coefficients_are_drawn_jointly(kinds):
    design, y = np.c_[np.ones(30), DOSE], np.where(np.arange(30) == 4, np.nan, Y)
    with pm.Model() as model:
        level, slope = field_of("level", kinds[0]), field_of("slope", kinds[1])
        noise = pm.Exponential("noise", 1)
        total = level + slope * DOSE
        total.marginal_likelihood("y", y, mu=1.0, noise=noise, design=design, beta_sd=3.0)
        first = pm.Deterministic("first", 2 * level.conditional("level_new", NEW))
        slope.conditional("slope_new", pm.Data("where", NEW))
        idata = trace_of(model, 700, noise=0.5 + 1e-9 * np.arange(700))
        beta = pm.compute_deterministics(
            idata["posterior"], var_names=["y_beta"], progressbar=False
        )["y_beta"].values[0]
        drawn = predicted(trace_of(model, 700, noise=0.5, y_beta=beta), ["first", "slope_new"])
    assert first.ndim == 1
    points, seen = np.vstack([X, NEW]), ~np.isnan(y)
    one, two = (covariance_of(kind, points) for kind in kinds)
    cross = np.vstack([one[30:, :30], two[30:, :30] * DOSE, 9 * design.T])[:, seen]
    whole = one[:30, :30] + two[:30, :30] * np.outer(DOSE, DOSE) + 9 * design @ design.T
    whole = (whole + 0.25 * np.eye(30))[seen][:, seen]
    prior = np.zeros((8, 8))
    prior[:3, :3], prior[3:6, 3:6], prior[6:, 6:] = one[30:, 30:], two[30:, 30:], 9 * np.eye(2)
    weights = np.linalg.solve(whole, cross.T).T
    draws = np.hstack([drawn[0] / 2, drawn[1], beta])
    assert_drawn_from(draws, weights @ (y[seen] - 1), prior - weights @ cross.T)
    logp = model.compile_logp([model["y"]])({"noise_log__": np.log(0.5)})
    assert_allclose(logp, stats.multivariate_normal(cov=whole).logpdf(y[seen] - 1), rtol=1e-7)


@pytest.mark.parametrize("family", ["normal", "negative_binomial"])
@pytest.mark.parametrize("kinds", [*SUMS, ("taper",), ("wavelet",), ("lattice",)], ids="+".join)
def test_every_structure_has_default_priors_and_an_exact_gradient(kinds, family):
    with pm.Model() as model:
        fields = [bmr.Field(f"f{i}", X, **STRUCTURES[k][0]) for i, k in enumerate(kinds)]
        total = sum(field * by for field, by in zip(fields, (1, DOSE), strict=False))
        y = Y if family == "normal" else COUNTS
        total.marginal_likelihood("y", y, mu=pm.Normal("a", 1), family=family)
        fields[0].conditional("new", NEW)
    assert {"f0_sigma", "y_noise" if family == "normal" else "y_dispersion"} <= {*model.named_vars}
    assert_allclose(*slope_and_difference(model, somewhere(model)), rtol=2e-4)
    assert np.isfinite(pm.draw(model["new"], random_seed=0)).all()


def test_the_papers_parameters_take_priors():
    taper = bmr.Taper(X, 12, max_bandwidth=3.0)
    stencil = np.array([[0.0, -1, 0], [-1, 5, -1], [0, -1, 0]])
    with pm.Model() as model:
        sar = pm.Normal("sar", np.stack([stencil] * 2), 0.1)
        fields = [
            bmr.Field("lattice", X, structure=LATTICE, sar=sar),
            bmr.Field("taper", X, structure=taper, bandwidth=pm.Uniform("bandwidth", 0.5, 3)),
            bmr.Field("wave", X, structure=WAVELET, root=ROOT, threshold=pm.HalfNormal("t", 0.1)),
        ]
        for i, field in enumerate(fields):
            field.marginal_likelihood(f"y{i}", Y - 5)
    assert_allclose(*slope_and_difference(model, somewhere(model)), rtol=1e-5)


def test_with_a_transform_the_mean_is_on_the_transformed_scale():
    y = np.exp(Y / 4)
    with pm.Model() as model:
        field, mu = field_of("f", "default"), pm.Normal("a", 3) + pm.Normal("b") * DOSE
        field.marginal_likelihood("y", y, mu=mu, transform="auto", noise=0.5)
    point = {"a": np.array(3.2), "b": np.array(0.4), "y_power": np.array(0.3)}
    power = Power.suiting(y).at(0.3)
    covariance = covariance_of("default", X) + 0.25 * np.eye(30)
    expected = stats.multivariate_normal(3.2 + 0.4 * DOSE, covariance).logpdf(power.forward(y))
    jacobian = np.log((power.forward(y + 1e-6) - power.forward(y - 1e-6)) / 2e-6).sum()
    assert_allclose(model.compile_logp([model["y"]])(point), expected + jacobian, rtol=1e-7)
    assert_allclose(*slope_and_difference(model, point), rtol=1e-6)


@pytest.mark.parametrize("rows", [30, 700])
def test_the_default_field_is_that_of_a_formula(rows):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((rows, 2)), columns=["x", "y"]).assign(t=np.arange(rows) % 3)
    table["z"] = rng.poisson(np.exp(1 + np.sin(5 * table["x"])))
    formula = bmr.Model("z ~ field(x, y, time=t, trend=False)", table, family="poisson").to_pymc()
    with pm.Model() as model:
        field = bmr.Field("f", table[["x", "y"]], time=table["t"])
        options = {"design": np.ones(rows), "beta_sd": np.inf}
        field.marginal_likelihood("z", table["z"], family="poisson", **options)
    point = somewhere(formula)
    found = model.compile_logp()({f"f_{name}": value for name, value in point.items()})
    assert_allclose(found, formula.compile_logp()(point), rtol=1e-8)


def test_a_range_is_in_the_maps_units_and_has_a_gradient():
    with pm.Model() as model:
        field = bmr.Field("f", X, range=pm.LogNormal("reach", 0, 0.3))
        field.marginal_likelihood("y", Y, mu=5.0)
    assert_allclose(*slope_and_difference(model, somewhere(model)), rtol=1e-5)
    term = term_of(bmr.Field("g", X, stationary=True))
    params = {"sigma": np.ones(()), "nu": np.array(0.6), "range": np.array(1.3)}
    found = term.between(np.zeros((1, 2)), np.array([[0.5, 1.2]]), params)
    assert_allclose(found, 0.14, atol=1e-3)


@pytest.mark.slow
def test_a_large_sum_predicts_as_the_exact_model_does():
    rng = np.random.default_rng(0)
    places, dose = 3 * rng.random((900, 2)), rng.normal(size=900)
    y = np.sin(2 * places[:, 0]) + dose * np.cos(places[:, 1]) + 0.5 * rng.normal(size=900)
    with pm.Model() as model:
        level, slope = (bmr.Field(name, places, stationary=True, **FIXED) for name in "ls")
        (level + slope * dose).marginal_likelihood("y", y, noise=pm.Exponential("noise", 1))
        (level + slope * NEW_DOSE).conditional("new", NEW)
        draws = predicted(trace_of(model, 150, noise=0.5), ["new"])[0]
    by = np.append(dose, NEW_DOSE)
    whole = gp_covariance(places, **FIXED)(np.vstack([places, NEW])).eval() * (1 + np.outer(by, by))
    weights = np.linalg.solve(whole[:900, :900] + 0.25 * np.eye(900), whole[:900, 900:]).T
    assert_drawn_from(draws, weights @ y, whole[900:, 900:] - weights @ whole[:900, 900:])


def test_dates_degrees_and_new_places():
    where = pd.DataFrame({"latitude": 40 + X[:, 1], "longitude": X[:, 0] - 100})
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(30) % 3, "D")
    with pm.Model() as model:
        field = bmr.Field("f", where, time=days, stationary=True, range=150.0, nu=1.0, rho=0.5)
        field.marginal_likelihood("y", Y, mu=5.0, noise=1e-3)
        field.conditional("then", where[:1], time="2024-01-01", mu=5.0)
        field.conditional("moved", pm.Data("at", [[-99.0, 41.0]]), time=days[1], mu=5.0)
        pm.set_data({"at": where[["longitude", "latitude"]].to_numpy()[[1, 4]]})
        then, moved = predicted(trace_of(model, 3, f_sigma=2.0), ["then", "moved"])
    assert_allclose(np.hstack([then, moved]), np.tile(Y[[0, 1, 4]], (3, 1)), atol=0.01)


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
def test_one_plain_field_serves_the_packages_own_predictions():
    with pm.Model():
        field = field_of("f", "default")
        field.marginal_likelihood("y", Y, mu=5.0)
        idata = bmr.sample(100, chains=1, **QUIET)
        field.conditional("new", NEW, mu=5.0)
        expected, draws = bmr.predict(idata, NEW), predicted(idata, ["new"])[0]
    assert_allclose((draws.mean(axis=0) - expected["mean"]) / expected["sd"], 0, atol=0.4)


def used_twice(field):
    field.marginal_likelihood("y", Y)
    field.marginal_likelihood("z", Y)


def predicting_a_sum(field):
    (field * DOSE).marginal_likelihood("y", Y)
    bmr.predict(trace_of(pm.modelcontext(None), 1), NEW)


def in_another_model(field):
    field.marginal_likelihood("y", Y)
    with pm.Model(model=None):
        field.conditional("new", NEW)


def with_the_old_multiplier(field):
    (total := field * DOSE).marginal_likelihood("y", Y)
    total.conditional("new", NEW)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (used_twice, "use its prior in all of them"),
        (predicting_a_sum, "Predict with the conditional"),
        (in_another_model, "belongs to another model"),
        (with_the_old_multiplier, "X_new has 3 rows"),
        (lambda f: f.conditional("new", NEW), "in no likelihood yet"),
        (lambda f: f + 1.5, "Give anything else as mu"),
        (lambda f: f * f, "not Gaussian"),
        (lambda f: (pm.Normal("b") * f).marginal_likelihood("y", Y), "a random sigma"),
        (lambda f: (f * DOSE[:5]).marginal_likelihood("y", Y), r"shape \(30,\)"),
        (lambda f: f.marginal_likelihood("y", Y[:5]), r"y must have shape \(30,\)"),
        (lambda f: f.marginal_likelihood("y", Y, sigma=1), "given to bmr.Field"),
        (lambda f: f.marginal_likelihood("y", Y, family="poisson"), "The family is poisson"),
        (lambda f: f.marginal_likelihood("y", Y, family="hurdle_gamma"), "two likelihoods"),
        (lambda f: f.marginal_likelihood("y", Y, time=1), "give it to bmr.Field too"),
        (lambda f: f.marginal_likelihood("y", Y, weights=pm.Data("w", Y)), "not a pm.Data"),
        (lambda f: bmr.Field("g", X, sigma=-1), "sigma must be positive"),
        (lambda f: bmr.Field("g", X, ls=1), "Unknown parameter 'ls'"),
        (lambda f: bmr.Field("g", X, range=1, kappa=1), "not both"),
        (lambda f: bmr.Field("g", X, structure=WAVELET), "needs root="),
        (lambda f: bmr.Field("g", X, time=DOSE).prior("v", NEW), "needs time="),
    ],
)
def test_bad_input(use, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        use(bmr.Field("f", X, stationary=True))
