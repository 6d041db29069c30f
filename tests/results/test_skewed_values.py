"""The learned transform gives steady totals, and the fourth verdict catches those that are not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesmr as bmr
from bayesmr.common.transforms import Power
from bayesmr.report.verdict import verdicts
from tests.results.test_totals import GRID, PLAIN, QUIET, pattern, sites

SKEWED = sites(150).assign(v=lambda r: np.exp(1.5 * pattern(r) + r["e"]))

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmr.ConvergenceWarning", "error::bayesmr.ExtrapolationWarning"
)


def total(values, **options):
    fit = bmr.Model(f"v ~ {PLAIN}", SKEWED.assign(v=values), **options).fit("reml")
    return fit.predict(GRID)["mean"].sum().item()


@pytest.mark.parametrize("least", [0.0, -1e-9, -0.01])
def test_one_value_at_or_just_below_zero_does_not_move_a_total(least):
    values = SKEWED["v"].where(SKEWED["v"] > SKEWED["v"].min(), least)
    assert total(values) == pytest.approx(total(SKEWED["v"]), rel=0.05)


@pytest.mark.filterwarnings("ignore:.*of the values of v are zero")
@pytest.mark.parametrize("share", [0.3, 0.6])
def test_nor_does_one_among_many_zeros(share):
    values = SKEWED["v"].where(SKEWED["v"] > SKEWED["v"].quantile(share), 0.0)
    spoiled = values.where(SKEWED["v"] > SKEWED["v"].min(), -0.01)
    assert total(spoiled) == pytest.approx(total(values), rel=0.03)


@pytest.mark.parametrize(("sign", "shift"), [(1, -1.0), (1, -3.0), (-1, 0.0)])
def test_skewed_values_of_either_sign_keep_their_total(sign, shift):
    found = sign * (total(sign * SKEWED["v"] + shift) - 100 * shift)
    assert found == pytest.approx(total(SKEWED["v"]), rel=0.15)


@pytest.mark.parametrize("power", [-0.5, 0.0, 0.6])
def test_the_transform_of_slight_negatives_has_its_inverse_and_its_slopes(power):
    y = np.array([-0.03, -0.01, 0.0, 0.02, 0.1, 0.4, 0.9, 2, 3, 7, 40])
    transform, at = Power.suiting(y).at(np.array(power)), np.append(y, [-5, 60])
    assert not transform.signed
    assert_allclose(transform.inverse(transform.forward(at)), at, atol=1e-9)
    slope = (transform.forward(at + 1e-7) - transform.forward(at - 1e-7)) / 2e-7
    assert_allclose(transform.log_slope(at), np.log(slope), atol=1e-4)
    up, down = (transform.at(np.array(power + step)) for step in (1e-6, -1e-6))
    assert_allclose(
        transform.by_power(at)[0], (up.forward(at) - down.forward(at)) / 2e-6, 1e-5, 1e-7
    )


def test_the_scale_of_the_weights_does_not_move_a_total():
    totals = [total(SKEWED["v"], weights=scale * SKEWED["hours"]) for scale in (1e-3, 1, 1e4)]
    assert_allclose(totals, totals[1], 1e-4)
    assert totals[1] == pytest.approx(total(SKEWED["v"]), rel=0.15)


def test_a_floor_that_binds_is_named_and_its_advice_works():
    rows = sites().assign(v=lambda r: 9 - 2 * r["hours"] + 0.3 * pattern(r) + 0.1 * r["e"])
    new, formula = GRID[:3].assign(hours=[2, 5.5, 6]), f"v ~ hours + {PLAIN}"
    fit = bmr.Model(formula, rows).fit("reml")
    fit.predict(rows)
    warnings.filterwarnings("ignore", "Of 3 rows")
    for method in fit.predict, fit.predictive, fit.simulate, fit.total:
        with pytest.warns(bmr.ExtrapolationWarning, match="at 2 of 3 rows.*transform=None"):
            method(new)
    free = bmr.Model(formula, rows, transform=None).fit("reml")
    assert_allclose(free.predict(new)["mean"], 9 - 2 * new["hours"] + 0.3 * pattern(new), atol=0.3)


def advised(text):
    return re.search(r"family='(\w+)'", text)[1]


@pytest.mark.parametrize("kind", ["amounts", "counts", "presences"])
def test_a_mass_of_zeros_names_a_family_that_does_better(kind):
    rows, rng = sites(400), np.random.default_rng(0)
    wet = rng.random(400) < special.expit(3 * pattern(rows) - 1)
    amounts = np.exp(1 + rows["e"])
    rows["v"] = wet * {"amounts": amounts, "counts": np.ceil(amounts), "presences": 1}[kind]
    with pytest.warns(UserWarning, match="% of the values of v are zero") as said:
        plain = bmr.Model(f"v ~ {PLAIN}", rows[:200]).fit("reml")
    family = advised(str(said[0].message))
    better = bmr.Model(f"v ~ {PLAIN}", rows[:200], family=family).fit("reml")
    worse, brier = (
        np.mean((fit.predictive(rows[200:]).exceedance(0, noise=True).values - wet[200:]) ** 2)
        for fit in (plain, better)
    )
    assert brier < min(worse, np.var(wet[200:]))
    advice = " ".join(verdict.detail for verdict in verdicts(plain))
    assert "student_t" not in advice
    assert advised(advice) == family


def _wrong_model(family, rng):
    rows = sites(500)
    mean, present = (
        np.exp(2 + 0.5 * pattern(rows)),
        rng.random(500) < special.expit(9 * pattern(rows)),
    )
    if family == "student_t":
        return rows.assign(v=rng.gamma(0.7, mean))
    if family == "hurdle_lognormal":
        return rows.assign(v=present * rng.gamma(0.4, mean))
    if family == "poisson":
        return rows[:250].assign(v=rng.poisson(rng.gamma(0.3, 100 * mean[:250])))
    return rows.assign(v=present * rng.gamma(1.0, mean) * np.exp(np.sin(rows["x"] * rows["y"])))


@pytest.mark.parametrize("family", ["student_t", "hurdle_lognormal", "poisson"])
def test_predictions_that_do_not_add_up_get_a_remedy_that_works(family):
    rows = _wrong_model(family, np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):
        wrong = verdicts(bmr.Model(f"v ~ {PLAIN}", rows, family=family).fit("reml", **QUIET))[3]
    assert (wrong.question, wrong.good) == ("Do the predictions add up?", False)
    fit = bmr.Model(f"v ~ {PLAIN}", rows, family=advised(wrong.detail)).fit("reml", **QUIET)
    assert verdicts(fit)[3].good
    assert fit.predict(rows)["mean"].sum() == pytest.approx(rows["v"].sum(), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("right", ["a", "1", "(1 | vessel)"])
@pytest.mark.parametrize("family", ["gamma", "negative_binomial", "bernoulli"])
def test_the_verdict_holds_its_level(family, right):
    answers = []
    for seed in range(20):
        rows, rng = sites(100, seed), np.random.default_rng(seed)
        eta = {"a": rows["a"], "1": np.zeros(100)}.get(right, np.cos(2 * rows["vessel"]))
        amounts = rng.gamma(0.5, 2 * np.exp(eta))
        values = {
            "gamma": amounts,
            "negative_binomial": rng.poisson(amounts),
            "bernoulli": 1.0 * (rng.random(100) < special.expit(eta)),
        }
        table = rows.assign(v=values[family])
        answers.append(verdicts(bmr.Model(f"v ~ {right}", table, family=family).fit("ml"))[3].good)
    assert answers.count(True) >= 19


def test_the_verdict_skips_what_no_other_value_can_predict():
    rows = pd.DataFrame({"c": ["one", *["many"] * 39], "v": 1.0 + np.arange(40) % 5})
    found = verdicts(bmr.Model("v ~ c", rows, family="gamma").fit("ml"))[3]
    assert found.good
    assert "39 values" in found.detail
    assert verdicts(bmr.Model("v ~ 1", rows[:10], family="gamma").fit("ml"))[3].good is None
