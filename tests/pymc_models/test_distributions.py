"""The distributions inside PyMC's own machinery. Their numbers are in the conformance suite."""

import importlib.util
import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesmr as bmr
from bayesmr.model.additive import AdditiveModel
from bayesmr.pymc.graphs import interpret
from tests import cases, dense

CASE = cases.get("lattice 2d")
N = len(CASE.X)
DESIGN = np.column_stack([np.ones(N), CASE.X[:, 0]])


def dist(**options):
    return bmr.LatticeNormal.dist(CASE.structure, CASE.X, **{**CASE.params, **options})


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"day": list("abcd"), "site": range(N)}) as model:
        params = {
            **CASE.params,
            "sigma": pm.HalfNormal("sigma", 2),
            "noise": pm.HalfNormal("noise"),
        }
        bmr.LatticeNormal(
            "y", CASE.structure, CASE.X, mu=pm.Normal("mu", 3), **params, weights=CASE.weights,
            observed=CASE.y(replicates=True), dims=("day", "site"),
        )  # fmt: skip
    return model


def test_missing_values_are_marginalised_not_imputed(model):
    assert [rv.name for rv in model.free_RVs] == ["sigma", "noise", "mu"]
    assert "LatticeNormal" in model.str_repr()


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
@pytest.mark.slow
def test_value_and_gradient_share_one_factorisation(model, mode, monkeypatch):
    outputs = [model.observedlogp, pt.grad(model.observedlogp, model.value_vars[0])]
    function = pytensor.function(model.value_vars, outputs, mode=mode)
    calls, evaluate = [], AdditiveModel.evaluate
    monkeypatch.setattr(AdditiveModel, "evaluate", lambda *a: calls.append(1) or evaluate(*a))
    noise = 0.5 + len(mode) / 100
    value, slope = function(0.3, np.log(noise), 2.0)

    def expected(log_sigma):
        covariance = CASE.covariance(sigma=np.exp(log_sigma), noise=noise)
        return dense.log_density(covariance, CASE.y(replicates=True), 2.0)

    assert_allclose([value, slope], [expected(0.3), dense.gradient(expected, 0.3)], rtol=1e-6)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"nuts_sampler": "pymc", "mp_ctx": "fork"},
        {"nuts_sampler": "pymc", "mp_ctx": "spawn"},
        {"nuts_sampler": "nutpie"},
    ],
    ids=["fork", "spawn", "nutpie"],
)
@pytest.mark.slow
def test_parallel_chains(model, options):
    if options["nuts_sampler"] == "nutpie" and not importlib.util.find_spec("nutpie"):
        pytest.skip("nutpie is not installed")
    with model:
        idata = pm.sample(
            40, tune=60, chains=2, cores=2, random_seed=0, progressbar=False, **options
        )
        terms = bmr.compute_log_likelihood(idata, progressbar=False)["log_likelihood"]["y"]
    assert "diverging" in idata["sample_stats"]  # so it was NUTS, not a fallback without gradients
    assert 1.0 < idata["posterior"]["noise"].mean() < 2.0
    assert terms.shape == (2, 40, np.isfinite(CASE.y(replicates=True)).sum())


def test_find_map(model):
    top = pm.find_MAP(model=model, progressbar=False)

    def log_posterior(at):
        covariance = CASE.covariance(sigma=at[0], noise=at[1])
        prior = -(at[0] ** 2 / 4 + at[1] ** 2 + (at[2] - 3) ** 2) / 2
        return prior + dense.log_density(covariance, CASE.y(replicates=True), at[2])

    slopes = dense.gradient(log_posterior, [top["sigma"], top["noise"], top["mu"]])
    assert_allclose(slopes, 0, atol=0.01)


def test_prior_and_posterior_predictive(model):
    with model:
        prior = pm.sample_prior_predictive(300, random_seed=0)
        again = pm.sample_prior_predictive(300, random_seed=0)
        posterior = (
            prior["prior"].to_dataset() if hasattr(prior["prior"], "to_dataset") else prior["prior"]
        )
        later = pm.sample_posterior_predictive(posterior, random_seed=1, progressbar=False)
    assert_array_equal(prior["prior_predictive"]["y"], again["prior_predictive"]["y"])
    for y in prior["prior_predictive"]["y"], later["posterior_predictive"]["y"]:
        assert y.dims == ("chain", "draw", "day", "site")
        variance = posterior["sigma"] ** 2 + posterior["noise"] ** 2 / CASE.weights[0]
        standard = (y.isel(site=0) - posterior["mu"]) / np.sqrt(variance)
        assert abs(standard.mean()) < 0.12
        assert abs(standard.std() - 1) < 0.08


