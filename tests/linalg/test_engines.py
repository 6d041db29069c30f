import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

import bayesmr as bmr
from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.gaussian import blocks
from bayesmr.linalg import Pattern, analyze, engines, plan


def random_matrix(size, density, seed):
    rng = np.random.default_rng(seed)
    half = sparse.random_array(
        (size, size), density=density, rng=rng, data_sampler=rng.standard_normal
    )
    matrix = half + half.T
    return sparse.csr_array(matrix + sparse.diags_array(abs(matrix).sum(axis=1) + 0.3))


def grid_laplacian(side):
    path = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sparse.csr_array(sparse.kronsum(path.T @ path, path.T @ path))


def factorize(matrix, engine):
    pattern = Pattern.of(matrix)
    return pattern, analyze(pattern, engine).factorize(pattern.values_of(matrix))


def check_against_dense(matrix, engine):
    pattern, factor = factorize(matrix, engine)
    inverse = np.linalg.inv(matrix.toarray())
    columns = np.random.default_rng(0).normal(size=(pattern.size, 3))
    middle = pattern.symmetric(np.random.default_rng(1).normal(size=pattern.nnz))
    sandwich = (inverse @ middle @ inverse)[pattern.rows(), pattern.indices]
    assert_allclose(factor.inverse_sandwich(pattern.values_of(middle)), sandwich, atol=1e-9)
    root = factor.draw(np.eye(pattern.size))
    assert_allclose(factor.logdet, np.linalg.slogdet(matrix.toarray())[1], atol=1e-9)
    assert_allclose(factor.solve(columns), inverse @ columns, atol=1e-10)
    assert_allclose(root @ root.T, inverse, atol=1e-10)
    assert_allclose(factor.selected_inverse(), inverse[pattern.rows(), pattern.indices], atol=1e-10)


@pytest.mark.parametrize(
    "matrix",
    [
        random_matrix(1, 0, 0),
        random_matrix(50, 0, 0),
        random_matrix(60, 1, 0),
        sparse.block_diag([random_matrix(size, 0.05, size) for size in (1, 150, 2, 90)]),
        grid_laplacian(30) @ grid_laplacian(30) + 0.1 * sparse.eye_array(900),
    ],
    ids=["size one", "diagonal", "dense", "disconnected", "grid"],
)
def test_matches_dense_algebra(matrix, engine):
    check_against_dense(matrix, engine)


@st.composite
def matrices(draw):
    """Disconnected blocks of any density, among them diagonal, dense and single ones, shuffled."""
    density = st.sampled_from([0.0, 1.0]) | st.floats(0, 0.1)
    parts = draw(
        st.lists(st.tuples(st.just(1) | st.integers(1, 90), density), min_size=1, max_size=4)
    )
    seed = draw(st.integers(0, 1000))
    matrix = sparse.csr_array(sparse.block_diag([random_matrix(*part, seed) for part in parts]))
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return matrix[order][:, order]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(matrix=matrices(), threads=st.integers(1, 4))
@pytest.mark.slow
def test_random_patterns_against_dense_algebra_and_cholmod(matrix, threads):
    with (
        patch.multiple(plan, THREADED_FLOPS=0, usual_threads=lambda: threads),
        threadpool_limits(2),
    ):
        check_against_dense(matrix, "builtin")
        ours = factorize(matrix, "builtin")[1]
    if "cholmod" in engines.available_engines():
        check_against_dense(matrix, "cholmod")
        theirs = factorize(matrix, "cholmod")[1]
        assert_allclose(ours.logdet, theirs.logdet, atol=1e-10)
        assert_allclose(ours.selected_inverse(), theirs.selected_inverse(), atol=1e-12)


