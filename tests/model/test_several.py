"""Several responses: against a covariance that is written out by hand, and by simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bayesmr as bmr
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from tests import dense, laws
from tests.commands.test_commands import run
from tests.model.test_families import QUIET, differences, survey
from tests.solvers.exactly import use_every_neighbour

N, FIELD = 30, "field(x, y, stationary=True)"
RNG = np.random.default_rng(0)
ROWS = survey("poisson", N).rename(columns={"v": "counts"})
ROWS = ROWS.assign(
    u=np.exp(ROWS["eta"] + 0.3 * RNG.normal(size=N)),
    v=(5 - 2 * ROWS["eta"] + RNG.normal(size=N)).mask(ROWS.index < 4),
    w=(ROWS["eta"] + RNG.normal(size=N)).where(ROWS.index % 3 > 0),
)
NEW = survey("poisson", 5, seed=1)[["x", "y", "a", "g"]]
FORMULAS = {"w": f"w ~ a + {FIELD}", "u": f"u ~ {FIELD}", "v": f"v ~ (1 | g) + {FIELD}"}
PARAMS = {
    "u_sigma": 1.5, "u_kappa": 0.7, "u_nu": 1.0, "u_noise": 0.6,
    "v_sigma": 0.8, "v_kappa": 1.4, "v_nu": 0.6, "v_noise": 0.9, "v_group_g_sigma": 0.4,
    "w_sigma": 0.5, "w_kappa": 0.5, "w_nu": 1.3, "w_noise": 0.7,
    "u_loadings": np.array([-0.6, 0.4]), "v_loadings": np.array([0.3]),
    "u_error_loadings": np.array([0.5, -0.2]), "v_error_loadings": np.array([0.7]),
}  # fmt: skip
BOTH = pd.concat([ROWS, NEW], ignore_index=True)


class Dense:
    """All three responses at the rows and at the new ones, in the order of their counts."""

    def __init__(self, fit, p):
        n, places = len(BOTH), BOTH[["x", "y"]].to_numpy()
        scales = np.array([fit[name].data.scale() for name in "uvw"])
        loads = []
        for kind in "", "error_":
            lower = np.eye(3)
            lower[1:, 0], lower[2:, 1] = p[f"u_{kind}loadings"], p[f"v_{kind}loadings"]
            loads.append(lower * scales[:, None] / scales)
        self.K = np.kron(
            np.diag([0, p["v_group_g_sigma"] ** 2, 0]), np.equal.outer(*[BOTH["g"].values] * 2)
        )
        for name, column in zip("uvw", loads[0].T, strict=True):
            own = {key: np.array(p[f"{name}_{key}"]) for key in ("sigma", "kappa", "nu")}
            self.K += np.kron(
                np.outer(column, column), fit[name].field.between(places, places, own)
            )
        noise = np.diag([p[f"{name}_noise"] ** 2 for name in "uvw"])
        self.errors = 0.9 * loads[1] @ noise @ loads[1].T + 0.1 * noise
        self.whole = self.K + np.kron(self.errors, np.eye(n))
        self.Z = linalg.block_diag(np.ones((n, 1)), np.ones((n, 1)), np.c_[np.ones(n), BOTH["a"]])
        y = BOTH[list("uvw")].to_numpy().T.ravel()
        self.seen = np.flatnonzero(~np.isnan(y))
        self.given = self.whole[np.ix_(self.seen, self.seen)], self.Z[self.seen], y[self.seen]

    def restricted(self):
        C, Z, y = self.given
        beta, spread = dense.gls(C, Z, y)
        volume = np.linalg.slogdet(2 * np.pi * spread)[1] / 2
        return stats.multivariate_normal(Z @ beta, C).logpdf(y) + volume

    def krige(self, K, at):
        return dense.krige(*self.given, K[np.ix_(at, self.seen)], K[np.ix_(at, at)], self.Z[at])


@pytest.fixture(scope="module", params=["DenseSum", "InverseCholesky"])
def fit(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "InverseCholesky":
            use_every_neighbour(patch, N, N)
        found = bmr.Model(list(FORMULAS.values()), ROWS, transform=None).fit("reml", fixed=PARAMS)
        assert type(found.additive.solver).__name__ == request.param
        yield found


def test_the_density_and_its_gradient(fit):
    found = fit.additive.at({})
    assert found.terms.sum() == pytest.approx(Dense(fit, PARAMS).restricted(), abs=1e-6)
    for name, slope in found.gradient(np.ones(1)).items():
        expected = differences(lambda p: Dense(fit, p).restricted(), PARAMS, name)
        assert_allclose(np.ravel(slope), expected, atol=2e-5, err_msg=name)


def test_predictions_and_joint_draws(fit):
    truth = Dense(fit, PARAMS)
    at = (np.array([[2], [0], [1]]) * len(BOTH) + np.arange(N, len(BOTH))).ravel()
    (mean, among), noisy = truth.krige(truth.K, at), truth.krige(truth.whole, at)[1]
    found = fit.predict(NEW).to_dataarray().values.reshape(3, -1)
    assert_allclose(found, [mean, among.diagonal() ** 0.5, noisy.diagonal() ** 0.5], 1e-5)
    draws = fit.simulate(NEW, 8000, random_seed=0).values.reshape(8000, -1)
    assert_allclose(draws.mean(axis=0), mean, atol=0.06)
    assert_allclose(np.cov(draws.T), among, atol=0.06 * among.max())
    parts = fit["w"].contributions(NEW)["mean"].sum("term")
    assert_allclose(parts, mean[:5], 1e-5)


def test_a_row_that_lacks_one_response_shares_its_error_with_the_others(fit):
    truth, rows = Dense(fit, PARAMS), np.arange(4)
    mean, among = truth.krige(truth.whole, len(BOTH) + rows)
    found = fit["v"].predict(ROWS[:4])
    assert_allclose([found["mean"], found["sd_obs"]], [mean, among.diagonal() ** 0.5], 1e-5)


def test_leave_one_out_and_the_correlation_of_the_errors(fit):
    truth = Dense(fit, PARAMS)
    (C, Z, y), found = truth.given, fit["u"].leave_one_out()
    mean, among = dense.krige(C[1:, 1:], Z[1:], y[1:], C[:1, 1:], C[:1, :1], Z[:1])
    assert_allclose([found["mean"][0], found["sd"][0]], [mean[0], among[0, 0] ** 0.5], 1e-5)
    expected = truth.errors[2, 1] / np.sqrt(truth.errors[1, 1] * truth.errors[2, 2])
    assert fit.params["w_v_error_correlation"] == pytest.approx(expected)


@pytest.mark.parametrize("sparse", [False, True])
def test_gradient_and_information_with_transforms_and_surfaces(sparse, monkeypatch):
    formulas = [f"{name} ~ field(x, y)" for name in "uv"]
    made = bmr.Model(formulas, ROWS).fit("ml", **QUIET).additive
    if sparse:
        use_every_neighbour(monkeypatch, N, N)
    other = bmr.Model(formulas, ROWS).fit(
        "ml", fixed=made.complete({p.name: p.start for p in made.free})
    )
    model, rng = other.additive.changed(free=made.free, fixed={}), np.random.default_rng(0)
    point = (start := Coordinates(made).start) + rng.normal(0, 0.2, start.size)
    found, exact = (
        Objective(m, Coordinates(m), True).informed(point, -np.inf) for m in (model, made)
    )
    assert_allclose(found[2], exact[2], atol=0.03 * np.abs(exact[2]).max())
    objective, step = Objective(model, Coordinates(model), True), 1e-5 * rng.normal(size=point.size)
    rise = (objective.value(point + step) - objective.value(point - step)) / 2
    assert found[1] @ step == pytest.approx(rise, rel=1e-4)


def test_a_count_beside_a_normal_response_has_the_dense_marginal():
    fixed = {n: v for n, v in PARAMS.items() if n.startswith("u_") and "load" not in n}
    fixed |= {
        "counts_sigma": 0.5,
        "counts_kappa": 1.0,
        "counts_nu": 0.8,
        "u_loadings": np.array([0.6]),
    }
    model = bmr.Model(
        [FORMULAS["u"], f"counts ~ a + {FIELD}"], ROWS, family=["normal", "poisson"], transform=None
    )
    fit, places = model.fit("ml", fixed=fixed), ROWS[["x", "y"]].to_numpy()

    def reference(p):
        """The normal response, and then the counts given it."""
        first, second = (
            fit[n].field.between(
                places, places, {k: np.array(p[f"{n}_{k}"]) for k in ("sigma", "kappa", "nu")}
            )
            for n in ("u", "counts")
        )
        load, C = p["u_loadings"][0] / fit["u"].data.scale(), first + p["u_noise"] ** 2 * np.eye(N)
        gain, residuals = load * first @ np.linalg.inv(C), ROWS["u"].values - fit["u"].beta
        mean = fit["counts"].data.design.matrix @ fit["counts"].beta + gain @ residuals
        K = second + load**2 * first - load * gain @ first
        counts = laws.laplace("poisson", ROWS["counts"].values, 1, {}, mean, K)[0]
        return stats.multivariate_normal(cov=C).logpdf(residuals) + counts

    assert fit.loglik == pytest.approx(reference(fixed), abs=1e-5)
    found = fit.additive.changed(profile_tolerance=1e-12).at({}).gradient(np.ones(1), True)
    for name in fixed:
        assert_allclose(np.ravel(found[name]), differences(reference, fixed, name), atol=3e-4)


def related(n, seed=0):
    rng, rows = np.random.default_rng(seed), survey("poisson", n, seed).drop(columns="v")
    error, field = rng.normal(size=n), rows["eta"] - 0.6 * rows["a"]
    rows["dense"] = field + 0.4 * error
    return rows.assign(rare=10 - 2 * field + 0.3 * error + 0.3 * rng.normal(size=n))


@pytest.mark.filterwarnings("ignore:The approximate posterior")  # of 30 values alone
@pytest.mark.slow
def test_it_finds_the_correlations_and_gains_from_them(tmp_path):
    rows, formulas = related(300), [f"rare ~ {FIELD}", f"dense ~ {FIELD}"]
    train, test = rows[:200].assign(rare=rows["rare"][:30]), rows[200:]
    fit = bmr.Model(formulas, train, transform=None).fit("laplace", **QUIET)
    assert fit.params["rare_dense_field_correlation"] < -0.8
    assert fit.params["rare_dense_error_correlation"] > 0.2
    alone = bmr.Model(formulas[0], train, transform=None).fit("laplace", **QUIET)
    errors = [np.std(f.predict(test)["mean"].values - test["rare"]) for f in (fit["rare"], alone)]
    assert errors[0] < 0.8 * errors[1]
    loaded = bmr.load(fit["rare"].save(tmp_path / "fit.nc"))
    assert_allclose(loaded.predict(test).to_dataarray(), fit.predict(test).to_dataarray())
    checked = fit["dense"].cross_validate(refit=False, random_seed=0)
    assert 0.88 < checked.scores["coverage"] < 0.99
    assert list(fit.total(test, draws=50).index) == [("rare", "total"), ("dense", "total")]


def test_limits_time_and_separate_places_go_together():
    rows = related(160).assign(t=np.arange(160) % 4)
    rows["dense"] = [f"<{-0.5}" if v < -0.5 else str(v) for v in rows["dense"]]
    rows.loc[:59, "dense"], rows.loc[70:, "rare"] = None, np.nan
    formulas = [f"{name} ~ field(x, y, time=t, stationary=True)" for name in ("rare", "dense")]
    fit = bmr.Model(formulas, rows, transform=None).fit("reml", **QUIET)
    assert fit.params["rare_dense_field_correlation"] < -0.5
    for name in fit.data.names:
        assert (
            stats.kstest(fit[name].leave_one_out()["pit"].dropna("point"), "uniform").pvalue > 0.01
        )
        assert fit[name].cross_validate(refit=False, random_seed=0).scores["coverage"] > 0.85


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv")
    NEW.to_csv("new.csv")
    formulas = f"--formula 'w ~ a + {FIELD}' --formula 'counts ~ {FIELD}' --families normal,poisson"
    run(f"fit rows.csv {formulas} --method ml --validate random --folds 2 --grid-size 8 --out o")
    assert {"w_surface.nc", "counts_surface.nc"} < {path.name for path in tmp_path.glob("o/*")}
    assert "How the responses go together" in (tmp_path / "o/report.html").read_text()
    run("predict o --at new.csv --response counts --out found.csv")
    fit = bmr.load("o/fit.nc")
    assert fit.data.count == N + ROWS["w"].count()
    assert_allclose(pd.read_csv("found.csv")["mean"], fit["counts"].predict(NEW)["mean"])


def test_a_sum_on_the_left_gets_a_note_and_bad_input_an_error(fit):
    with pytest.warns(UserWarning, match=r"list of formulas: \['u ~ ...', 'v ~ ...'\]"):
        bmr.Model("u + v ~ a", ROWS).fit("ml")
    with pytest.raises(ValueError, match="family has 3 entries, for 2 formulas"):
        bmr.Model(["u ~ a", "v ~ a"], ROWS, family=["normal"] * 3)
    with pytest.raises(
        ValueError, match=r"In the model of v: .* is not a whole number|is negative"
    ):
        bmr.Model(["u ~ a", "v ~ a"], ROWS, family=["normal", "poisson"])
    with pytest.raises(ValueError, match="begins with its response's"):
        bmr.Model(["u ~ a", "v ~ a"], ROWS).fit("ml", fixed={"noise": 1})
    with pytest.raises(ValueError, match=r"Choose one, as in fit\['w'\]"):
        fit.surface()
    with pytest.raises(KeyError, match="not 'z'"):
        fit["z"]
