"""A smooth map of the plane that cannot fold: many small steps along one field of velocities."""

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.checks import as_count
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points, require_volume
from bayesmr.geometry.splines import plate_kernel, principal_warps
from bayesmr.taper import spline

_LEAST_KNOTS, _STEPS = 4, 10
_MARGIN = 0.2  # of the longest side, so that the outer stations can move too
_CELLS_PER_KNOT = 2.4  # along a side


class Warps:
    """Thin-plate splines on knots spread among the stations, in units of the box's longest side.

    Independent normal multiples of them have a log-density proportional to the bending energy.
    They have no affine part at the stations, which pins the plane's shift and turn.
    """

    def __init__(self, points: Array, knots: int) -> None:
        require_volume(points)
        self.centre, self.side = points.mean(axis=0), np.ptp(points, axis=0).max()
        unit, count = self.unit(points), as_count("knots", knots, _LEAST_KNOTS)
        distinct = np.unique(unit, axis=0)
        if len(distinct) < _LEAST_KNOTS:
            raise ValueError(f"Too few points: {_LEAST_KNOTS} distinct stations are needed.")
        chosen = [int(np.linalg.norm(distinct, axis=1).argmax())]
        while len(chosen) < min(count, len(distinct)):
            chosen.append(int(cdist(distinct, distinct[chosen]).min(axis=1).argmax()))
        self._knots = distinct[chosen]
        softness, directions = principal_warps(self._knots)
        weights, linear = directions / np.sqrt(softness), _affine(unit)
        values = plate_kernel(unit, self._knots) @ weights
        slopes = np.linalg.lstsq(linear, values)[0]
        _, sizes, turn = np.linalg.svd(values - linear @ slopes, full_matrices=False)
        turn = turn.T * np.sqrt(len(points) / np.sum(sizes**2))  # a mean variance of one
        self._weights, self._slopes = weights @ turn, slopes @ turn

    def unit(self, points: Array) -> Array:
        return (points - self.centre) / self.side

    def __call__(self, points: Array) -> Array:
        """(n, warps), the smoothest first."""
        unit = self.unit(points)
        return plate_kernel(unit, self._knots) @ self._weights - _affine(unit) @ self._slopes


def _affine(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


class Flow:
    """Each step is a stage of a taper's warp, whose control points are kept within its reach.

    So every step is one-to-one, whatever the weights of the splines are.
    """

    def __init__(self, warps: Warps, points: Array, knots: int) -> None:
        unit = warps.unit(points)
        self._corner, self._sides = unit.min(axis=0) - _MARGIN, np.ptp(unit, axis=0) + 2 * _MARGIN
        cells = np.ceil(_CELLS_PER_KNOT * np.sqrt(knots) * self._sides / self._sides.max() - 1e-6)
        self._spacing, self._shape = self._sides / cells, (2, *(cells.astype(int) + 3))
        axes = [np.arange(-1.0, n - 1) for n in self._shape[1:]]
        controls = self._corner + self._spacing * grid_points(axes)
        self._basis = warps(warps.centre + warps.side * controls)

    def _stage(self, weights: Array) -> tuple[spline.Stage, Array]:
        """And each control point's move as a share of its reach."""
        reach = spline.REACH * self._spacing[:, None, None]
        share = np.tanh((self._basis @ weights).T.reshape(self._shape) / (_STEPS * reach))
        return spline.Stage(spline.mirror(reach * share), self._spacing), share

    def path(self, unit: Array, weights: Array) -> Array:
        """Before and after each step. A point beyond the box follows the nearest edge."""
        stage, path = self._stage(weights)[0], np.empty((_STEPS + 1, *unit.shape))
        path[0] = np.clip(unit - self._corner, 0, self._sides)
        for step in range(1, _STEPS + 1):
            path[step] = path[step - 1]
            spline.advance(stage, 1.0, path[step], np.empty((0, 2, 3)))
        return path

    def pullback(self, path: Array, weights: Array, by_end: Array) -> Array:
        """From a gradient in the ends of the path to one in the weights."""
        (stage, share), gradient = self._stage(weights), np.zeros(self._shape)
        by_point = np.array(by_end, order="C")
        for points in path[-2::-1]:
            spline.pullback(stage, points, by_point, gradient)
        by_velocity = spline.mirror_pullback(gradient) * (1 - share**2) / _STEPS
        return self._basis.T @ by_velocity.reshape(2, -1).T
