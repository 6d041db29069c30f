"""The posterior of the linear predictor, against exact integrals and by what must add up."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmr as bmr
from bayesmr.common.compat import from_groups
from bayesmr.families.registry import BY_NAME
from bayesmr.inference.coordinates import Coordinates
from bayesmr.model import propagation
from bayesmr.model.data import Data
from bayesmr.model.rows import Rows
from bayesmr.model.tilted import Cavity, Tilted
from bayesmr.solvers import choice
from tests import laws

QUIET = {"progressbar": False, "random_seed": 0}
OWN = laws.OWN | {"negative_binomial": {"dispersion": 3.0}}
WITH_ZEROS = ["bernoulli", "binomial", "poisson", "negative_binomial", "tweedie"]


def hauls(family, n=200, seed=0):
    """Nothing lives in the deeper half."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((n, 3)) * [1, 1, 400], columns=["x", "y", "depth"])
    eta = 1.5 - ((rows["depth"] - 90) / 45) ** 2 + 0.5 * np.sin(5 * rows["x"])
    observation = laws.distribution(family, eta.values.clip(-30), 6, laws.OWN[family])
    return rows.assign(v=1.0 * observation.rvs(random_state=rng), n=6)


def model(family, rows, right="s(depth) + field(x, y, stationary=True)", **options):
    trials = "n" if family == "binomial" else None
    return bmr.Model(f"v ~ {right}", rows, family=family, trials=trials, **options)


@pytest.mark.parametrize("family", [*WITH_ZEROS, "gamma"])
def test_a_row_s_moments_are_integrals_however_wide_its_cavity(family):
    centre, sd = np.array([0.5, -2, -30, 1, 0.2]), np.array([0.3, 3, 10, 2, 1e-3])
    y = np.array([1.0, 0, 0, 1, 0]) + 0.1 * (family == "gamma")
    centre[2] = 3 if family == "gamma" else centre[2]
    size, params = np.full(5, 4.0 if family == "binomial" else 1.0), OWN[family]
    observation = BY_NAME[family](Data(Rows.at(np.zeros((1, 1))), np.ones(1)))
    with np.errstate(all="ignore"):
        found = Tilted(observation, params, y, size, Cavity(centre, 0 * sd, sd**-2), sd).normal()

    scores = np.linspace(-9, 16, 5001)[:, None]
    eta = centre + sd * scores
    with np.errstate(all="ignore"):
        logs = laws.log_density(family, y, eta.clip(-60, 600), size, params) - scores**2 / 2
    weights = special.softmax(np.nan_to_num(logs, nan=-np.inf), axis=0)
    mean = np.sum(weights * eta, axis=0)
    variance = np.sum(weights * (eta - mean) ** 2, axis=0)
    if family not in ("bernoulli", "binomial"):
        variance = np.minimum(variance, 2 * special.logsumexp(eta - mean, 0, weights))
    assert_allclose((centre + found[0] - mean) / sd, 0, atol=1e-4)
    assert_allclose(found[1], variance, 1e-3)


@pytest.mark.parametrize("family", WITH_ZEROS)
def test_means_and_their_sum_are_close_to_the_exact_posterior_s(family):
    """Two groups of zeros under a wide prior, and two others: each is an integral of its own."""
    y = np.array([0.0] * 16 + [1, 0, 1, 1, 0, 1, 1, 1])
    rows = pd.DataFrame({"g": np.repeat([0, 1, 2, 3], [12, 4, 4, 4]), "v": y, "n": 3})
    params = laws.OWN[family]
    fit = model(family, rows, "0 + (1 | g)").fit("ml", fixed={"group_g_sigma": 8.0, **params})
    eta, size = np.linspace(-60, 30, 901)[:, None], 3 if family == "binomial" else 1
    terms = laws.log_density(family, y, eta + 0 * y, size, params)
    logs = pd.DataFrame(terms.T).groupby(rows["g"]).sum().values.T + stats.norm.logpdf(eta, 0, 8)
    means = size * special.expit(eta) if family in WITH_ZEROS[:2] else np.exp(eta)
    exact = np.sum(special.softmax(logs, axis=0) * means, axis=0)
    found = fit.predict(rows.drop_duplicates("g"))["mean"].values
    assert_allclose(found, exact, 0.04, 0.04)