def test_replicates_share_one_draw_of_the_coefficients():
    rv = dist(design=DESIGN, beta_sd=[2.0, 0.5], mu=1.0, size=2, weights=CASE.weights)
    rv.owner.inputs[0].set_value(np.random.default_rng(0))
    draw = interpret([], rv)
    shared = (DESIGN * [4, 0.25]) @ DESIGN.T
    covariance = np.kron(np.eye(2), CASE.covariance()) + np.kron(np.ones((2, 2)), shared)
    dense.assert_draws_match(np.array([draw().ravel() for _ in range(1000)]), 1.0, covariance)
    with pytest.raises(ValueError, match="flat prior has no draws"):
        interpret([], dist(design=DESIGN, beta_sd=np.inf))()


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({}, (N,)),
        ({"size": (2, 3)}, (2, 3, N)),
        ({"shape": (5, N)}, (5, N)),
        ({"mu": np.full((4, 1), 2.0)}, (4, N)),
    ],
)
def test_shapes_and_support_point(options, shape):
    rv = dist(**{"mu": 2.0, **options})
    point, draw, terms = interpret(
        [], [pm.distributions.distribution.support_point(rv), rv, pm.logp(rv, np.zeros(shape))]
    )()
    assert_array_equal(point, np.full(shape, 2.0))
    assert (draw.shape, terms.shape) == (shape, shape[:-1])
    resized = pm.distributions.shape_utils.change_dist_size(rv, 7, expand=True)
    assert interpret([], resized)().shape == (7, *shape)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sigma", -1),
        ("sigma", np.nan),
        ("sigma", 1e200),
        ("noise", 0),
        ("noise", 1e-12),
        ("kappa", -1),
        ("kappa", 1e200),
        ("mu", np.nan),
    ],
)
def test_a_bad_proposal_has_no_density(name, value):
    symbol = pt.dscalar()
    logp = pm.logp(dist(**{name: symbol}), CASE.y())
    assert interpret([symbol], logp)(value) == -np.inf


def test_the_gradient_at_a_weight_of_zero():
    alpha = pt.dvector()
    logp = pm.logp(dist(alpha=alpha, weights=CASE.weights), CASE.y())
    slope = interpret([alpha], pt.grad(logp, alpha))([1.0, 0.0])
    numeric = dense.gradient(
        lambda a: dense.log_density(CASE.covariance(alpha=a), CASE.y()), [1, 0]
    )
    assert_allclose(slope, numeric, rtol=1e-5)


def test_data_containers_and_a_repeated_variable():
    with pm.Model() as model:
        scale, y = pm.HalfNormal("scale"), pm.Data("data", np.ones(N))
        params = {**CASE.params, "sigma": scale, "noise": scale}
        bmr.LatticeNormal("y", CASE.structure, CASE.X, **params, weights=CASE.weights, observed=y)
        logp = interpret(model.value_vars, model.observedlogp)
        pm.set_data({"data": CASE.X[:, 0]})
    assert_allclose(logp(0.0), dense.log_density(CASE.covariance(sigma=1, noise=1), CASE.X[:, 0]))


def test_a_pickled_graph_outlives_its_model(engine):
    graph = pm.logp(dist(weights=3 * CASE.weights, noise=0.6 * 3**0.5, engine=engine), CASE.y())
    interpret([], graph)()
    stored = pickle.dumps(graph)
    del graph
    assert_allclose(
        interpret([], pickle.loads(stored))(), dense.log_density(CASE.covariance(), CASE.y())
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": np.zeros(5)}, r"observed must have shape \(30,\)"),
        ({"observed": np.full(N, np.inf)}, r"observed\[0\] is inf"),
        ({"observed": np.full(N, np.nan)}, "has no values"),
        ({"dims": "short"}, "must have length 30, but 'short' has 3"),
        ({"shape": 4}, "shape must end in the number of locations, 30"),
        ({"mu": np.zeros(4)}, "mu must be a scalar or end in an axis of length 30"),
        ({"mu": np.nan}, "mu must be finite"),
        ({"noise": 0.0}, "noise must be positive"),
        ({"kappa": pt.tensor(shape=(3,))}, r"kappa must be a scalar or of shape \(2,\)"),
        ({"nu": 1.0}, "not both"),
        ({"weights": np.zeros(N)}, "weights must be positive"),
        ({"design": DESIGN}, "design and beta_sd go together"),
        ({"design": DESIGN[:, [0, 1, 1]], "beta_sd": 1}, "column 2 is collinear"),
        ({"design": DESIGN, "beta_sd": [1, 2, 3]}, "beta_sd must be a scalar or of shape"),
        ({"engine": "fast"}, "engine must be one of"),
    ],
)
def test_bad_input(options, message):
    with pm.Model(coords={"short": range(3)}), pytest.raises(ValueError, match=message):
        bmr.LatticeNormal("y", CASE.structure, CASE.X, **{**CASE.params, **options})


def test_the_structure_must_be_a_lattice():
    with pytest.raises(TypeError, match=r"lattice must be a bmr\.Lattice, got ndarray"):
        bmr.LatticeNormal.dist(CASE.X, CASE.X, **CASE.params)
