"""Hurdle families: against dense algebra and their parts fitted apart, and through every method."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app
from bayesmr.families.registry import HURDLES
from bayesmr.report.verdict import verdicts
from bayesmr.solvers import choice
from tests import laws
from tests.model.test_families import differences

QUIET = {"progressbar": False, "random_seed": 0}
PLAIN = "v ~ a + field(x, y, stationary=True)"
OWN = laws.OWN | laws.PARTS
FIELDS = {"sigma": 0.7, "kappa": 0.6, "nu": 1.0}
HELD = FIELDS | {f"presence_{name}": 1.5 * value for name, value in FIELDS.items()}

pytestmark = pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")


def survey(family, n, seed=0):
    rng, part = np.random.default_rng(seed), HURDLES[family]
    rows = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    rows = rows.assign(a=rng.normal(size=n), b=rng.normal(size=n), t=rng.integers(0, 3, n))
    chance = special.expit(0.3 + 2 * np.sin(5 * rows["x"]) * rows["y"] - rows["b"])
    amounts = laws.distribution(
        part, (1 + 0.4 * rows["a"] + np.cos(4 * rows["y"])).values, 1, OWN[part]
    )
    values = amounts.rvs(random_state=rng) * (rng.random(n) < chance)
    return rows.assign(v=values, truth=chance * amounts.mean(), hours=rng.uniform(1, 3, n))


@pytest.fixture(scope="module")
def fitted():
    rows = survey("hurdle_gamma", 130)
    rows.loc[4, "v"] = np.nan
    model = bmr.Model(PLAIN, rows[:100], family="hurdle_gamma", presence="~ b + field(x, y)")
    return model.fit("laplace", draws=100, **QUIET), rows[:100], rows[100:]


@pytest.mark.parametrize("family", HURDLES)
def test_the_likelihood_and_its_gradient_are_those_of_two_dense_models(family):
    rows, part = survey(family, 50), HURDLES[family]
    fit = bmr.Model(PLAIN, rows, family=family).fit("ml", fixed=HELD | OWN[part])
    y, Z, X = rows["v"].values, np.column_stack([np.ones(50), rows["a"]]), rows[["x", "y"]]
    positive, seen = fit.parts[""], y > 0

    def second(params):
        K = positive.field.between(X.values, X.values, params)[seen][:, seen]
        return laws.laplace(part, y[seen], 1, params, Z[seen] @ fit.beta[:2], K)[0]

    K = fit.parts["presence_"].covariance(X)
    first = laws.laplace("bernoulli", 1.0 * seen, 1, {}, Z @ fit.beta[2:], K)[0]
    assert fit.loglik == pytest.approx(first + second(fit.estimated), abs=1e-6)
    assert fit.log_density(y)[0] == pytest.approx(fit.loglik, abs=1e-6)
    slopes = positive.additive.changed(profile_tolerance=1e-12).at({}).gradient(np.ones(1), True)
    for name in "sigma", "kappa", *OWN[part]:
        assert slopes[name] == pytest.approx(differences(second, fit.estimated, name)[0], abs=1e-4)


def test_it_is_the_product_of_its_parts_fitted_apart():
    rows = survey("hurdle_gamma", 90).assign(seen=lambda r: 1.0 * (r["v"] > 0))
    formula = "~ a + offset(log(hours)) + (1 | t)"
    fit = bmr.Model(f"v {formula}", rows, family="hurdle_gamma").fit("ml")
    first = bmr.Model("seen ~ a + (1 | t)", rows, family="bernoulli").fit("ml")
    second = bmr.Model(f"v {formula}", rows[rows["v"] > 0], family="gamma").fit("ml")
    chance, amount = (part.predict(rows)["mean"] for part in (first, second))
    assert_allclose(fit.predict(rows)["mean"], chance * amount, 1e-3)
    assert_allclose(fit.predictive(rows).exceedance(0, noise=True), chance, 1e-3)
    assert fit.loglik == pytest.approx(first.loglik + second.loglik, abs=1e-3)
    assert fit.params["presence_group_t_sigma"] == pytest.approx(first.params["group_t_sigma"])
    assert_allclose(fit.summary().loc["presence_beta[a]", "estimate"], first.beta[1])


@pytest.mark.parametrize("family", HURDLES)
def test_moments_probabilities_and_quantiles_agree_with_draws(family):
    rows, part, rng = survey(family, 64), HURDLES[family], np.random.default_rng(0)
    fit, new = bmr.Model(PLAIN, rows[4:], family=family).fit("ml", fixed=HELD | OWN[part]), rows[:4]
    means = fit.simulate(new, 20_000, random_seed=0).values
    predicted, whole = fit.predict(new), fit.predictive(new)
    assert_allclose(predicted["mean"], means.mean(axis=0), 0.015)
    assert_allclose(predicted["sd"], means.std(axis=0), 0.04)
    levels = [0.05, 0.5, 0.9]
    assert_allclose(whole.quantile(levels), np.quantile(means, levels, axis=0), 0.03)
    assert_allclose(whole.exceedance(2.0), np.mean(means > 2, axis=0), atol=0.01)

    chances, amounts = (
        fit.parts[key].simulate(new, 20_000, random_seed=rng).values for key in ("presence_", "")
    )
    eta = fit.additive.family.link(amounts, 1, OWN[part])
    values = laws.distribution(part, eta, 1, OWN[part]).rvs(random_state=rng) * rng.binomial(
        1, chances
    )
    assert_allclose(predicted["sd_obs"], values.std(axis=0), 0.06)
    for level in -1, 0, 2.5:
        found = whole.exceedance(level, noise=True)
        assert_allclose(found, np.mean(values > level, axis=0), atol=0.012)
    for level, quantile in zip(levels, whole.quantile(levels, noise=True).values, strict=True):
        assert np.all(np.mean(values < quantile, axis=0) < level + 0.012)
        assert np.all(np.mean(values <= quantile, axis=0) > level - 0.012)
    densities = chances * np.exp(laws.log_density(part, 3.0, eta, 1, OWN[part]))
    assert_allclose(np.exp(whole.log_density(3.0)), densities.mean(axis=0), 0.03, 5e-4)
    assert_allclose(np.exp(whole.log_density(0.0)), 1 - chances.mean(axis=0), 0.03)


def test_leave_one_out_is_close_to_refitting():
    rows = survey("hurdle_gamma", 60)
    fit = bmr.Model(PLAIN, rows, family="hurdle_gamma").fit("ml", fixed=HELD | OWN["gamma"])
    loo, exact = fit.leave_one_out(), fit.cross_validate(folds=60, refit=False).predictions
    assert_allclose(loo["mean"], exact["mean"], 0.08)
    assert_allclose(loo["log_density"], exact["log_density"], atol=0.08)
    assert_allclose(loo["pit"][rows["v"].values > 0], exact["pit"][rows["v"].values > 0], atol=0.02)


@pytest.mark.slow
def test_a_posterior_is_checked_compared_saved_and_reported(fitted, tmp_path):
    fit, rows, new = fitted
    assert {"sigma", "presence_sigma", "beta", "presence_beta"} <= set(fit.idata["posterior"])
    terms = fit.idata["log_likelihood"]["y"]
    assert terms.shape[-1] == 99
    total = fit.leave_one_out()["log_density"].sum().item()
    assert az.loo(fit.idata, pointwise=True) is not None
    assert total == pytest.approx(terms.mean(["chain", "draw"]).sum().item(), abs=3)
    assert "presence: b" in fit.contributions(new)["term"]
    assert fit.total(new, by="t", random_seed=0)["mean"].sum() == pytest.approx(
        fit.predict(new)["mean"].sum().item()
    )

    loaded = bmr.load(fit.save(tmp_path / "fit.nc"), progressbar=False)
    assert loaded.predict(new).identical(fit.predict(new))
    assert loaded.leave_one_out().identical(fit.leave_one_out())
    assert (repr(loaded), verdicts(loaded)) == (repr(fit), verdicts(fit))
    page = loaded.report(tmp_path / "report.html").read_text()
    assert "Effects of the covariates (presence)" in page
    assert "The posterior of presence_sigma" in page
    assert "Do the predictions add up? Yes." in page
    assert "exceedance_obs" in fit.surface(5, exceed=1.0)
    with pytest.raises(ValueError, match="no column 'b'"):
        fit.predict(rows.drop(columns="b"))
    assert fit.predict(new.drop(columns="b"), without="b").identical(fit.predict(new.assign(b=0.0)))


def test_refits():
    rows = survey("hurdle_poisson", 80)
    fit = bmr.Model("v ~ a + b + (1 | t)", rows, family="hurdle_poisson").fit("reml")
    assert 0.85 < fit.cross_validate(folds=3, random_seed=0).scores["coverage"] <= 1
    spread = fit.bootstrap(4, random_seed=0).params
    assert list(spread) == ["group_t_sigma", "presence_group_t_sigma"]
    again = bmr.Model("v ~ a + b + (1 | t)", rows, family="hurdle_poisson").fit(fixed=fit.params)
    assert_allclose(again.predict(rows)["mean"], fit.predict(rows)["mean"])


@pytest.mark.parametrize("most_dense", [2000, 100])
def test_both_parts_may_change_in_time(most_dense, monkeypatch):
    monkeypatch.setattr(choice, "MOST_DENSE", most_dense)
    rows = survey("hurdle_lognormal", 150)
    formula = f"{PLAIN} + b + field(x, y, time=t, stationary=True)"
    fit = bmr.Model(formula, rows[:110], family="hurdle_lognormal").fit("ml")
    assert {"field_t_rho", "presence_field_t_rho"} <= set(fit.params)
    total = fit.total(rows[110:], random_seed=0).iloc[0]
    assert total["lower"] < rows["truth"][110:].sum() < total["upper"] < 3 * total["lower"]
    assert fit.surface(4, times=[1, 5])["mean"].sizes["time"] == 2


def test_only_the_presence_has_a_field(monkeypatch):
    rows = survey("hurdle_gamma", 70)
    model = bmr.Model("v ~ a", rows, family="hurdle_gamma", presence="~ field(x, y, time=t)")
    surface = (fit := model.fit("ml")).surface(4)
    assert_allclose(fit.predict(rows)["x"], rows["x"])
    many = survey("hurdle_gamma", 400, 1).assign(a=0.0)
    whole = fit.total(many, random_seed=0)["sd"].item()
    monkeypatch.setattr("bayesmr.solvers.dense_sum.MOST_TARGETS", 150)
    assert fit.total(many, random_seed=0)["sd"].item() == pytest.approx(whole, rel=0.12)
    assert surface["mean"].std() > 0
    assert "t = 2" in surface.attrs["comment"]


@pytest.mark.parametrize("right", ["C(t)", "0 + C(t)", "a * C(t)"])
@pytest.mark.parametrize("empty", [0, 2])
def test_a_class_with_no_positive_value_is_like_the_others(right, empty):
    rows = survey("hurdle_gamma", 150).assign(v=lambda r: 1000 * r["v"] * (r["t"] != empty))
    with pytest.warns(UserWarning, match="a class has only zeros"):
        fit = bmr.Model(f"v ~ {right}", rows, family="hurdle_gamma").fit("ml")
    amounts = fit.parts[""].predict(rows)["mean"].values[rows["t"] == empty]
    assert 0.7 < amounts.mean() / rows["v"][rows["v"] > 0].mean() < 1.5
    found = np.bincount(rows["t"], fit.predict(rows)["mean"])
    caught = np.bincount(rows["t"], rows["v"])
    assert_allclose(found, caught, 0.15, 0.03 * caught.max())


@pytest.mark.filterwarnings("ignore:Some fixed effects separate")
def test_such_a_class_disturbs_no_other_term():
    rows = survey("hurdle_gamma", 150).assign(v=lambda r: r["v"] * (r["t"] != 2))
    rows["a"] += 1.0 * (rows["t"] == 2)
    new = pd.DataFrame({"a": 0.5, "t": [0, 1, 2]})
    for order in True, False:
        table = rows.sort_values("t", ascending=order)
        fit = bmr.Model("v ~ a + C(t)", table, family="hurdle_gamma").fit("ml")
        assert_allclose(fit.predict(new, without="t")["mean"], fit.predict(new)["mean"][0].item())
        assert np.ptp(fit.contributions(new)["mean"].sel(term="a").values) < 1e-9


@pytest.mark.filterwarnings("error::bayesmr.ExtrapolationWarning")
def test_a_slope_of_the_positive_values_does_not_run_on_among_the_zeros():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"z": rng.uniform(0, 10, 200)})
    rows["v"] = rng.gamma(3, np.exp(1.2 * rows["z"]) / 3) * (rows["z"] < rng.uniform(2, 3.5, 200))
    fit = bmr.Model("v ~ z", rows, family="hurdle_gamma").fit("ml")
    assert fit.predict(rows)["mean"].sum() == pytest.approx(rows["v"].sum(), rel=0.15)
    with pytest.warns(bmr.ExtrapolationWarning, match="1 lies beyond the data in z"):
        fit.predictive({"z": [1.0, 20.0]})


@pytest.mark.slow
def test_the_exact_posterior_and_the_pymc_model():
    rows = survey("hurdle_negative_binomial", 120)
    model = bmr.Model("v ~ a + b + (1 | t)", rows, family="hurdle_negative_binomial")
    priors = {"presence_group_t_sigma": pm.LogNormal.dist(np.log(0.25), 0.05)}
    exact, quick = (model.fit(m, draws=150, priors=priors, **QUIET) for m in ("bayes", "laplace"))
    assert 0.2 < exact.params["presence_group_t_sigma"] < 0.3
    assert_allclose(exact.predict(rows)["mean"], quick.predict(rows)["mean"], 0.1)
    assert "pareto_k" in exact.leave_one_out()
    built = model.to_pymc()
    assert {rv.name for rv in built.observed_RVs} == {"presence_y", "positive_y"}
    assert np.isfinite(built.compile_logp(mode="FAST_COMPILE")(built.initial_point()))


@pytest.mark.slow
@pytest.mark.parametrize("family", HURDLES)
def test_intervals_cover(family):
    inside, pits = [], []
    for seed in range(6):
        rows = survey(family, 260, seed)
        fit = bmr.Model(f"{PLAIN} + b", rows[:160], family=family).fit("laplace", draws=20, **QUIET)
        low, high = fit.predictive(rows[160:], posterior_draws=8).quantile([0.05, 0.95]).values
        inside.append(np.mean((low < rows["truth"][160:]) & (rows["truth"][160:] < high)))
        pits.append(fit.leave_one_out()["pit"].values)
    assert 0.83 < np.mean(inside) < 0.98
    assert stats.kstest(np.ravel(pits), "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["--value", "v", "--exposure", "hours", "--covariates", "a,b"],
        ["--formula", PLAIN, "--presence", "~ b"],
    ],
)
def test_the_command_line(words, tmp_path):
    rows, out = survey("hurdle_gamma", 80), tmp_path / "out"
    rows.to_csv(path := tmp_path / "survey.csv", index=False)
    more = f"--family hurdle_gamma --method ml --grid-size 6 --exceed 2 --out {out}"
    for command in (
        ["fit", str(path), *words, *more.split()],
        f"predict {out} --at {path} --out {tmp_path}/new.csv".split(),
    ):
        result = CliRunner().invoke(app, [*command, "--quiet"])
        assert result.exit_code == 0, result.output
    summary = json.loads((out / "summary.json").read_text())
    assert summary["beta"]["presence_b"] < 0 < summary["beta"]["a"]
    assert summary["verdict"]["adds_up"]["good"]
    found = pd.read_csv(tmp_path / "new.csv")["mean"].sum()
    assert found == pytest.approx(rows["v"].sum(), rel=0.15)


@pytest.mark.parametrize(
    ("family", "values", "options", "message"),
    [
        ("hurdle_gamma", [0, 1, -2], {}, "-2 is negative. The family is hurdle_gamma"),
        ("hurdle_poisson", [0, 1, 2.5], {}, "2.5 is not a whole number"),
        ("hurdle_gamma", [3, 1, 2], {}, "No value of v is zero.*Use the family gamma"),
        ("hurdle_gamma", [0, 0, 0], {}, "Every value of v is zero"),
        ("hurdle_poisson", [0, 1, 1], {}, "is 0 or 1.*bernoulli"),
        ("hurdle_gamma", [0, 1, 2], {"presence": "b"}, "presence must be like"),
        ("hurdle_gamma", [0, 1, 2], {"presence": "~ c"}, "no column 'c'"),
        ("hurdle_gamma", [0, 1, 2], {"weights": "hours"}, "weights are for the normal family"),
        ("tweedie", [0, 1, 2], {"presence": "~ b"}, "presence is for a hurdle family"),
        ("lognormal", [3, 1, 2], {}, "family must be one of"),
    ],
)
def test_bad_input(family, values, options, message):
    rows = survey("hurdle_gamma", 21).assign(v=values * 7)
    with pytest.raises(ValueError, match=message):
        bmr.Model(PLAIN, rows, family=family, **options)


def test_a_fault_in_one_part_names_it():
    model = bmr.Model(PLAIN, survey("hurdle_gamma", 40), family="hurdle_gamma")
    with pytest.raises(ValueError, match=r"In the model of the presence.*dispersion"):
        model.fit("ml", fixed={"presence_dispersion": 1.0})