@pytest.mark.parametrize(
    "solver", ["dense", pytest.param("sparse", marks=pytest.mark.slow), "lattice"]
)
@pytest.mark.parametrize("family", WITH_ZEROS)
def test_fitted_means_add_up_under_a_smooth_over_zeros(family, solver, monkeypatch):
    monkeypatch.setattr(choice, "MOST_DENSE", 100 if solver == "sparse" else 2000)
    rows = hauls(family)
    structure = bmr.Lattice(rows[["x", "y"]], 4, 2) if solver == "lattice" else None
    fixed = {"sigma": 0.5, "kappa": 0.5, "nu": 1.5, "s_depth_sigma": 10.0, **laws.OWN[family]}
    fit = model(family, rows, structure=structure).fit("reml", fixed=fixed)
    mean, deep = fit.predict(rows)["mean"].values, rows["depth"] > 260
    close = 0.01 if family in WITH_ZEROS[:3] else 0.05
    assert mean.sum() == pytest.approx(rows["v"].sum(), rel=close)
    assert rows["v"][deep].sum() == 0
    assert mean[deep].sum() < 0.5
    assert fit.leave_one_out()["mean"].sum() == pytest.approx(rows["v"].sum(), rel=0.1)
    assert fit.predict(rows.assign(depth=430.0))["mean"].max() < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.parametrize("method", ["ml", "laplace", "bayes"])
def test_they_add_up_by_every_method(method):
    rows = hauls("poisson", 150)
    fit = model("poisson", rows, "s(depth)").fit(method, draws=50, **QUIET)
    total = fit.total(rows, random_seed=0).iloc[0]
    assert total["mean"] == pytest.approx(rows["v"].sum(), rel=0.01)
    assert total["sd"] == pytest.approx(np.sqrt(rows["v"].sum()), rel=0.15)


def test_they_add_up_for_the_distribution():
    rows = hauls("poisson").assign(y=lambda r: r["depth"] / 400)
    X, design = rows[["x", "y"]], np.column_stack([np.ones(200), rows["x"]])
    with pm.Model():
        bmr.LatticeGLM(
            "v", bmr.Lattice(X, 5, 2), X, family="poisson", sigma=pm.Exponential("sigma", 0.1),
            kappa=0.5, nu=2.0, design=design, beta_sd=np.inf, observed=rows["v"],
        )  # fmt: skip
        draws = xr.Dataset({"sigma": (("chain", "draw"), [[20.0, 30.0]])}, {"chain": [0]})
        found = bmr.predict(from_groups({"posterior": draws}), X, design=design, progressbar=False)
        with pytest.warns(bmr.ExtrapolationWarning, match="2 lie beyond the data in column 1"):
            bmr.predict(from_groups({"posterior": draws}), X[:2], design=[[1, 2.0], [1, 3.0]])
    assert found["mean"].sum() == pytest.approx(rows["v"].sum(), rel=0.01)


@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial"])
def test_a_class_of_one_row_and_huge_values_settle(family):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"c": ["one", "two", "two", *["many"] * 37]})
    rows["v"] = rng.poisson(rng.gamma(1, 1e7, 40)) + 1.0
    fit = model(family, rows, "c").fit("ml")
    assert_allclose(fit.predict(rows[3:4])["mean"], rows["v"][3:].mean(), 0.05)
    assert np.isfinite(fit.leave_one_out()["log_density"]).all()


def test_a_second_prediction_repeats_no_search_and_changes_nothing(monkeypatch):
    rows = hauls("poisson", 60)
    fit = model("poisson", rows).fit("reml")
    first, other = fit.predict(rows), model("poisson", rows).fit("reml")
    monkeypatch.setattr(propagation, "_MOST_ROUNDS", 0)
    assert fit.predict(rows).identical(first)
    with pytest.raises(ValueError, match="did not settle"):
        other.predict(rows)


