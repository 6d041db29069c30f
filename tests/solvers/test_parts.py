"""The order, the neighbours and the sparse algebra that the inverse Cholesky solver is made of."""

import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from bayesmr.common.parallel import Workers
from bayesmr.common.threads import stop_if_abandoned
from bayesmr.geometry.ordering import UNRELATED, Tree
from bayesmr.linalg import analyze
from bayesmr.linalg.gram import Gram


@pytest.mark.parametrize(("count", "dim"), [(1, 2), (17, 1), (300, 2), (211, 4)])
def test_each_point_is_the_farthest_and_finds_its_nearest_earlier_ones(count, dim):
    points = np.random.default_rng(0).integers(0, 12, (count, dim)) * 1.0  # with ties and repeats
    tree = Tree(points)
    order = tree.coarse_to_fine()
    assert sorted(order) == sorted(tree.by_place) == list(range(count))
    distances, near = cdist(points, points), tree.nearest(points[order], 5, order, np.arange(count))
    assert (near[0] == -1).all()
    for k in range(1, count):
        to_chosen = distances[:, order[:k]].min(axis=1)
        assert to_chosen[order[k]] == to_chosen.max()
        found = near[k][near[k] >= 0]
        assert set(found) <= set(order[:k])
        assert_allclose(distances[order[k], found], np.sort(distances[order[k], order[:k]])[:5])


def test_unrelated_points_are_no_neighbours():
    assert Tree(np.array([[0.0], [2 * UNRELATED]])).nearest(np.ones((1, 1)), 2).tolist() == [
        [0, -1]
    ]


@pytest.mark.parametrize("count", [5, 900])
def test_grams_and_quadratics(count, engine, monkeypatch):
    monkeypatch.setattr("bayesmr.linalg.interface._MOST_COLUMNS", 250)
    rng = np.random.default_rng(0)
    h = sparse.vstack(
        [sparse.random_array((300, 400), density=0.006, rng=rng), sparse.eye_array(400)]
    )
    h, weights = sparse.csr_array(h), rng.uniform(1, 2, 700)
    gram, whole = Gram(h), h.toarray().T * weights @ h.toarray()
    values, inverse = gram.values(h.data, weights), np.linalg.inv(whole)
    assert_allclose(gram.pattern.symmetric(values).toarray(), whole)
    factor = analyze(gram.pattern, engine).factorize(values)
    assert_allclose(
        gram.times_inverse(h.data, factor.selected_inverse()), (h @ inverse)[h.nonzero()]
    )
    columns = np.linspace(0, 389, count).astype(int)[:, None] + [0, 3, 10]
    rows = sparse.csr_array((rng.normal(size=3 * count), columns.ravel(), 3 * np.arange(count + 1)))
    assert_allclose(factor.quadratics(rows), np.diag(rows @ inverse @ rows.T))


def test_work_that_nobody_waits_for_stops():
    began, finished = threading.Event(), []

    def work(item):
        if not item:
            began.wait()
            raise KeyboardInterrupt
        began.set()
        for _ in range(3000):
            time.sleep(0.01)
            stop_if_abandoned()
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        list(Workers(2, False).map(work, [0, 1], ""))
    assert not finished
