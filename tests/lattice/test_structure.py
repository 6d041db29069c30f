import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmr as bmr

X = np.random.default_rng(0).random((200, 2))
LINE = np.linspace(0, 1, 20)


def test_the_papers_count_of_basis_functions():
    lattice = bmr.Lattice([[-1, -1], [1, 1]], nodes=10, levels=4)
    assert lattice.n_basis == 10_339
    assert_allclose(lattice.spacing, [2 / 9, 1 / 9, 1 / 18, 1 / 36])


@pytest.mark.parametrize("kappa", [0.0, 1e-3, 1.0, 50.0])
@pytest.mark.parametrize("buffer", [0, 5])
def test_normalisation_is_exact_up_to_the_edge_of_the_domain(kappa, buffer):
    lattice = bmr.Lattice(X, 6, 3, buffer=buffer)
    points = np.vstack([X[:20], lattice.domain])
    covariance = lattice.covariance(points, sigma=3.0, kappa=kappa, alpha=[0.6, 0.0, 0.4])
    assert_allclose(np.diag(covariance), 9.0, rtol=1e-9)


def test_a_strip_one_node_wide():
    strip = X * [1, 0.01]
    lattice = bmr.Lattice(strip, 5, 2, buffer=0)
    assert_allclose(np.diag(lattice.covariance(strip[:9], kappa=1, nu=1)), 1)
    assert np.isfinite(bmr.fit(lattice, strip, X[:, 0] ** 2 + X[:, 1] ** 3, method="ml").loglik)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("n", [30, 1000])
def test_the_default_resolution_follows_the_data(dim, n):
    points = np.random.default_rng(1).random((n, dim))
    lattice = bmr.Lattice(points)
    assert lattice.levels >= 2
    assert 0.03 < lattice.spacing[-1] * n ** (1 / dim) < 1.3
    assert repr(bmr.Lattice(1e6 * points - 3e7)) == repr(lattice)
    assert repr(bmr.Lattice(np.repeat(points, 3, axis=0))) == repr(lattice)


def test_one_of_nodes_and_levels_keeps_the_default_finest_spacing():
    finest = bmr.Lattice(X).spacing[-1]
    for lattice in bmr.Lattice(X, nodes=4), bmr.Lattice(X, levels=1):
        assert 2**-0.6 < lattice.spacing[-1] / finest < 2**0.6


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (X.T, {}, "should X be transposed"),
        (X[None], {}, r"X must have shape \(n, d\)"),
        ([], {}, "X must have shape"),
        ([["a", "b"]], {}, "X must be an array of real numbers"),
        (np.vstack([X, [0, np.nan]]), {}, r"X\[200, 1\] is nan"),
        (np.vstack([X, [np.inf, 0]]), {}, r"X\[200, 0\] is inf"),
        (np.ones((9, 2)), {}, "only one distinct location"),
        (X[:4], {}, "Too few points"),
        (np.c_[LINE, 2 * LINE + 1], {}, "collinear"),
        (np.c_[LINE, 0 * LINE], {"nodes": 4, "levels": 2}, "collinear"),
        (np.c_[X, X.sum(axis=1)], {}, "coplanar"),
        (X, {"nodes": 1}, "nodes must be an integer of at least 2, got 1"),
        (X, {"levels": 2.5}, "levels must be an integer"),
        (X, {"levels": 5000, "nodes": 4}, "levels must be at most"),
        (X, {"buffer": -1}, "buffer must be an integer of at least 0"),
        (X, {"per_level": ["sigma"]}, "per_level must be one of"),
    ],
)
def test_bad_input(points, options, message):
    with pytest.raises(ValueError, match=message):
        bmr.Lattice(points, **options)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"nu": 1}, "also needs kappa"),
        ({"kappa": 1}, "Give alpha, the weights of the 2 levels, or nu"),
        ({"kappa": 1, "nu": 1, "alpha": [0.5, 0.5]}, "not both"),
        ({"kappa": 1, "alpha": [0.5, 0.6]}, "alpha must sum to 1"),
        ({"kappa": 1, "alpha": [1.5, -0.5]}, r"alpha\[1\] is -0.5"),
        ({"kappa": [1, 1, 1], "nu": 1}, r"kappa must be a scalar or of shape \(2,\)"),
        ({"kappa": 1, "nu": 1, "sigma": -1}, "sigma must be positive"),
        ({"kappa": 1, "nu": 1, "X2": [[9, 9]]}, "points of X2 lie outside the lattice"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        bmr.Lattice(X, 4, 2).covariance(X, **params)


def test_a_huge_lattice_is_refused_before_it_is_allocated():
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"[\d,]+ basis functions .* would need .* GB"):
        bmr.Lattice(X, nodes=1000, levels=9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_a_factor_too_large_is_refused(monkeypatch):
    points = np.random.default_rng(0).random((20_000, 2))
    lattice = bmr.Lattice(points, 60, 2)
    monkeypatch.setattr("bayesmr.common.memory.memory_limit", lambda: 5e7)
    with pytest.raises(MemoryError, match="would need at least"):
        bmr.fit(lattice, points, points[:, 0] ** 2, method="ml")