@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
@pytest.mark.parametrize("on_lattice", [False, True])
def test_the_field_leaves_skewed_values_their_dispersion(family, on_lattice):
    rng = np.random.default_rng(3)
    rows = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
    eta = 5 + np.sin(5 * rows["x"]) * np.cos(4 * rows["y"])
    rows["v"] = laws.distribution(family, eta.values, 1, {"dispersion": 4.0}).rvs(random_state=rng)
    structure = bmr.Lattice(rows[["x", "y"]], 8, 3) if on_lattice else None
    fit = model(family, rows, "field(x, y)", structure=structure).fit("reml", **QUIET)
    assert fit.params["dispersion"] == pytest.approx(4.0, rel=0.25)
    assert fit.predict(rows)["mean"].sum() == pytest.approx(rows["v"].sum(), rel=0.3)


def test_only_the_levels_that_the_data_cannot_resolve_are_held_back():
    rows = hauls("poisson", 100).assign(v=lambda r: r["v"] + 1, t=np.arange(100) % 4)

    def finest(family, table, right="field(x, y, stationary=True)"):
        field = model(family, table, right)._data.structure
        return field.finest * field.extent

    assert finest("poisson", rows) == 0
    assert 0.08 < finest("gamma", rows) < 0.11  # the third nearest of 100 points in the square
    assert finest("gamma", pd.concat([rows[:25]] * 4)) == 0  # stations, visited again
    assert finest("gamma", rows, "field(x, y, time=t, dynamics='iid')") > 0.12


def test_the_prior_on_them_has_its_gradient_and_is_the_same_in_pymc():
    built = model("gamma", hauls("poisson", 60).assign(v=lambda r: r["v"] + 1), "field(x, y)")
    additive = built.fit("reml", **QUIET).additive
    coordinates = Coordinates(additive, {})
    values = {p.name: p.start for p in additive.free} | {"kappa": np.array(4.0)}
    point, field = coordinates.point(values), additive.field
    widths = 0.5 ** np.arange(field.levels)
    unresolved = np.clip(np.log2(field.finest / widths), 0, 1) @ field.shares(values)
    penalty = (values["sigma"] ** 2 * unresolved / 0.5) ** 2 / 2
    assert penalty > 0.5

    free = Coordinates(additive.changed(terms={"": field.changed(finest=0.0)}), {})
    assert free.prior(values)[0] - coordinates.prior(values)[0] == pytest.approx(penalty)
    samples = coordinates.samples(point[None])
    assert free.log_prior(samples) - coordinates.log_prior(samples) == pytest.approx(penalty)
    up, down = (
        np.array([coordinates.prior(coordinates.values(at))[0] for at in point + steps])
        for steps in (1e-5 * np.eye(point.size), -1e-5 * np.eye(point.size))
    )
    assert_allclose(coordinates.prior(values)[1], (up - down) / 2e-5, atol=1e-4)
    pymc_model = built.to_pymc()
    given = {pymc_model[name]: value for name, value in values.items()}
    found = pymc_model["unresolved"].eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    assert found == pytest.approx(-penalty)


@pytest.mark.parametrize("family", ["tweedie", "gamma", "student_t", "negative_binomial"])
@pytest.mark.parametrize("count", [3, 60])
def test_quantiles_invert_the_distribution(family, count):
    rows = hauls("tweedie", 80).assign(v=lambda r: r["v"].round() + 0.5 * (family == "gamma"))
    whole = model(family, rows, "depth").fit("ml").predictive(rows[:12])
    levels = np.linspace(0.002, 0.998, count)
    found = whole.quantile(levels, noise=True).values
    for level, values in list(zip(levels, found, strict=True))[:: 1 + count // 7]:
        below, short = (
            1 - whole.exceedance(at, noise=True).values.diagonal()
            for at in (values, values - 1e-9 * (1 + abs(values)))
        )
        assert np.all((short < level + 3e-4) & (level - 3e-4 < below))
