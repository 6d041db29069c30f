"""`Field.prior`."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr
from bayesmr.pymc.graphs import interpret
from bayesmr.pymc.ops import CallbackOp
from bayesmr.solvers.regressions import NUGGET
from bayesmr.solvers.roots import in_order
from tests.pymc_models.fields import (
    NEW,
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
from tests.pymc_models.test_field_marginal import (
    COUNTS,
    FIXED,
    LATTICE,
    STRUCTURES,
    covariance_of,
    field_of,
)

ORDERED = in_order(term_of(bmr.Field("any", X, stationary=True)), np.unique(X, axis=0))


def linear_map(model, outputs):
    """The matrix that turns all the model's normals into the outputs."""
    function = interpret(model.free_RVs, pt.concatenate(outputs))
    sizes = [int(rv.type.shape[0]) for rv in model.free_RVs]
    return np.transpose([function(*np.split(z, np.cumsum(sizes)[:-1])) for z in np.eye(sum(sizes))])


def test_it_has_the_density_and_gradient_of_gp_latent():
    def model_of(values):
        with pm.Model() as model:
            params = {name: pm.LogNormal(name, -0.5, 0.3) for name in FIXED}
            pm.Poisson("y", pm.math.exp(1 + values(params)), observed=COUNTS)
        return model

    def theirs(params):
        gp = pm.gp.Latent(cov_func=gp_covariance(X, **params))
        return gp.prior("f", ORDERED, jitter=NUGGET * params["sigma"] ** 2)

    term = term_of(bmr.Field("any", X))  # with these at zero, it is the stationary field
    plain = {n: np.zeros(rule.shapes[0]) for n, rule in term.rules.items() if rule.shapes[0]}
    ours = model_of(lambda params: bmr.Field("g", X, **plain, **params).prior("f", ORDERED))
    point = somewhere(ours)
    expected = density(model_of(theirs))(point | {"f_rotated_": point["g_normals"]})
    for found, right in zip(density(ours)(point), expected, strict=True):
        assert_allclose(found, right, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("route", ["set_data", "conditional"])
def test_new_places_are_drawn_as_gp_latent_draws_them(route):
    with pm.Model() as model:
        field = field_of("g", "default")
        field.prior("f", pm.Data("where", X))
        root = linear_map(model, [field.prior("at_knots", ORDERED)])
        normals = np.random.default_rng(0).normal(size=(1000, root.shape[1]))
        at = np.vstack([NEW, X[:2], NEW[:1]])
        pm.set_data({"where": at}) if route == "set_data" else field.conditional("new", at)
        name = "f" if route == "set_data" else "new"
        draws = predicted(trace_of(model, 1000, g_normals=normals), [name])[0]
    known = normals @ root.T
    with pm.Model():
        values = pt.dvector()
        gp = pm.gp.Latent(cov_func=gp_covariance(X, **FIXED))
        given = {"X": ORDERED, "f": values, "gp": gp}
        moments = gp.conditional("new", NEW, given=given, jitter=1e-9).owner.inputs[2:]
    moments = interpret([values], list(moments))
    means = np.array([moments(row)[0] for row in known])
    assert_drawn_from(draws[:, :3] - means, 0, moments(known[0])[1])
    own = [np.flatnonzero((place == ORDERED).all(axis=1))[0] for place in X[:2]]
    assert_allclose(draws[:, 3:], np.c_[known[:, own], draws[:, 0]], atol=1e-5)


@pytest.mark.parametrize("kind", STRUCTURES)
def test_likelihoods_at_different_places_share_one_field(kind):
    second = np.vstack([NEW, X[:2]])
    with pm.Model() as model:
        field = field_of("g", kind)
        doubled = 2 * field.prior("one")
        outputs = [doubled / 2, field.prior("two", second)]
    root = linear_map(model, outputs)
    assert_allclose(root @ root.T, covariance_of(kind, np.vstack([X, second])), atol=1e-4)


@pytest.mark.parametrize("kind", [*STRUCTURES, "range", "adaptive", "in time", "large"])
def test_default_priors_and_exact_gradients(kind):
    places = 3 * np.random.default_rng(0).random((600, 2)) if kind == "large" else X
    options = STRUCTURES[kind][0] if kind in STRUCTURES else {}
    with pm.Model() as model:
        time = np.arange(30) % 3 if kind == "in time" else None
        options = {"stationary": True, "range": pm.LogNormal("r")} if kind == "range" else options
        values = bmr.Field("g", places, time=time, **options).prior("f")
        pm.Normal("y", values[:30], observed=Y - 5)
    assert_allclose(*slope_and_difference(model, somewhere(model)), rtol=1e-4)


@pytest.mark.slow
def test_a_large_field_is_close_to_the_exact_one():
    places = 3 * np.random.default_rng(0).random((600, 2))
    with pm.Model() as model:
        values = bmr.Field("g", places, stationary=True, **FIXED).prior("f")
    root, exact = linear_map(model, [values]), gp_covariance(places, **FIXED)(places).eval()
    white = np.linalg.solve(np.linalg.cholesky(exact), root)
    divergence = (np.sum(white**2) - 600) / 2 - np.linalg.slogdet(white)[1]
    assert divergence < 0.01 * 600
    assert_allclose(np.sqrt(np.sum(root**2, axis=1)), FIXED["sigma"], rtol=0.05)


def test_sampling_at_other_places_is_refused():
    with pm.Model() as model:
        values = field_of("g", "default").prior("f", pm.Data("where", X))
        pm.Normal("y", values, observed=Y)
        pm.set_data({"where": X + 0.01})
    with pytest.raises(ValueError, match="build the model again"):
        density(model)(somewhere(model))


@pytest.mark.parametrize("shares", ["nu", "alpha"])
def test_a_small_lattice_with_a_constant_kappa_is_a_plain_matrix(shares):
    with pm.Model() as model:
        given = pm.Normal("nu") if shares == "nu" else pm.Dirichlet("alpha", np.ones(2))
        params = {"sigma": pm.Exponential("sigma", 1), "kappa": 0.8, shares: given}
        values = bmr.LatticeField("f", LATTICE, X, **params)
    plain = interpret(model.free_RVs, values)
    assert not any(isinstance(node.op, CallbackOp) for node in plain.maker.fgraph.apply_nodes)
    drawn = pm.draw(model.free_RVs, random_seed=0)
    assert_allclose(plain(*drawn), pytensor.function(model.free_RVs, values)(*drawn), atol=1e-12)


def test_a_lattice_field_follows_set_data():
    with pm.Model() as model:
        values = bmr.LatticeField("f", LATTICE, pm.Data("where", X), **FIXED)
        pm.set_data({"where": NEW})
    root = linear_map(model, [values])
    assert_allclose(root @ root.T, LATTICE.covariance(NEW, **FIXED), atol=1e-10)
