"""The multiscale field's covariance at a list of pairs of points."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.model.kernel import Direction, Pairs, Placed
from bayesmr.terms.multiscale import loops

if TYPE_CHECKING:
    from bayesmr.terms.multiscale.levels import Multiscale


class PlacedLevels(Placed):
    """A level's standard deviation is a constant times a surface. The fine levels share one."""

    def __init__(self, field: "Multiscale", inputs: Array, multiplier: Array, lean: bool) -> None:
        self._field, self._multiplier = field, multiplier
        self._units = field.units(inputs)
        self._regressors: Array | None = None
        if field.waves is not None:
            self._regressors = field.waves.at(self._units).astype(np.float32 if lean else float)
        differs = np.flatnonzero(np.any(field.following != field.following[:, -1:], axis=0))
        self._following = field.following[:, : differs.max(initial=-1) + 2]

    def _given(self, pairs: Pairs, params: Params) -> tuple[Array, ...]:
        """What every loop begins with."""
        field, surfaces = self._field, self._multiplier[None]
        if self._regressors is not None:
            surfaces = surfaces * np.exp(
                self._following.T * params["sigma_slopes"] @ self._regressors.T
            )
        places = field.metric_root(params).T @ self._units.T
        variances = params["sigma"] ** 2 * field.shares(params)
        work = np.empty((4 + len(places), loops.TILE))
        return *pairs, places, surfaces, variances, work

    def values(self, pairs: Pairs, params: Params) -> Array:
        out = np.empty((1, pairs.first.size))
        loops.pair_covariances(*self._given(pairs, params), out)
        return out[0]

    def pullback(self, pairs: Pairs, params: Params, gradient: Array) -> dict[str, Array]:
        field, (n, dim) = self._field, self._units.shape
        by_level, by_metric = np.zeros(field.levels), np.zeros((dim, dim))
        by_surface = np.zeros((0 if self._regressors is None else self._following.shape[1], n))
        loops.pair_gradients(*self._given(pairs, params), gradient, by_level, by_surface, by_metric)
        back = np.linalg.inv(field.metric_root(params))
        slopes = field.level_pullback(params, 2 * by_level)
        slopes |= field.metric_pullback(params, back.T @ by_metric @ back / 2)
        if self._regressors is not None:
            slopes["sigma_slopes"] = np.sum(
                by_surface @ self._regressors * self._following.T, axis=0
            )
        return slopes

    def directions(self, pairs: Pairs, params: Params, nearby: Sequence[Params]) -> list[Direction]:
        field, stacked = self._field, {n: np.array([p[n] for p in nearby]) for n in params}

        def steps(find: Callable[[Params], Array]) -> Array:
            return (find(stacked) - find(params)).reshape(len(nearby), -1).T

        levels = np.empty((field.levels, pairs.first.size))
        loops.pair_covariances(*self._given(pairs, params), levels)
        by_level = steps(lambda p: 2 * np.log(p["sigma"])[..., None] + field.log_shares(p))
        found = [
            Direction(mix @ levels if mix.ndim else levels[mix], sizes)
            for mix, sizes in _few(by_level)
        ]
        if field.geometry:
            gaps = [axis[pairs.first] - axis[pairs.second] for axis in self._units.T]
            slope = -(4.0 ** np.arange(field.levels)) / 2 @ levels
            by_metric = steps(field.metric).reshape(len(gaps), len(gaps), 1, -1)
            for a, b in zip(*np.triu_indices(len(gaps)), strict=True):
                if by_metric[a, b].any():
                    found.append(
                        Direction(slope * gaps[a] * gaps[b], (1 + (a != b)) * by_metric[a, b])
                    )
        if field.waves is not None and self._regressors is not None:
            by_wave = steps(lambda p: p["sigma_slopes"])
            for octave in np.unique(field.waves.octaves):
                band = np.flatnonzero(field.waves.octaves == octave)
                values = 2 * field.following[band[0]] @ levels
                found.append(Direction(values, by_wave[band], self._regressors[:, band]))
        return found


def _few(steps: Array) -> list[tuple[Array, Array]]:
    """Steps in the levels' variances, as one direction for each level or for each step if fewer."""
    moving = np.flatnonzero(steps.any(axis=0))
    if moving.size < len(steps):
        return [(steps[:, j], np.eye(1, steps.shape[1], int(j))) for j in moving]
    return [(np.array(level), sizes[None]) for level, sizes in enumerate(steps)]
