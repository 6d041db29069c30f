import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.distance import cdist

import bayesmr as bmr
from bayesmr.geometry.splines import smooth_grid, thin_plate
from tests import dense

BOX = np.array([[0.0, 0.0], [1.5, 1.0]])
WAVELET = bmr.Wavelet(BOX, (24, 16), (3, 2), 2)
W = dense.wavelet_basis((24, 16), (3, 2), "w")[0]


def exponential(distance):
    return 4 * np.exp(-distance / 0.4)


SIGMA = exponential(cdist(WAVELET.points, WAVELET.points))
FIELDS = 3 + np.random.default_rng(0).normal(size=(30, 384)) @ np.linalg.cholesky(SIGMA).T


def dense_root(covariance, width=96):
    D = np.linalg.solve(W, np.linalg.solve(W, covariance).T)
    values, vectors = np.linalg.eigh(D[:width, :width])
    block = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return linalg.block_diag(block, np.diag(np.sqrt(np.diag(D)[width:])))


def error(root):
    return np.linalg.norm(WAVELET.covariance(WAVELET.points, root=root) - SIGMA)


def test_the_published_experiments():
    x = np.linspace(0, 1, 256)
    line, target = bmr.Wavelet(x, 256, 4, 6), np.exp(-8 * abs(x[:, None] - x))
    square = bmr.Wavelet([[0, 0], [1, 1]], 16, 4, 2)
    for decimation, rmse, share in (0.97, 0.0014, 0.060), (0.98, 0.0029, 0.039):
        fitted = line.covariance(x, root=line.approximate(target, decimation=decimation))
        assert np.sqrt(np.mean((fitted - target) ** 2)) == pytest.approx(rmse, abs=5e-5)
        assert square.universal_mask(decimation).nnz / 256**2 == pytest.approx(share, abs=5e-4)


def test_a_root_from_a_matrix_or_a_function():
    for covariance in SIGMA, exponential:
        assert_allclose(WAVELET.approximate(covariance).toarray(), dense_root(SIGMA), atol=1e-7)


@pytest.mark.parametrize(("dim", "basis"), [(1, "w"), (1, "db3"), (2, "db2")])
def test_the_stationary_shortcut_on_other_grids(dim, basis):
    wavelet = bmr.Wavelet(BOX[:, :dim], (24, 16)[:dim], (3, 2)[:dim], 1, basis=basis)
    whole = wavelet.approximate(exponential(cdist(wavelet.points, wavelet.points)))
    assert_allclose(wavelet.approximate(exponential).toarray(), whole.toarray(), atol=1e-7)


def test_decimation_rules():
    full = dense_root(SIGMA)
    kept = np.where((abs(full) >= 2.0) | np.eye(384, dtype=bool), full, 0)
    assert_allclose(WAVELET.approximate(SIGMA, threshold=2.0).toarray(), kept, atol=1e-7)
    assert WAVELET.approximate(SIGMA, decimation=0.9)[:96].nnz == pytest.approx(921.6, abs=8)
    assert WAVELET.approximate(SIGMA, threshold=1e9).nnz == 384


def test_the_tapered_root_is_a_sparse_cholesky_factor_that_keeps_the_variances():
    wavelet = bmr.Wavelet(BOX[:, :1], 512, 4, 6)
    tapered, full = (wavelet.approximate(exponential, taper=taper) for taper in (True, False))
    assert tapered.nnz < 0.3 * full.nnz
    assert_allclose((tapered @ tapered.T).diagonal(), (full @ full.T).diagonal())
    x = wavelet.points[::8]
    target = exponential(cdist(x, x))
    assert np.abs(wavelet.covariance(x, root=tapered) - target).mean() < 0.04 * 4


def test_the_complete_grid_estimator_is_the_root_of_the_sample_covariance():
    root = WAVELET.estimate(FIELDS.reshape(30, 24, 16)).toarray()
    assert_allclose(root, dense_root(np.cov(FIELDS.T)), atol=1e-3)
    mask = WAVELET.universal_mask(0.98)
    assert_allclose(WAVELET.estimate(FIELDS, mask=mask).toarray(), root * mask.toarray())


def test_smoothing_and_shrinkage_help_on_a_stationary_field():
    raw, smooth = WAVELET.estimate(FIELDS), WAVELET.estimate(FIELDS, smooth=True)
    true = np.diag(dense_root(SIGMA))[96:]
    assert np.std(smooth.diagonal()[96:] / true) < 0.4 * np.std(raw.diagonal()[96:] / true)
    assert error(WAVELET.estimate(FIELDS, shrinkage=0.7)) < 0.8 * error(raw)


def test_a_large_complete_grid_needs_no_square_matrix():
    wavelet = bmr.Wavelet(BOX, 128, 4, 2)
    fields = np.random.default_rng(0).normal(size=(8, 128, 128))
    tracemalloc.start()
    root = wavelet.estimate(fields, decimation=0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * wavelet.n_basis**2
    assert root.nnz < 1.5 * wavelet.n_basis


def test_gcv_keeps_a_signal_and_removes_noise():
    rng = np.random.default_rng(0)
    signal = np.sin(WAVELET.points @ [4, 3])
    noisy = signal + 0.3 * rng.normal(size=384)
    assert np.std(smooth_grid(noisy.reshape(24, 16)).ravel() - signal) < 0.13
    assert np.std(thin_plate(WAVELET.points, noisy)(WAVELET.points) - signal) < 0.13


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WAVELET.estimate(FIELDS[0]), "single replicate"),
        (lambda: WAVELET.estimate(FIELDS[:1]), "single replicate"),
        (lambda: WAVELET.estimate(FIELDS * np.nan), "fields must be finite"),
        (lambda: WAVELET.estimate(FIELDS[:, :9]), r"must end in \(24, 16\) or \(384,\)"),
        (lambda: WAVELET.estimate(FIELDS, shrinkage=2), "from 0 to 1"),
        (lambda: WAVELET.approximate(SIGMA, decimation=90), "from 0 to 1"),
        (lambda: WAVELET.approximate(SIGMA, decimation=0.9, threshold=1), "not both"),
        (lambda: WAVELET.approximate(-SIGMA), "not positive semidefinite"),
        (lambda: WAVELET.approximate(np.triu(SIGMA)), "must be symmetric"),
        (lambda: WAVELET.covariance(BOX, root=np.eye(3)), r"root must have shape \(384, 384\)"),
        (lambda: WAVELET.covariance(BOX + 1, root=np.eye(384)), "outside the wavelet"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
