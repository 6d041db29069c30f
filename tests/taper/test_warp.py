import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayesmr as bmr
from bayesmr.taper import flow, spline
from tests import dense

rng = np.random.default_rng(0)
X = np.vstack([rng.normal([1, 0.5], 0.15, (500, 2)), rng.uniform([0, -0.2], [3, 1.5], (500, 2))])


@pytest.fixture(scope="module")
def warp():
    return bmr.Warp(X)


def grid(lower, upper, n=120):
    return np.stack(np.meshgrid(*np.linspace(lower, upper, n).T), axis=-1).reshape(-1, 2)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), cells=st.integers(2, 5))
def test_a_stage_at_its_limits_is_one_to_one(seed, cells):
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (2, cells + 3, 7))
    spacing = np.array([1 / cells, 0.25])
    stage = spline.Stage(spline.mirror(spline.REACH * signs) * spacing[:, None, None], spacing)
    points = grid([0, 0], [1, 1], 80)
    moved = flow.move([stage], points, 1.0, tangents := flow.identity_tangents(len(points)))
    assert np.linalg.det(tangents[..., :2]).min() > 0
    spline.retreat(stage, 1.0, np.ones(2), moved)
    assert_allclose(moved, points, atol=1e-10)


def test_the_objectives_gradient():
    rng, spacing = np.random.default_rng(1), np.array([0.5, 1 / 3])
    tangents = flow.identity_tangents(30) + rng.normal(0, 0.1, (30, 2, 3))
    inputs = rng.random((30, 2)), tangents, rng.random(30), rng.random(30)

    def value(free, gradient=None):
        stage = spline.Stage(spline.mirror(free), spacing)
        return spline.objective(
            stage, *inputs, np.zeros(free.shape) if gradient is None else gradient
        )

    free, gradient = rng.normal(0, 0.03, (2, 5, 6)), np.zeros((2, 5, 6))
    value(free, gradient)
    assert_allclose(spline.mirror_pullback(gradient), dense.gradient(value, free), atol=1e-6)


@pytest.mark.parametrize("strength", [0.3, 1.0])
def test_the_box_maps_onto_itself_and_back(warp, strength):
    lower, upper = warp.bounds
    points = grid(lower, upper)
    moved, edge = warp(points, strength), (points == lower) | (points == upper)
    assert_allclose(moved[edge], points[edge], atol=1e-9)
    assert np.linalg.det(warp.jacobian(points, strength)).min() > 0
    wider = grid(lower - 1, upper + 1)
    assert_allclose(warp.inverse(warp(wider, strength), strength), wider, atol=1e-8)


def test_jacobian_and_dilatation(warp):
    points = np.vstack([X[::50] * 0.9, [[-1, 0.5], [1, 9]]])
    columns = [(warp(points + h) - warp(points - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(warp.jacobian(points), np.stack(columns, axis=-1), atol=1e-5)
    long, short = np.linalg.svd(warp.jacobian(points), compute_uv=False).T
    assert_allclose(abs(warp.dilatation(points)), (long - short) / (long + short))
    assert_array_equal(warp(points, 0), points)


def test_it_evens_the_points_and_the_penalty_keeps_circles_round(warp):
    before, after = (np.histogram2d(*p.T, 4)[0].std() for p in (X, warp(X)))
    assert after < 0.3 * before
    stiff, loose = (abs(bmr.Warp(X, penalty).dilatation(X)).mean() for penalty in (5.0, 0.05))
    assert stiff < 0.6 * loose


def test_even_points_are_left_alone():
    for points in np.random.default_rng(1).random((1500, 2)), grid([0, 0], [1, 1], 30), X[:9]:
        assert_allclose(bmr.Warp(points)(points), points)


def test_units_do_not_matter(warp):
    assert_allclose((bmr.Warp(1e6 * X + 4e8)(1e6 * X + 4e8) - 4e8) / 1e6, warp(X), atol=1e-6)


def test_bad_input(warp):
    with pytest.raises(ValueError, match="two dimensions, got 1"):
        bmr.Warp(X[:, 0])
    with pytest.raises(ValueError, match="collinear"):
        bmr.Warp(X[:, [0, 0]])
    with pytest.raises(ValueError, match="penalty must be positive"):
        bmr.Warp(X, 0)
    with pytest.raises(ValueError, match="strength must be a number from 0 to 1"):
        warp(X, 1.5)
