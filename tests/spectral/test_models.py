from itertools import product

import numpy as np
import pytest
from scipy import integrate, special

from bayesmr.geometry.points import grid_points
from bayesmr.spectral import (
    Matern,
    Mixture,
    PoweredExponential,
    Spherical,
    SquaredExponential,
    Triangular,
)

MIXTURE = Mixture([Matern(2, 1.5, 0.5), Spherical(0.7, 4)], [[0, 1], [5, 2]], 6.0)


@pytest.mark.parametrize(
    ("model", "dim"),
    [
        *product([Matern(2, 1.5, 1.3), SquaredExponential(2, 1.5), Spherical(2, 1.5)], [1, 2, 3]),
        (Triangular(2, 1.5), 1),
    ],
    ids=str,
)
def test_a_density_integrates_to_its_covariance(model, dim):
    w = np.linspace(0, 300, 6001)
    shell = model.density(w, dim) * w ** (dim - 1) * [2, 2 * np.pi, 4 * np.pi][dim - 1]
    fade = np.exp(-((w / 150) ** 8))  # an abrupt end would ring
    for r in 0.4, 1.0, 2.5:
        wave = [np.cos(w * r), special.j0(w * r), np.sinc(w * r / np.pi)][dim - 1]
        assert integrate.simpson(shell * wave * fade, x=w) == pytest.approx(
            model.covariance(r), abs=2e-4
        )


def test_aliasing_sums_the_density_over_aliases():
    model, steps, w1, w2 = Matern(2, 1.5, 1.5), (0.5, 2.0), np.array([0.0, 5.0]), np.array([1.1])
    a, b = (2 * np.pi / step * np.arange(-150, 151) for step in steps)
    sums = [model.density(np.hypot(w + a[:, None], w2 + b)).sum() for w in w1]
    np.testing.assert_allclose(model.aliased_density(w1, w2, spacing=steps)[:, 0], sums, rtol=1e-4)
    np.testing.assert_allclose(
        PoweredExponential(2, 1.5, 1).aliased_density(w1), Matern(2, 1.5, 0.5).aliased_density(w1)
    )


@pytest.mark.parametrize(
    "model", [Matern(2, 9, 1.5), PoweredExponential(2, 3, 1.6), MIXTURE], ids=repr
)
def test_draws_have_the_covariance(model):
    points = grid_points([np.arange(5.0), 0.5 * np.arange(4)])
    truth = model.covariance(points) if model is MIXTURE else model.between(points, points)
    draws = model.simulate((5, 4), (1, 0.5), draws=1500, random_seed=0).reshape(-1, 20)
    white = np.linalg.solve(np.linalg.cholesky(truth), draws.T)
    assert np.abs(white @ white.T / 1500 - np.eye(20)).max() < 0.12
    assert abs(np.mean(white[:, :750] * white[:, 750:])) < 0.03


def test_the_mixture_is_its_definition():
    points = grid_points([np.arange(5.0), 0.5 * np.arange(4)])
    kernels = 1 - np.sum((points[:, None] - MIXTURE.centers) ** 2, axis=-1) / 36
    w = kernels / np.sqrt(np.sum(kernels**2, axis=1, keepdims=True))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    dense = sum(
        np.outer(v, v) * c.covariance(distance)
        for v, c in zip(w.T, MIXTURE.components, strict=True)
    )
    np.testing.assert_allclose(MIXTURE.covariance(points), dense)
    omega = np.array([[0.3, 1.0], [2.0, -0.5]])
    waves = np.exp(-1j * omega @ points.T)
    np.testing.assert_allclose(
        MIXTURE.spectrum(omega, (5, 4), (1, 0.5)),
        waves @ dense @ waves.conj().T * 0.5 / 20 / (2 * np.pi) ** 2,
    )
    densities = [c.density(0.7) for c in MIXTURE.components]
    np.testing.assert_allclose(MIXTURE.local_density(points, 0.7), w**2 @ densities)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Matern(ls=-1), "ls must be positive"),
        (lambda: PoweredExponential(power=2.5), r"power must be in \(0, 2\]"),
        (lambda: Triangular().simulate((4, 4)), "at most 1 dimension"),
        (lambda: Spherical().density(1.0, 4), "at most 3 dimensions"),
        (lambda: Matern().simulate((4, 4), (1, 2, 3)), "one number or 2"),
        (lambda: MIXTURE.simulate((30, 3)), "beyond the bandwidth"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_no_embedding_is_an_error(monkeypatch):
    monkeypatch.setattr("bayesmr.stationary.circulant._MOST_CELLS", 2**12)
    with pytest.raises(ValueError, match="range is too long for a grid of 8 × 8"):
        Matern(1, 100, 1.5).simulate((8, 8))
