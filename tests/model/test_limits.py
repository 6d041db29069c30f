"""Censored values, proportions and ordered classes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmr as bmr
from bayesmr.families import beta
from bayesmr.solvers import choice
from tests import laws
from tests.commands.test_commands import run
from tests.laws import BOUNDED
from tests.model.test_families import PLAIN, QUIET, differences, survey

FIELD = {"sigma": 1.1, "kappa": 0.8, "nu": 0.9}


def bounded(family, n, seed=0):
    rows, rng = survey("poisson", n, seed), np.random.default_rng(seed)
    law = laws.distribution(family, rows["eta"].values, 1, BOUNDED[family])
    return rows.assign(v=1.0 * law.rvs(random_state=rng))


def field_of(fit, rows, params):
    places = rows[["x", "y"]].to_numpy()
    return fit.field.between(places, places, {name: np.array(params[name]) for name in FIELD})


@pytest.mark.parametrize("family", BOUNDED)
def test_the_dense_marginal_and_its_gradient(family, monkeypatch):
    monkeypatch.setattr(beta, "_FLOOR", 1e-6)  # the reference's curvature has none
    rows, params = bounded(family, 30), FIELD | BOUNDED[family]
    fit = bmr.Model(PLAIN, rows, family=family).fit("ml", fixed=params)
    mean = fit.data.design.matrix @ fit.beta

    def reference(p):
        return laws.laplace(family, rows["v"].values, 1, p, mean, field_of(fit, rows, p))[0]

    assert fit.loglik == pytest.approx(reference(params), abs=1e-5)
    found = fit.additive.changed(profile_tolerance=1e-12).at({}).gradient(np.ones(1), True)
    for name in params:
        assert_allclose(np.ravel(found[name]), differences(reference, params, name), atol=2e-4)


@pytest.mark.parametrize("family", BOUNDED)
@pytest.mark.filterwarnings("error:invalid value")
def test_predictions_are_calibrated_and_possible(family, tmp_path):
    rows = bounded(family, 700, seed=1)
    fit = bmr.load(bmr.Model(PLAIN, rows[:200], family=family).fit(**QUIET).save(tmp_path / "f.nc"))
    new, y = fit.predictive(rows[200:]), rows["v"][200:].values
    low, high = new.quantile([0.05, 0.95], noise=True).values
    assert rows["v"].round().min() <= low.min() <= high.max() <= rows["v"].round().max()
    assert np.mean((low < y) & (y < high)) < 0.96
    assert np.mean((low <= y) & (y <= high)) > 0.87
    assert fit.predict(rows[200:])["mean"].mean() == pytest.approx(y.mean(), rel=0.06)
    assert_allclose(new.exceedance(-1, noise=True), 1)
    assert_allclose(new.exceedance(rows["v"].max() + 1, noise=True), 0, atol=1e-12)
    if family == "ordinal":
        chances = new.probabilities()
        assert_allclose(chances.sum("class"), 1)
        assert_allclose(chances.mean("point"), np.bincount(y.astype(int))[1:] / y.size, atol=0.06)


def limited(n, seed=0, noise=0.15):
    rows, rng = survey("poisson", n, seed), np.random.default_rng(seed)
    truth = rows["eta"] + noise * rng.normal(size=n)
    low, high = rng.choice([-0.3, 0.3], n), truth.quantile(0.9)
    return rows.assign(truth=truth, v=truth.clip(low, high), below=truth < low, above=truth > high)


def censored(rows, formula=PLAIN, **options):
    return bmr.Model(formula, rows, censored="below", censored_above="above", **options)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_the_likelihood_of_limits_is_a_normal_orthants(solver, monkeypatch):
    monkeypatch.setattr(choice, "MOST_DENSE", 500 * (solver == "dense"))
    rows, params = limited(16, seed=3), FIELD | {"noise": 0.15}
    fit = censored(rows, transform=None).fit("ml", fixed=params)
    side = 1.0 * rows["above"].values - rows["below"].values
    exact, r = side == 0, rows["v"].values - fit.data.design.matrix @ fit.beta
    C = field_of(fit, rows, params) + 0.15**2 * np.eye(16)
    gain = C[~exact][:, exact] @ np.linalg.inv(C[exact][:, exact])
    left = (C[~exact][:, ~exact] - gain @ C[exact][:, ~exact]) * np.outer(
        side[~exact], side[~exact]
    )
    beyond = stats.multivariate_normal(cov=left, seed=0).cdf(
        side[~exact] * (gain @ r[exact] - r[~exact])
    )
    expected = stats.multivariate_normal(cov=C[exact][:, exact]).logpdf(r[exact]) + np.log(beyond)
    assert (~exact).sum() > 4
    assert fit.loglik == pytest.approx(expected, abs=0.02)


def test_the_gradient_of_limits_with_a_transform():
    rows = limited(40).assign(v=lambda r: np.exp(r["v"]))
    params = FIELD | {"noise": 0.2, "power": 0.3}
    model = censored(rows).fit("reml", fixed=params).additive

    def height(p):
        return model.evaluate({n: np.array(v) for n, v in p.items()}, model.data.replicates).terms[
            0
        ]

    for name, slope in model.at({}).gradient(np.ones(1)).items():
        assert slope == pytest.approx(differences(height, params, name)[0], abs=2e-3), name


def test_limits_predict_what_lies_beyond_them():
    rows = limited(600, seed=2)
    fit, test = censored(rows[:200], transform=None).fit("laplace", **QUIET), rows[200:]
    low, high = fit.predictive(test).quantile([0.05, 0.95], noise=True).values
    assert 0.85 < test["truth"].between(low, high).mean() < 0.95
    hidden = rows[:200].query("below")
    assert fit.predict(hidden)["mean"].mean() == pytest.approx(hidden["truth"].mean(), abs=0.1)


def test_every_way_of_writing_a_limit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = limited(40).round(3)
    signs = np.select([rows["below"], rows["above"]], ["< ", ">"], "")
    written = rows.assign(v=signs + rows["v"].astype(str))
    rows.to_csv("marked.csv")
    written.assign(v=written["v"].str.replace(".", ",")).to_csv("lab.csv", sep=";", decimal=",")
    expected = censored(rows).fit("ml").loglik
    for table in written, bmr.read_table("lab.csv", ["x", "y", "a", "v"]):
        assert bmr.Model(PLAIN, table).fit("ml").loglik == pytest.approx(expected)
    for file in "lab.csv", "marked.csv --censored below --censored-above above":
        run(f"fit {file} --formula '{PLAIN}' --method ml --grid-size 5 --out o --overwrite")
        assert bmr.load("o/fit.nc").loglik == pytest.approx(expected)


def test_classes_in_words_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, names = bounded("ordinal", 60), ["dry", "moist", "wet", "flooded"]
    rows.assign(v=np.take(names, rows["v"].astype(int) - 1)).to_csv("rows.csv")
    order = ",".join(names)
    run(f"fit rows.csv --formula 'v ~ a' --family ordinal --order {order} --method ml --out o")
    run("predict o --at rows.csv --out found.csv")
    expected = bmr.Model("v ~ a", rows, family="ordinal").fit("ml").predictive(rows).probabilities()
    found = pd.read_csv("found.csv")[[f"probability_{name}" for name in names]]
    assert_allclose(found, expected.transpose("point", "class"), 1e-5)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["<1"] * 6, {}, "Every value of v is censored"),
        ([0.1, 0.2, 0.3, 0.4, 0.5, 45], {"family": "ordered_beta"}, "Row 5, v: 45"),
        ([0.1, 0.2, 0.3, 0.4, 0.5, 1], {"family": "beta"}, "which ordered_beta allows"),
        (list("abcabc"), {"family": "ordinal"}, "have no order"),
        (
            pd.Categorical(list("acacac"), list("abc"), True),
            {"family": "ordinal"},
            "'b' of v is empty",
        ),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(ValueError, match=message):
        bmr.Model("v ~ 1", {"v": values}, **options)
