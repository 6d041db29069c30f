"""The default field, the learned transform and the approximate posterior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.shape_utils import change_dist_size
from scipy import special, stats

import bayesmr as bmr
from bayesmr.common.transforms import Power
from bayesmr.gaussian.mixture import NormalMixture
from bayesmr.inference import ascent, transport
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.laplace import covariance_root
from bayesmr.inference.objective import Objective
from bayesmr.inference.ridge import Ridge
from bayesmr.model import priors
from bayesmr.model.parameters import Prior
from bayesmr.pymc.graphs import interpret
from bayesmr.pymc.parameters import _distribution
from tests.simulated import field, simulated

QUIET = {"progressbar": False, "random_seed": 0, "draws": 100}


@pytest.fixture(scope="module")
def skewed():
    """Log-normal, with a detection limit that gives zeros."""
    rows = simulated(700, 1)
    rows["v"] = np.exp(rows["v"]).round(1)
    rows.loc[rows["v"] < rows["v"].quantile(0.03), "v"] = 0.0
    return bmr.Model("v ~ field(x, y)", rows[:200]).fit(**QUIET), rows[200:]


def test_it_learns_the_skew_and_never_predicts_a_negative_value(skewed):
    fit, new = skewed
    assert fit.method == "laplace"
    assert -0.2 < fit.params["power"] < 0.5
    whole, far = fit.predictive(new), pd.DataFrame({"x": [-50.0, 0.5], "y": [80.0, 0.5]})
    low, high = whole.quantile([0.025, 0.975], noise=True).values
    assert 0.92 < np.mean((low <= new["v"]) & (new["v"] <= high)) < 0.98
    assert_allclose(fit.predict(new)["mean"].mean(), new["v"].mean(), rtol=0.1)
    values = (
        fit.predictive(far).quantile(1e-4, noise=True),
        fit.predict(far)["mean"],
        fit.simulate(far),
    )
    assert all(np.all((v >= 0) & (v < np.inf)) for v in values)
    assert whole.exceedance(-1.0).min() > 1 - 1e-8


def test_the_approximate_posterior_suits_arviz_and_cross_validation(skewed):
    fit, _ = skewed
    assert az.summary(fit.idata, var_names=["sigma", "beta"]).shape[0] == 4
    loo = az.loo(fit.idata)
    elpd = getattr(loo, "elpd", None) or loo.elpd_loo
    assert_allclose(elpd, fit.leave_one_out()["log_density"].sum(), atol=5)
    held = fit.cross_validate(folds=3, refit=False, random_seed=0)
    assert 0.9 < held.scores["coverage"] < 0.99
    assert held.predictions["lower"].min() >= 0
    with pytest.raises(ValueError, match="not the average of the values"):
        fit.predict(skewed[1][:2], support=[[0.5, 0.5]])


def test_it_learns_a_direction_and_where_the_field_is_rough():
    rows = simulated(500, ranges=[0.4, 0.08], noise=0.1)
    turned = rows.assign(x=(rows["x"] - rows["y"]) / 2**0.5, y=(rows["x"] + rows["y"]) / 2**0.5)
    params = bmr.Model("v ~ field(x, y)", turned).fit("ml").params
    assert (params["angle"], params["ratio"]) == (
        pytest.approx(45, abs=6),
        pytest.approx(5, rel=0.3),
    )
    rows = simulated(900, ranges=0.08).assign(v=lambda t: t["v"] * np.exp(-2 * t["x"]))
    fit, new = bmr.Model("v ~ field(x, y)", rows[:400]).fit(**QUIET), rows[400:]
    low, high = fit.predictive(new).quantile([0.025, 0.975], noise=True).values
    covered = ((low < new["v"]) & (new["v"] < high)).groupby(new["x"] < 0.5).mean()
    assert covered.between(0.91, 0.99).all()


@pytest.mark.parametrize("method", ["ml", "laplace"])
def test_units_turning_and_the_order_of_rows_change_nothing(method):
    """The approximate posterior's nodes do not turn with the data, so it has a sampling error."""
    rows, (c, s) = simulated(90).assign(v=lambda t: np.exp(t["v"] / 2)), (np.cos(0.7), np.sin(0.7))
    moved = rows.assign(
        x=5e5 + 1e3 * (c * rows["x"] - s * rows["y"]),
        y=1e3 * (s * rows["x"] + c * rows["y"]),
        v=rows["v"] / 100,
    )
    one = bmr.Model("v ~ field(x, y)", rows[:80]).fit(method, **QUIET).predict(rows[80:])
    other = bmr.Model("v ~ field(x, y)", moved[79::-1]).fit(method, **QUIET).predict(moved[80:])
    assert_allclose(one["mean"], 100 * other["mean"], 0.01 if method == "ml" else 0.02)
    assert_allclose(one["sd_obs"], 100 * other["sd_obs"], 0.01 if method == "ml" else 0.1)


