"""A quick stationary fit to scattered data, a Matérn with a nugget, and their variogram."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from bayesmr.common.errors import ParameterError
from bayesmr.common.optimize import maximize
from bayesmr.common.types import Array
from bayesmr.gaussian.dense import score
from bayesmr.geometry.splines import thin_plate
from bayesmr.stationary.matern import correlation, log_scale_slope

_MOST_STATIONS = {"likelihood": 600, "variogram": 2000}
_BINS = 20


@dataclass(frozen=True)
class Stationary:
    """σ² s(x) s(x′) Matérn(‖x − x′‖), plus noise. The surface s is 1 unless it was asked for."""

    sigma: float
    ls: float
    nu: float
    noise: float
    surface: Callable[[Array], Array] | None

    def covariance(self, distance: Array) -> Array:
        return self.sigma**2 * correlation(distance / self.ls, self.nu)


def fit_stationary(
    points: Array, y: Array, weights: Array, method: str, nu: float, sd_surface: bool
) -> Stationary:
    """From residuals (replicates, n). Three numbers need few stations, so many are thinned."""
    chosen = np.flatnonzero(~np.isnan(y).all(axis=0))
    if chosen.size > _MOST_STATIONS[method]:
        chosen = np.sort(np.random.default_rng(0).choice(chosen, _MOST_STATIONS[method], False))
    points, y, weights = points[chosen], y[:, chosen], weights[chosen]
    scale, side = np.sqrt(np.nanmean(y**2)), np.ptp(points, axis=0).max()
    surface = _surface(points, y / scale) if sd_surface else None
    if surface:
        y, weights = y / surface(points), weights * surface(points) ** 2
    typical, distance = np.median(weights), cdist(points, points) / side
    problem = distance, y / scale, weights / typical, nu
    limits = np.log(np.array([[1e-3, 1e2], [1e-3, 1e2], [1e-3, 1e1]]))
    best = _by_variogram(*problem, limits)
    if method == "likelihood":
        start = np.clip(best, np.log([0.3, 0.02, 0.1]), np.log([2, 2, 1]))
        best = maximize(lambda at: _likelihood(*problem, at), start, limits, 1e-2).point
    sigma, ls, noise = np.exp(best) * np.array([scale, side, scale * np.sqrt(typical)])
    return Stationary(float(sigma), float(ls), nu, float(noise), surface)


def _surface(points: Array, y: Array) -> Callable[[Array], Array]:
    deviation = np.sqrt(np.nanmean(y**2, axis=0))
    usable = deviation > 0
    spline = thin_plate(points[usable], np.log(deviation[usable]))
    return lambda at: np.exp(spline(at))


class Binned(NamedTuple):
    """For each bin that has any: the pairs, and their means of the other three."""

    pairs: Array
    semivariance: Array
    distance: Array
    other: Array


def bin_pairs(distance: Array, y: Array, reach: float, other: Array | float = 0.0) -> Binned:
    """The empirical variogram of replicates, in bins that are finer at short distances.

    ``other`` is anything else about each pair that is to be averaged.
    """
    present, values = 1.0 * ~np.isnan(y), np.nan_to_num(y)
    upper = np.triu_indices(len(distance), 1)
    squares = (values**2).T @ present
    halves = ((squares + squares.T) / 2 - values.T @ values)[upper]
    pairs, lags = (present.T @ present)[upper], distance[upper]
    more = np.broadcast_to(other, distance.shape)[upper]
    bins = np.minimum(np.sqrt(lags / reach) * _BINS, _BINS).astype(int)
    count, *totals = (
        np.bincount(bins, v)[:_BINS] for v in (pairs, halves, pairs * lags, pairs * more)
    )
    return Binned(count[count > 0], *(total[count > 0] / count[count > 0] for total in totals))


def _by_variogram(distance: Array, y: Array, weights: Array, nu: float, limits: Array) -> Array:
    """Least squares on the binned variogram, with Cressie's weights, and on the variance."""
    count, observed, lag, share = bin_pairs(
        distance, y, 0.5, np.add.outer(1 / weights, 1 / weights) / 2
    )
    root = np.sqrt(count)

    def misfit(at: Array) -> Array:
        sigma, ls, noise = np.exp(at)
        model = noise**2 * share + sigma**2 * (1 - correlation(lag / ls, nu))
        sill = (sigma**2 + noise**2) / np.nanmean(y**2) - 1
        return np.append(root * (observed / model - 1), np.sqrt(count.sum() + 1) * sill)

    return optimize.least_squares(misfit, np.log([0.9, 0.3, 0.3]), bounds=tuple(limits.T)).x


def _likelihood(
    distance: Array, y: Array, weights: Array, nu: float, at: Array
) -> tuple[float, Array]:
    sigma, ls, noise = np.exp(at)
    field = sigma**2 * correlation(distance / ls, nu)
    try:
        result = score(field + np.diag(noise**2 / weights), y)
    except ParameterError:
        return -np.inf, np.zeros(3)
    by_scale = sigma**2 * log_scale_slope(distance / ls, nu)
    slopes = 2 * np.vdot(result.gradient, field), np.vdot(result.gradient, by_scale)
    by_noise = 2 * noise**2 * np.sum(result.gradient.diagonal() / weights)
    return result.log_density, np.array([*slopes, by_noise])
