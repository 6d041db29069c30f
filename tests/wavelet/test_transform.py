import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesmr as bmr
from tests import dense

BOX = np.array([[0.0, 0.0], [3.0, 2.0]])
X = np.random.default_rng(0).random((100, 2))


@pytest.mark.parametrize("basis", ["w", "haar", "sym4"])
@pytest.mark.parametrize(("shape", "coarse"), [((80,), (5,)), ((16,), (2,)), ((28, 8), (7, 2))])
def test_all_four_products_match_the_dense_matrix(shape, coarse, basis):
    wavelet = bmr.Wavelet(BOX[:, : len(shape)], shape, coarse, basis=basis)
    W, _ = dense.wavelet_basis(shape, coarse, basis)
    x = np.random.default_rng(0).normal(size=(2, 3, len(W)))
    assert_allclose(wavelet.synthesize(x), x @ W.T, atol=1e-9)
    assert_allclose(wavelet.synthesize(x, transpose=True), x @ W, atol=1e-9)
    assert_allclose(wavelet.analyze(x.reshape(2, 3, *shape)), x @ np.linalg.inv(W).T, atol=1e-9)
    assert_allclose(wavelet.analyze(x, transpose=True), x @ np.linalg.inv(W), atol=1e-9)


def test_a_large_grid_round_trips():
    wavelet = bmr.Wavelet(BOX, (512, 256), (4, 2))
    x = np.random.default_rng(0).normal(size=wavelet.n_basis)
    assert_allclose(wavelet.synthesize(wavelet.analyze(x)), x, atol=1e-9)


def test_refining_keeps_a_plane_and_adds_no_detail():
    wavelet = bmr.Wavelet(BOX, (12, 8), (3, 2))
    fine = wavelet.refine([5 + wavelet.points @ [1, -2]], times=2)
    assert fine.shape == (1, 48, 32)
    inner = fine[0, 8:-8, 8:-8]
    assert_allclose(inner, 5 + inner["x"] - 2 * inner["y"])
    assert_allclose(bmr.Wavelet(BOX, (48, 32), (3, 2)).analyze(fine)[0, 96:], 0, atol=1e-9)


def test_the_default_grid():
    wavelet = bmr.Wavelet(X * [2, 1])
    assert wavelet.coarse == (6, 3)
    assert 400 < wavelet.n_basis < 3200
    assert wavelet.n_coupled < wavelet.n_basis
    own = bmr.Wavelet(BOX, (24, 40), (3, 5))
    assert repr(bmr.Wavelet(own.points[::-1])) == repr(own)
    assert [bmr.Wavelet(X, 48, 3, levels).n_coupled for levels in (2, 3)] == [144, 576]


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (X, {"shape": (50, 48), "coarse": (3, 3)}, r"nearest shape that does is \(48, 48\)"),
        (X, {"shape": (48, 24), "coarse": 3}, "does not halve down"),
        (X, {"shape": 49}, r"nearest shape that does is \(50, 50\)"),
        (X, {"shape": (8, 8, 8)}, "one length for each of 2 axes"),
        (X, {"coarse": 1}, "coarse must be an integer of at least 2"),
        (X, {"shape": 8, "coarse": 2, "coupled_levels": 3}, "at most 2"),
        (X, {"shape": 2**20, "coarse": 4}, "would need at least"),
        (X, {"basis": "bior2.2"}, "orthogonal wavelet"),
        (np.c_[X, X[::-1, 0]], {}, "one or two dimensions"),
        (X[:, [0, 0]], {}, "collinear"),
    ],
)
def test_bad_input(points, options, message):
    with pytest.raises(ValueError, match=message):
        bmr.Wavelet(points, **options)


def test_labelled_fields_are_aligned_and_refining_shifts_no_basis():
    wavelet = bmr.Wavelet(BOX, (12, 8), (3, 2), basis="db4")
    field = xr.DataArray(
        wavelet.points[:, 1].reshape(12, 8, 1),
        dict(zip("xy", wavelet.axes, strict=True)),
        ("x", "y", "time"),
    )
    inner = wavelet.refine(field[:, ::-1])[0, 4:-4, 4:-4]
    assert wavelet.refine(field).dims == ("time", "x", "y")
    assert_allclose(inner - inner["y"], 0, atol=1e-12)