def test_boreholes_in_metres():
    rng = np.random.default_rng(0)
    points = np.column_stack(
        [np.repeat(1000 * rng.random((35, 2)), 10, 0), np.tile(np.linspace(0, 30, 10), 35)]
    )
    rows = pd.DataFrame(points, columns=list("xyz")).assign(
        v=field(points, np.array([400, 400, 6.0]), rng)
    )
    fit = bmr.Model("v ~ field(x, y, z)", rows[:200]).fit("ml")
    assert fit.params["vertical"] == pytest.approx(400 / 6, rel=0.4)
    assert np.std(fit.predict(rows[200:])["mean"] - rows["v"][200:].values) < 0.7 * rows["v"].std()


def test_without_noise_it_interpolates():
    rows = simulated(60)
    fit = bmr.Model("v ~ field(x, y)", rows).fit("ml", fixed={"noise": 0})
    found = fit.predict(rows)
    assert_allclose([found["mean"] - rows["v"], found["sd"]], 0, atol=1e-5)
    assert fit.edf == pytest.approx(60)


def test_few_nodes_that_lie_equally_far_out_give_their_own_mean():
    before = np.array([[0.5, -0.5, 0.51, -0.51, 0.52, -0.52]]).T
    after = before + np.array([[0.3, 0.3, 0, 0, -0.3, -0.3]]).T
    rng = np.random.default_rng(0)
    draws = transport.margins(before, after, rng.normal(size=(4000, 1)), rng)
    assert_allclose([draws.mean(), draws.std()], [0, 1], atol=0.06)


@pytest.mark.slow
def test_the_ridge_is_straightened():
    """Its gradient is right, it keeps volumes, and far along it the density is nearer to normal."""
    model = bmr.Model("v ~ field(x, y)", simulated(4000), transform=None).fit("reml").additive
    objective = Objective(model, coordinates := Coordinates(model, {}), True)
    top, information, _ = ascent.ascend(objective)
    ridge = Ridge(model, coordinates, top.point, root := covariance_root(information))
    nodes, step = transport.balanced(24, top.point.size), np.full(top.point.size, 1e-4)
    falls = [
        [top.value - objective.value(p) - x @ x / 2 for p in (ridge.point(x), top.point + root @ x)]
        for x in nodes
    ]
    bent, straight = np.mean(np.abs(falls), axis=0)
    assert bent < straight
    x = nodes[0]
    slope = (objective.value(ridge.point(x + step)) - objective.value(ridge.point(x - step))) / 2
    assert ridge.pullback(x, objective(ridge.point(x))[1]) @ step == pytest.approx(slope, rel=1e-3)
    jacobian = ridge.pullback(x, np.linalg.inv(root))
    assert abs(np.linalg.slogdet(jacobian)[1]) < 0.5


def test_a_large_search_goes_on_if_new_information_shows_it_stopped_short(monkeypatch):
    model, climb = bmr.Model("v ~ field(x, y)", simulated(300, ranges=[0.2, 0.1])), ascent.climb
    best, loose = model.fit("ml").loglik, [1e9]
    monkeypatch.setattr(ascent, "_LARGE_COUNT", 0)
    monkeypatch.setattr(
        ascent, "climb", lambda *a: climb(*a[:3], loose.pop() if loose else a[3], *a[4:])
    )
    fit = model.fit("ml")
    assert not fit.estimate.problems
    assert fit.loglik > best - 2


def test_the_approximation_is_close_to_the_exact_posterior(bayes_fit):
    data = bayes_fit.data
    quick = bmr.fit(
        bayes_fit.structure,
        data.points,
        data.y,
        covariates=data.covariates,
        method="laplace",
        random_seed=0,
    )
    exact, found = bayes_fit.summary(), quick.summary()
    assert_allclose((found["estimate"] - exact["estimate"]) / exact["sd"], 0, atol=0.3)
    assert_allclose(found["sd"] / exact["sd"], 1, atol=0.35)
    assert_allclose(quick.leave_one_out()["pit"], bayes_fit.leave_one_out()["pit"], atol=0.03)


def test_a_given_prior_counts_and_a_poor_approximation_says_so():
    model = bmr.Model("v ~ field(x, y, stationary=True)", simulated(40), transform=None)
    fit = model.fit("laplace", priors={"noise": pm.Gamma.dist(400.0, 500.0)}, **QUIET)
    assert fit.params["noise"] == pytest.approx(0.78, abs=0.04)
    assert fit.idata["prior"]["noise"].mean() == pytest.approx(0.8, abs=0.01)
    with pytest.warns(bmr.ConvergenceWarning, match="with method='bayes'"):
        model.fit(
            "laplace",
            priors={"kappa": pm.Gamma.dist(0.02, 0.02), "noise": pm.Gamma.dist(0.05, 0.05)},
            **QUIET,
        )