def test_threads_share_a_large_problem_and_change_nothing(survey):
    _, X, y, _ = survey
    lattice, fixed = bmr.Lattice(X, 6, 3), {"sigma": 2.0, "kappa": 1.0, "nu": 0.5, "noise": 0.5}
    alone = bmr.fit(lattice, X, y, fixed=fixed)
    with (
        patch.multiple(plan, THREADED_FLOPS=0, usual_threads=lambda: 3),
        patch.multiple(blocks, _THREADED_VALUES=0, free_threads=lambda: 3),
        threadpool_limits(2),
    ):
        shared = bmr.fit(lattice, X, y, fixed=fixed)
        assert_allclose(shared.predict(X).to_dataarray(), alone.predict(X).to_dataarray())
    assert all(group.size for group in shared.additive.solver.system.analysis.plan.groups)
    assert_allclose([shared.loglik, shared.edf], [alone.loglik, alone.edf])


@pytest.mark.parametrize("shift", [-0.5, 0.0, np.nan, np.inf])
def test_detects_indefinite_singular_and_non_finite(shift, engine):
    with pytest.raises(NotPositiveDefiniteError):
        factorize(grid_laplacian(12) + sparse.diags_array(np.full(144, shift)), engine)


def test_badly_scaled_matrix_is_still_positive_definite(engine):
    scale = sparse.diags_array(np.logspace(-12, 12, 40))
    matrix = random_matrix(40, 0.1, 1)
    assert_allclose(
        factorize(scale @ matrix @ scale, engine)[1].logdet, np.linalg.slogdet(matrix.toarray())[1]
    )


def test_one_analysis_serves_pickles_threads_and_failures(engine):
    matrix = random_matrix(300, 0.02, 2)
    pattern = Pattern.of(matrix)
    analysis = pickle.loads(pickle.dumps(analyze(pattern, engine)))
    values = pattern.values_of(matrix)
    with pytest.raises(NotPositiveDefiniteError):
        analysis.factorize(-values)
    with ThreadPoolExecutor(4) as pool:
        factors = list(pool.map(lambda c: analysis.factorize(c * values), range(1, 13)))
    for c, factor in enumerate(factors, 1):
        assert_allclose(c * matrix @ factor.solve(np.ones((300, 1))), 1)


def test_pattern_products():
    matrix = random_matrix(40, 0.1, 3)
    pattern = Pattern.of(matrix)
    left, right = np.random.default_rng(0).normal(size=(2, 40, 3))
    assert_allclose(pattern.multiply(pattern.values_of(matrix), left), matrix @ left)
    assert_allclose(pattern.outer(left, right), (left @ right.T)[pattern.rows(), pattern.indices])
    assert_array_equal(pattern.indices[pattern.diagonal], np.arange(40))
    with pytest.raises(ValueError, match="outside the analysed pattern"):
        pattern.values_of(sparse.csr_array(np.ones((40, 40))))


def test_engine_choice_is_checked(monkeypatch):
    with pytest.raises(ValueError, match=r"engine must be one of .*'lapack'"):
        engines.resolve_engine("lapack")
    monkeypatch.setattr(engines, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="needs scikit-sparse"):
        engines.resolve_engine("cholmod")


def test_an_entry_across_a_separator_costs_little():
    matrix = grid_laplacian(60) + sparse.eye_array(3600)
    rows = np.random.default_rng(0).choice(3400, 150, replace=False)
    wider = matrix + sparse.coo_array((np.full(150, 0.1), (rows + 122, rows)), matrix.shape)
    wider = sparse.tril(wider) + sparse.tril(wider, -1).T
    analysis, pattern = analyze(Pattern.of(matrix)), Pattern.of(wider)
    added = np.flatnonzero(~pattern.shared_with(analysis.pattern))
    mended = analysis.widened(pattern, added)
    assert added.size == 150
    assert mended.plan.storage < 0.9 * plan.make_plan(pattern, analysis.plan.order).storage
    logdet = mended.factorize(pattern.values_of(wider)).logdet
    assert_allclose(logdet, np.linalg.slogdet(wider.toarray())[1])
