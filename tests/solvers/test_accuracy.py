"""Each approximate solver against the exact dense model, at the same parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import bayesmr as bmr
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from bayesmr.solvers import choice, dense_sum
from tests.solvers.surveys import PLAIN, ROWS, SURVEYS, draw, even, field, term

pytestmark = pytest.mark.filterwarnings("ignore::bayesmr.ExtrapolationWarning")
QUIET = {"random_seed": 0, "progressbar": False, "cores": 1}
QUICK = "clustered, high noise", "stations", "presences"
EVERY = [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in SURVEYS]


def both(monkeypatch, find):
    """By the solver that so many rows get, and then exactly."""
    approximate = find()
    with monkeypatch.context() as patch:
        patch.setattr(choice, "MOST_DENSE", ROWS)
        patch.setattr(dense_sum, "MOST_TARGETS", ROWS)
        return approximate, find()


def assert_close(found, exact, spread=0.05):
    """Given the data, a prediction's mean squared error is the exact variance plus its shift's."""
    squares = np.mean(exact["sd"] ** 2) + np.mean((found["mean"] - exact["mean"]) ** 2)
    assert np.sqrt(squares / np.mean(exact["sd"] ** 2)) < 1.02
    assert np.quantile(np.abs(found["sd"] / exact["sd"] - 1), 0.95) < spread


@pytest.mark.parametrize("name", EVERY)
def test_predictions_and_leave_one_out(name, monkeypatch):
    model, params, new, _ = draw(SURVEYS[name])
    fit, exact = both(monkeypatch, lambda: model.fit("reml", fixed=params, **QUIET))
    assert type(fit.additive.solver) is not type(exact.additive.solver)
    assert_close(fit.predict(new), exact.predict(new))
    assert_close(fit.leave_one_out(), exact.leave_one_out())


@pytest.mark.slow
@pytest.mark.parametrize("name", SURVEYS)
def test_estimates_are_within_half_a_standard_error(name):
    """One Newton step of the exact model, from our estimate, says how far its own lies.

    Fields in time without stations miss that in about a quarter of samples, and reach 0.8.
    """
    fit = draw(SURVEYS[name]).model.fit("reml", **QUIET)
    exact = fit.data.model_of(fit.additive.terms, fit.settings, dense=True)
    objective = Objective(exact, coordinates := Coordinates(exact), True)
    _, gradient, information = objective.informed(coordinates.point(fit.estimated), -np.inf)
    covariance = np.linalg.inv(information)
    most = 0.9 if "time=" in SURVEYS[name].formula and "stations" not in name else 0.5
    assert np.max(np.abs(covariance @ gradient) / np.sqrt(covariance.diagonal())) < most


@pytest.mark.parametrize(
    "name",
    ["gap", *(pytest.param(n, marks=pytest.mark.slow) for n in ("years, two fields", "counts"))],
)
def test_joint_draws_and_totals(name, monkeypatch):
    model, params, new, _ = draw(SURVEYS[name])

    def draws():
        fit = model.fit("reml", fixed=params, **QUIET)
        return fit.simulate(new, 4000, random_seed=0).values

    found, exact = both(monkeypatch, draws)
    nearest = np.argsort(np.hypot(*(new[[c]].values - new[c].values for c in "xy")))[:, 1]
    for contrast in (lambda v: v), (lambda v: v - v[:, nearest]), (lambda v: v.sum(axis=1)):
        ratios = contrast(found).std(axis=0) / contrast(exact).std(axis=0)
        assert_allclose(np.quantile(ratios, [0.05, 0.95]), 1, atol=0.06)


def test_predictions_in_a_gap_do_not_lean_towards_the_trend(monkeypatch):
    model, params, new, _ = draw(SURVEYS["gap"])
    table = model._data.table
    table = table.assign(
        v=table["v"] + 8 * np.exp(-np.hypot(table["x"] - 0.5, table["y"] - 0.5) * 5)
    )
    model = bmr.Model(f"v ~ {PLAIN}", table, transform=None)
    found, exact = both(monkeypatch, lambda: model.fit("reml", fixed=params).predict(new))
    assert abs(np.mean((found["mean"] - exact["mean"]) / exact["sd"])) < 0.03


def test_areas(monkeypatch):
    model, params, new, _ = draw(SURVEYS["even, high noise"])
    areas = sparse.csr_array(1.0 * np.array([new["x"] < 2, new["x"] < 0.2, new["y"] > 0.9]))
    found, exact = both(
        monkeypatch, lambda: model.fit("reml", fixed=params).predict(new, support=areas)
    )
    assert_close(found, exact)


def test_a_small_fit_draws_a_large_map_with_the_exact_moments(monkeypatch):
    _, params, new, truth = draw(SURVEYS["even, low noise"])
    model = bmr.Model("v ~ field(x, y, stationary=True)", new.assign(v=truth)[:80], transform=None)
    fit = model.fit("reml", fixed=params)
    monkeypatch.setattr(dense_sum, "MOST_TARGETS", 10)
    draws, exact = fit.simulate(new, 6000, random_seed=0), fit.predict(new)
    assert_close({"mean": draws.mean("draw"), "sd": draws.std("draw")}, exact)
    anew = fit.simulate(new, 6000, conditional=False, random_seed=0).values
    assert_allclose(
        np.cov(anew.T), fit.covariance(new[["x", "y"]]), atol=0.1 * params["sigma"] ** 2
    )


@pytest.mark.parametrize("name", ["anisotropic", "stations, two fields"])
def test_the_order_of_the_rows_changes_nothing(name):
    model, params, new, _ = draw(SURVEYS[name])
    table, formula = model._data.table[:2000], f"v ~ {SURVEYS[name].formula}"
    params = {n: v for n, v in params.items() if not np.ndim(v)}
    shuffled = table.sample(frac=1, random_state=0)
    fits = [
        bmr.Model(formula, t, transform=None).fit("reml", fixed=params) for t in (table, shuffled)
    ]
    assert_allclose(*(fit.predict(new).to_dataarray() for fit in fits), rtol=1e-6)


def test_a_fitted_family_can_be_cross_validated_without_refits():
    model = draw(SURVEYS["counts"]).model
    fit = bmr.Model(f"v ~ {PLAIN}", model._data.table[:600], family="poisson").fit("ml", **QUIET)
    held, left_out = fit.cross_validate(refit=False, random_seed=0).predictions, fit.leave_one_out()
    assert abs(held["log_density"].mean() - left_out["log_density"].mean()) < 0.05


@pytest.mark.parametrize("rows", [400, pytest.param(ROWS, marks=pytest.mark.slow)])
def test_a_total_at_a_new_time_has_the_exact_spread(rows, monkeypatch):
    model, params, _, _ = draw(survey := SURVEYS["stations that change slowly"])
    table = model._data.table.sort_values(["x", "t"])[:rows]
    model = bmr.Model(f"v ~ {survey.formula}", table, transform=None)
    cells = even(np.random.default_rng(1), 1600).assign(t=np.repeat([20, 21.5], 800))
    cells["x"] *= table["x"].max()

    def spread():
        return model.fit("reml", fixed=params).total(cells, by="t", draws=3000, random_seed=0)["sd"]

    assert_allclose(*both(monkeypatch, spread), rtol=0.06)


@pytest.mark.parametrize("classes", [True, False])
def test_many_fields(classes, monkeypatch):
    """With six of them at every row, a block has more pairs than two bytes can count."""
    rng = np.random.default_rng(0)
    table = even(rng, 610).assign(g=rng.choice(list("abcdef"), 610), v=rng.normal(size=610))
    table = table.assign(**{name: rng.normal(size=610) for name in "abcdef"})
    terms = [term(f"x, y, by={name}") for name in ("g" if classes else "abcdef")]
    model = bmr.Model(f"v ~ {' + '.join(terms)}", table[:600], transform=None)
    keys = model._data.choices.terms
    params = {"noise": 0.5} | {n: v for key in keys for n, v in field(key=key).items()}
    assert_close(*both(monkeypatch, lambda: model.fit("reml", fixed=params).predict(table[600:])))


def test_no_noise_at_repeated_places_is_refused():
    table = even(np.random.default_rng(0), 300).iloc[[*range(300)] * 2].assign(v=np.arange(600.0))
    with pytest.raises(ValueError, match="300 rows repeat the place"):
        bmr.Model(f"v ~ {PLAIN}", table.reset_index()).fit("ml", fixed={"noise": 0})
