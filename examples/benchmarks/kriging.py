"""Dense stationary kriging, written apart from the package, as the yardstick for its defaults."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

Array = np.ndarray
SHAPES = {
    0.5: lambda s: np.exp(-s),
    1.5: lambda s: (1 + s) * np.exp(-s),
    2.5: lambda s: (1 + s + s**2 / 3) * np.exp(-s),
}


def krige(
    X: Array,
    y: Array,
    X_new: Array,
    design: Array | None = None,
    design_new: Array | None = None,
    vertical: bool = False,
) -> tuple[Array, Array, Array]:
    """The mean, the field's sd and a new value's sd, by REML for the best of three Matérn shapes.

    The design has a constant by default. With ``vertical``, the last axis has its own range.
    """
    n = len(y)
    if design is None:
        design, design_new = np.ones((n, 1)), np.ones((len(X_new), 1))
    freedom, sides = n - design.shape[1], np.ptp(X, axis=0)
    usual = np.median(cdist(X[:300], X[:300]))

    def ranges(point: Array) -> Array:
        found = np.full(X.shape[1], usual * np.exp(point[1]))
        return np.append(found[:-1], sides[-1] * np.exp(point[2])) if vertical else found

    def parts(point: Array, shape: Callable) -> tuple[Array, ...]:
        scaled = X / ranges(point)
        root = linalg.cholesky(shape(cdist(scaled, scaled)) + np.exp(point[0]) * np.eye(n), True)
        basis, triangle = np.linalg.qr(linalg.solve_triangular(root, design, lower=True))
        white = linalg.solve_triangular(root, y, lower=True)
        return root, basis, triangle, white, white - basis @ (basis.T @ white)

    def cost(point: Array, shape: Callable) -> float:
        root, _, triangle, _, rest = parts(point, shape)
        volume = np.log(root.diagonal()).sum() + np.log(np.abs(triangle.diagonal())).sum()
        return freedom / 2 * np.log(rest @ rest) + volume

    def best(shape: Callable) -> tuple[optimize.OptimizeResult, Callable]:
        starts = [[-2.0, reach, *[-2.0] * vertical] for reach in (-5.0, -3.0, -1.0)]
        start = min(starts, key=lambda point: cost(point, shape))
        limits = [(-14, 5), (-10, 4), (-8, 4)][: len(start)]
        return optimize.minimize(cost, start, (shape,), "L-BFGS-B", bounds=limits, tol=1e-6), shape

    found, shape = min(map(best, SHAPES.values()), key=lambda pair: pair[0].fun)
    root, basis, triangle, white, rest = parts(found.x, shape)
    cross = shape(cdist(X / ranges(found.x), X_new / ranges(found.x)))
    cross = linalg.solve_triangular(root, cross, lower=True)
    trend = linalg.solve_triangular(triangle, design_new.T, trans="T")
    variance = 1 - np.sum(cross**2, axis=0) + np.sum((trend - basis.T @ cross) ** 2, axis=0)
    variance = np.maximum([variance, variance + np.exp(found.x[0])], 0) * (rest @ rest) / freedom
    return trend.T @ (basis.T @ white) + cross.T @ rest, *np.sqrt(variance)