def test_auto_samples_where_that_is_quick():
    fit = bmr.Model("v ~ x + y", simulated(40)).fit(random_seed=0, progressbar=False)
    assert fit.method == "bayes"
    assert fit.summary()["r_hat"].max() < 1.01


def test_carrying_gives_a_skewed_densitys_mean():
    def density(x):  # the log of a gamma variable of shape 4, whitened
        return np.sum(2 * x - 4 * np.expm1(x / 2)), 2 - 2 * np.exp(x / 2), lambda: None

    ahead = [transport.carry(density, z).ahead for z in transport.balanced(24, 3)]
    assert_allclose(np.mean(ahead, axis=0), 2 * (special.digamma(4) - np.log(4)), atol=0.06)


@pytest.mark.parametrize("power", [-1.0, 0.3, 1.7])
@pytest.mark.parametrize("values", [[0.2, 1, 6], [0, 1, 6], [-3, 1, 6]])
def test_a_mixture_after_a_transform_against_its_own_draws(power, values):
    transform = Power.suiting(np.array(values, float)).at(np.array([[power], [power + 0.2]]))
    assert_allclose(
        transform.inverse(transform.forward(y := np.linspace(values[0], 9, 30))), [y, y], atol=1e-12
    )
    mixture = NormalMixture(np.array([[1.0], [1.3]]), np.array([[0.2], [0.4]]), transform)
    scores = special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    draws = np.sort(transform.inverse(mixture.means + mixture.sd * scores).ravel())
    assert_allclose(
        [mixture.quantile(p)[0] for p in (0.01, 0.5, 0.9)],
        np.quantile(draws, [0.01, 0.5, 0.9]),
        1e-3,
        1e-9,
    )
    for y in 0.1, 1.2, 30.0:
        expected = np.abs(draws - y).mean() - np.mean(draws * np.linspace(-1, 1, draws.size))
        assert_allclose(mixture.crps(np.array([y])), expected, rtol=0.01)


@pytest.mark.parametrize("kind", list(priors._KINDS))
def test_each_default_prior_is_pymcs(kind):
    arguments = {
        "Normal": {"mu": 1.0, "sigma": 2.0},
        "LogNormal": {"mu": 1.0, "sigma": 2.0},
        "Exponential": {"lam": 3.0},
        "Uniform": {"lower": 0.0, "upper": 2.0},
        "Dirichlet": {"a": np.array([2.0, 3.0])},
        "FlooredWeibull": {"alpha": 1.5, "beta": 0.8, "floor": 0.3},
        "Pareto": {"alpha": 1.5, "m": 0.2},
        "NormalMixture": {
            "sigma": np.array([0.3, 2]),
            "weights": np.array([0.8, 0.2]),
            "shape": (2,),
        },
        "MixingShare": {"rate": 0.4, "variances": np.array([0.3, 6]), "counts": np.array([20, 3])},
    }.get(kind, {"alpha": 1.5, "beta": 2.0})
    prior, at = Prior(kind, arguments), np.array([[0.3, 0.7], [0.6, 0.4]])
    with pm.Model():
        variable = _distribution(kind)("p", dims=None, **arguments)
    theirs = interpret([], pm.logp(variable, at))().reshape(2, -1).sum(axis=1)
    assert_allclose(np.diff(priors.log_density(prior, at).sum(axis=1)), np.diff(theirs), atol=1e-6)
    ours = priors.draw(prior, arguments.get("shape", ()), 2000, np.random.default_rng(0))
    theirs = interpret([], change_dist_size(variable, (2000,), expand=True), random_seed=1)()
    assert stats.ks_2samp(*(np.reshape(v, (2000, -1))[:, 0] for v in (ours, theirs))).pvalue > 0.01


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["dry days", "detection limit", "transect"])
def test_it_finds_no_false_gain_in_tied_values_or_along_a_line(kind):
    """A steep transform, or a surface that draws the data, could raise the likelihood alone."""
    rows = simulated(450, 2)
    if kind == "transect":
        rows.loc[:199, "y"] = rows["x"][:200] + 1e-3 * np.sin(np.arange(200))
        rows["v"] = (
            field(rows[["x", "y"]].values, 0.2, np.random.default_rng(2))
            + (rows["v"] - rows["field"]) / 2
        )
    else:
        rows["v"] = np.maximum(rows["v"] - rows["v"].quantile(0.7), 0) ** 2 + (kind != "dry days")
    plain = bmr.Model("v ~ field(x, y, stationary=True)", rows[:200], transform=None).fit("reml")
    fits = bmr.Model("v ~ field(x, y)", rows[:200]).fit(**QUIET), plain
    ours, usual = (
        np.mean((f.predict(rows[200:])["mean"] - rows["v"][200:].values) ** 2) for f in fits
    )
    assert ours < 1.2**2 * usual
