"""Laws that are not normal: against a dense Laplace calculation, and by simulation."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app
from bayesmr.families.registry import BY_NAME
from bayesmr.model import newton
from bayesmr.model.data import Data
from bayesmr.model.rows import Rows
from bayesmr.report.verdict import verdicts
from bayesmr.solvers import choice
from tests import dense, laws
from tests.laws import OWN, PARTS

QUIET = {"progressbar": False, "random_seed": 0}
PLAIN = "v ~ a + field(x, y, stationary=True)"


def survey(family, n, seed=0, sigma=1.0, level=0.3):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    K = sigma**2 * bmr.matern(cdist(rows, rows), ls=0.25, nu=1.5) + 1e-9 * np.eye(n)
    rows = rows.assign(a=rng.normal(size=n), n=rng.integers(1, 12, n), g=rng.integers(0, 4, n))
    rows["eta"] = level + 0.6 * rows["a"] + np.linalg.cholesky(K) @ rng.normal(size=n)
    drawn = laws.distribution(family, rows["eta"].values, rows["n"].values, OWN[family]).rvs(
        random_state=rng
    )
    return rows.assign(v=1.0 * drawn)


def model(family, rows, formula=PLAIN, **options):
    return bmr.Model(
        formula, rows, family=family, trials="n" if family == "binomial" else None, **options
    )


def differences(function, params, name):
    value = np.atleast_1d(np.asarray(params[name], float))
    sides = [
        [(value + s * h).reshape(np.shape(params[name])) for s in (1, -1)]
        for h in 1e-4 * np.eye(value.size)
    ]
    return [
        (function(params | {name: up}) - function(params | {name: down})) / 2e-4
        for up, down in sides
    ]


@pytest.mark.parametrize("family", OWN)
def test_the_distribution_has_the_dense_marginal_and_its_gradient(family):
    rows = survey(family, 25)
    X, y, size = rows[["x", "y"]].values, rows["v"].values.copy(), rows["n"].values
    y[3], seen, Z = np.nan, np.arange(25) != 3, np.column_stack([np.ones(25), rows["a"]])
    params = {"sigma": 1.3, "kappa": 0.9, "nu": 0.7, "beta_sd": 0.8, "shift": 0.4, **OWN[family]}

    def reference(p):
        K = dense.lattice_covariance(X, 3, 2, 2, True, X, X, p) + p["beta_sd"] ** 2 * Z @ Z.T
        return laws.laplace(
            family, y[seen], size[seen], p, p["shift"] * X[seen, 0], K[seen][:, seen]
        )[0]

    with pm.Model() as built:
        free = {name: pm.Flat(name) for name in params}
        bmr.LatticeGLM(
            "y", bmr.Lattice(X, 3, 2, buffer=2), X, family=family, mu=free.pop("shift") * X[:, 0],
            trials=size if family == "binomial" else None, design=Z, observed=y, **free,
        )  # fmt: skip
    point = {name: np.array(value) for name, value in params.items()}
    assert built.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(
        reference(params), abs=1e-6
    )
    slopes = [differences(reference, params, name)[0] for name in params]
    assert_allclose(built.compile_dlogp(mode="FAST_COMPILE")(point), slopes, atol=3e-5)
    if family != "student_t":
        assert (
            built.compile_logp(mode="FAST_COMPILE")(point | {"shift": np.array(np.inf)}) == -np.inf
        )


@pytest.mark.parametrize("solver", ["dense", "sparse", "taper"])
@pytest.mark.parametrize("family", ["bernoulli", "tweedie", "student_t"])
def test_every_form_and_term_has_the_dense_marginal(family, solver, monkeypatch):
    monkeypatch.setattr(choice, "MOST_DENSE", 10 if solver == "sparse" else 2000)
    rows = survey(family, 40).assign(t=lambda r: np.exp(r["x"] / 3))
    formula, structure = (
        "v ~ a + offset(log(t)) + s(t, k=5) + (1 | g) + field(x, y, stationary=True)",
        None,
    )
    fixed = {"sigma": 1.2, "kappa": 0.8, "nu": 0.9, "s_t_sigma": 0.3, "group_g_sigma": 0.5}
    if solver == "taper":
        formula, structure = "v ~ a + offset(log(t)) + field(x, y)", bmr.Taper(rows[["x", "y"]], 15)
        fixed = {"sigma": 1.2, "ls": 0.3}
    fit = model(family, rows, formula, structure=structure).fit("ml", fixed=fixed | OWN[family])
    additive, Z, y = fit.additive, fit.data.design.matrix, rows["v"].values

    def at(beta, params=fit.estimated):
        lone = additive.gaussian(params).noisier(np.ones(40)).observe(np.ones(40, bool))
        K = np.linalg.inv(lone.solve(np.eye(40)).dual[:40]) - np.eye(40)  # which other tests check
        return laws.laplace(family, y, 1, params, np.log(rows["t"].values) + Z @ beta, K)[0]

    assert fit.loglik == pytest.approx(at(fit.beta), abs=1e-6)
    assert_allclose(differences(lambda p: at(p["b"]), {"b": fit.beta}, "b"), 0, atol=2e-4)
    profiled = additive.changed(profile_tolerance=1e-12).at({}).gradient(np.ones(1), True)
    for name in "sigma", *OWN[family]:
        slope = differences(lambda p: at(fit.beta, p), fit.estimated, name)[0]
        assert profiled[name] == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("family", OWN | PARTS)
def test_predictive_probabilities_are_integrals_over_the_linear_predictor(family):
    observation, params = (
        BY_NAME[family](Data(Rows.at(np.zeros((1, 1))), np.ones(1))),
        (OWN | PARTS)[family],
    )
    y = (
        np.array([0.0, 1, 1, 0])
        if family == "bernoulli"
        else np.array([0.0, 1, 7, 20]) + 0.3 * (family == "gamma")
    )
    y = y + (family in PARTS)
    size = np.array([3.0, 5, 7, 40]) if family == "binomial" else np.ones(4)
    mean, sd, scores = (
        np.array([-1, 0.5, 1, 2.5]),
        np.array([1.2, 0.05, 0.8, 0.4]),
        np.linspace(-7, 7, 1401),
    )
    eta, weights = mean + sd * scores[:, None], stats.norm.pdf(scores) / 100
    density = weights @ np.exp(laws.log_density(family, y, eta, size, params))
    assert_allclose(
        observation.log_predictive(params, y, size, mean, sd**2), np.log(density), atol=1e-4
    )
    below = weights @ laws.distribution(family, eta, size, params).cdf(y)
    assert_allclose(observation.cumulative(params, y, size, mean, sd**2), below, atol=1e-3)
    rng = np.random.default_rng(0)
    draws = observation.draw(params, size, mean + sd * rng.normal(size=(200_000, 4)), rng)
    expected, spread, noise = observation.moments(params, size, mean, sd**2)
    assert_allclose(draws.mean(axis=0), expected, 0.02)
    assert_allclose(draws.var(axis=0), spread + noise, 0.12)
    assert_allclose(np.mean(draws <= y, axis=0), below, atol=0.005)


def test_without_a_field_it_is_the_usual_glm():
    rows = survey("negative_binomial", 300, sigma=0)
    fit = model("negative_binomial", rows, "v ~ a").fit("ml")

    def loss(p):
        return -laws.log_density(
            "negative_binomial", rows["v"], p[0] + p[1] * rows["a"], 1, {"dispersion": np.exp(p[2])}
        ).sum()

    best = optimize.minimize(loss, np.zeros(3))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert_allclose([*fit.beta, np.log(fit.params["dispersion"])], best.x, atol=0.01)
    assert fit.edf == pytest.approx(2)


def test_the_mean_and_leave_one_out_are_close_to_exact():
    """By importance sampling from the normal approximation."""
    rows = survey("poisson", 14, level=0.0)
    fit = model("poisson", rows, "v ~ 0 + field(x, y, stationary=True)").fit(
        "ml", fixed={"sigma": 1, "kappa": 0.5, "nu": 1}
    )
    K, y = fit.covariance(rows[["x", "y"]]), rows["v"].values
    _, mode, spread = laws.laplace("poisson", y, 1, {}, np.zeros(14), K)
    proposal = stats.multivariate_normal(mode, 1.5 * spread, seed=0)
    terms = stats.poisson.logpmf(y, np.exp(eta := proposal.rvs(200_000)))
    logs = terms.sum(axis=1) + stats.multivariate_normal(cov=K).logpdf(eta) - proposal.logpdf(eta)
    exact, found = special.softmax(logs) @ np.exp(eta), fit.predict(rows)["mean"].values
    assert_allclose(found, exact, 0.03)
    assert (
        np.abs(found - exact).sum() < np.abs(np.exp(mode + spread.diagonal() / 2) - exact).sum() / 4
    )
    left_out = special.logsumexp(logs) - special.logsumexp(logs[:, None] - terms, axis=0)
    assert_allclose(fit.leave_one_out()["log_density"], left_out, atol=0.06)


@pytest.mark.parametrize("family", OWN)
@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
@pytest.mark.slow
def test_intervals_cover_for_the_field_new_values_and_totals(family):
    inside, pits, totals = [], [], []
    for seed in range(6):
        rows = survey(family, 260, seed)
        fit, new = model(family, rows[:160]).fit("laplace", draws=20, **QUIET), rows[160:]
        truth = fit.additive.family.mean(
            new["eta"].values, new["n"].values ** (family == "binomial")
        )
        whole = fit.predictive(new, posterior_draws=8)
        low, high = whole.quantile([0.05, 0.95]).values
        inside.append(np.mean((low < truth) & (truth < high)))
        pits.append(fit.leave_one_out()["pit"].values)
        found = fit.total(
            new.assign(half=new["x"] > 0.5),
            by="half",
            area=2,
            draws=200,
            posterior_draws=8,
            random_seed=0,
        )
        totals += list((2 * np.bincount(new["x"] > 0.5, truth) - found["mean"]) / found["sd"])
    assert 0.83 < np.mean(inside) < 0.97
    assert stats.kstest(np.ravel(pits), "uniform").pvalue > 0.01
    assert 0.45 < np.sqrt(np.mean(np.square(totals))) < 1.7
    middle = whole.quantile(0.8, noise=True).values
    assert np.mean(new["v"] < middle) - 0.12 < 0.8 < np.mean(new["v"] <= middle) + 0.12


def test_a_total_of_many_rows_has_the_exact_spread(monkeypatch):
    rows = survey("poisson", 700)
    fit = model("poisson", rows[:100]).fit("ml")
    draws = fit.simulate(rows[100:], 4000, random_seed=0).sum("point")
    monkeypatch.setattr("bayesmr.solvers.dense_sum.MOST_TARGETS", 150)
    monkeypatch.setattr("bayesmr.results.totals._VALUES_AT_ONCE", 200_000)
    found = fit.total(rows[100:], random_seed=0).iloc[0]
    assert found["mean"] == pytest.approx(draws.mean().item(), rel=0.01)
    assert found["sd"] == pytest.approx(draws.std().item(), rel=0.1)


def test_a_normal_fit_names_outliers_and_its_advice_resists_them():
    rows = survey("student_t", 500).assign(
        v=lambda r: r["eta"] + np.random.default_rng(1).normal(0, 0.15, 500)
    )
    spoiled, new = rows[:300].copy(), rows[300:]
    spoiled.loc[[5, 50, 150], "v"] += [25, -30, 40]
    fits = [
        bmr.Model(PLAIN, table, **o).fit("ml")
        for table, o in [
            (rows[:300], {"transform": None}),
            (spoiled, {"transform": None}),
            (spoiled, {"family": "student_t"}),
        ]
    ]
    clean, pulled, robust = (np.std(fit.predict(new)["mean"] - new["eta"].values) for fit in fits)
    assert robust < 1.15 * clean < pulled / 2
    assert "student_t" not in verdicts(fits[0])[1].detail
    assert all(
        word in verdicts(fits[1])[1].detail
        for word in ("row 150", "row 50 ", "row 5 ", "student_t")
    )


def test_too_narrow_a_law_is_found_and_the_advice_helps():
    rows = survey("negative_binomial", 300, sigma=0, level=3)
    narrow, advised = (
        verdicts(model(f, rows, "v ~ a").fit("ml"))[1] for f in ("poisson", "negative_binomial")
    )
    assert (narrow.good, advised.good) == (False, True)
    assert "negative_binomial" in narrow.detail
    rows = survey("binomial", 300).assign(n=40, row=range(300))
    rows["v"] = np.random.default_rng(0).binomial(40, special.expit(rows["eta"]))
    narrow, advised = (
        verdicts(model("binomial", rows, f).fit("ml"))[1] for f in ("v ~ a", "v ~ a + (1 | row)")
    )
    assert (narrow.good, advised.good) == (False, True)
    assert "(1 | row)" in narrow.detail


def test_separation_gives_finite_estimates_and_huge_counts_converge():
    rows = survey("bernoulli", 80).assign(v=lambda r: 1.0 * (r["a"] > 0))
    with pytest.warns(UserWarning, match="separate the values perfectly"):
        assert 2 < model("bernoulli", rows, "v ~ a").fit("ml").beta[1] < 15
    rows = survey("poisson", 80).assign(v=lambda r: r["v"] * (r["g"] != 2))
    with pytest.warns(UserWarning, match="a class has only zeros"):
        assert (
            -15
            < model("poisson", rows, "v ~ C(g) + field(x, y, stationary=True)").fit("ml").beta[2]
            < -2
        )
    rows = survey("poisson", 80, level=10)
    assert model("poisson", rows).fit("ml").beta[1] == pytest.approx(0.6, abs=0.05)


def test_a_failed_newton_search_is_an_error_and_in_a_sampler_is_impossible(monkeypatch):
    built = model("poisson", survey("poisson", 30))
    monkeypatch.setattr(newton, "_MOST_STEPS", 2)
    with pytest.raises(ValueError, match="did not find the mode"):
        built.fit("ml")
    sampled = built.to_pymc()
    assert sampled.compile_logp(mode="FAST_COMPILE")(sampled.initial_point()) == -np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning", "ignore::UserWarning")
def test_the_distribution_samples_predicts_and_is_compared():
    rows, found = survey("negative_binomial", 80, level=2), {}
    X = rows[["x", "y"]]
    for family, own in ("poisson", {}), ("negative_binomial", {"dispersion": 0.4}):
        with pm.Model():
            options = {
                "design": np.column_stack([np.ones(80), rows["a"]]),
                "beta_sd": 3.0,
                "kappa": 1.0,
                "nu": 1.0,
            }
            sigma = pm.Exponential("sigma", 1)
            y = bmr.LatticeGLM(
                "y",
                bmr.Lattice(X, 4, 2),
                X,
                family=family,
                sigma=sigma,
                observed=rows["v"],
                **options,
                **own,
            )
            found[family] = bmr.compute_log_likelihood(
                bmr.sample(60, chains=2, **QUIET), progressbar=False
            )
            predicted = bmr.predict(
                found[family], X, design=options["design"], posterior_draws=10, progressbar=False
            )
    assert az.compare(found).index[0] == "negative_binomial"
    assert found[family]["posterior"]["y_beta"][..., 1].mean() == pytest.approx(0.6, abs=0.2)
    assert np.corrcoef(np.log(predicted["mean"]), rows["eta"])[0, 1] > 0.9
    draws = pm.draw(y, 3, random_seed=0, mode="FAST_COMPILE")
    assert (draws % 1 == 0).all()
    assert draws.any()


@pytest.mark.parametrize(
    "flags", ["--family binomial --trials n", "--family poisson --exposure n --nodes 4 --levels 2"]
)
def test_the_command_line(flags, tmp_path):
    rows = survey("binomial", 90)
    rows.to_csv(path := tmp_path / "survey.csv", index=False)
    for words in (
        f"fit {path} --value v --covariates a {flags} --method ml "
        f"--validate random --folds 2 --grid-size 9 --out {tmp_path}/out",
        f"predict {tmp_path}/out --at {path} --out {tmp_path}/new.csv",
    ):
        result = CliRunner().invoke(app, [*words.split(), "--quiet"])
        assert result.exit_code == 0, result.output
    assert json.loads((tmp_path / "out/summary.json").read_text())["family"] == flags.split()[1]
    assert pd.read_csv(tmp_path / "new.csv")["mean"].sum() == pytest.approx(
        rows["v"].sum(), rel=0.05
    )
    assert 0.2 < bmr.load(tmp_path / "out/fit.nc").surface(9)["mean"].mean() < 0.8  # of one trial


@pytest.mark.parametrize(
    ("family", "change", "options", "message"),
    [
        ("poisson", {"v": [-1, *[1] * 19]}, {}, "Row 0, v: -1 is negative"),
        ("negative_binomial", {"v": [1, *[1.5] * 19]}, {}, "Row 1, v: 1.5 is not a whole.*19 rows"),
        ("binomial", {"v": 13}, {"trials": "n"}, "more than the number of trials"),
        ("binomial", {"n": 0}, {"trials": "n"}, "1 is more than its 0 trials"),
        ("binomial", {}, {}, "needs trials"),
        ("poisson", {}, {"trials": 3}, "trials are for the family binomial"),
        ("bernoulli", {"v": 2}, {}, "neither 0 nor 1"),
        ("bernoulli", {"v": 1}, {}, "a success in every trial"),
        ("tweedie", {"v": 0}, {}, "Every value of v is zero"),
        ("gamma", {}, {}, "is zero, which the family tweedie allows"),
        ("poisson", {"e": 0}, {}, "e: 0 is not positive, as an exposure must be"),
        ("poisson", {}, {"weights": "n"}, "weights are for the normal family"),
        ("Poisson", {}, {}, "family must be one of"),
    ],
)
def test_bad_input(family, change, options, message):
    rows = survey("bernoulli", 20).assign(**{"e": 1.0} | change)
    with pytest.raises(ValueError, match=message):
        bmr.Model("v ~ offset(log(e)) + field(x, y)", rows, family=family, **options)


def test_students_t_gains_nothing_from_a_field_of_pure_noise():
    rows = survey("student_t", 160, 1)
    assert model("student_t", rows).fit("reml").params["noise"] == pytest.approx(0.8, rel=0.3)


def test_no_fixed_effects_and_misplaced_arguments():
    rows = survey("binomial", 40)
    fit = model("binomial", rows, "v ~ 0 + (1 | g)").fit("ml")
    assert fit.log_density(rows["v"])[0] == pytest.approx(fit.loglik)
    with pytest.raises(ValueError, match="weights are for the normal family"):
        fit.predict(rows, weights=rows["n"])
    with pytest.raises(ValueError, match="area has the rows of table in another order"):
        fit.total(rows, area=rows["x"][::-1])
    with pytest.raises(ValueError, match="Did you mean 'g'"):
        fit.total(rows, by="G")
