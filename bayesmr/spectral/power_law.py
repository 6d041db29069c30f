"""The smoothness from high frequencies alone, where a Matérn's density is scale × |ω|^(−2ν − d)."""

from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import fft, interpolate, optimize, special

from bayesmr.common.checks import as_finite
from bayesmr.common.gridded import as_gridded, require_size
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points
from bayesmr.spectral.estimation import SpectralFit
from bayesmr.spectral.fourier import Periodogram, data_taper, periodogram

_LEAST_SIDE, _LEAST_FREQUENCIES = 8, 16
# Distant aliases vary slowly, so they are interpolated, and those beyond four are integrated.
_ALIASES, _KNOTS = 4, 17
_NU_LIMITS = (0.01, 10.0)


def least_squares(
    field: Any, *, spacing: Any = None, taper: str | float = "hann", band: Any = (0.25, 1.0)
) -> SpectralFit:
    """Estimate ``nu`` and ``scale`` by least squares, weighted by the inverse fitted density.

    The power law includes its aliases. It holds only well above the inverse range, so a range of
    few cells biases ν downwards: then raise the band, or use `whittle`.

    Parameters
    ----------
    field, spacing, taper
        As for `periodogram`.
    band : (float, float)
        The frequencies to use, as shares of the Nyquist frequency.

    Returns
    -------
    SpectralFit

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> field = bmr.spectral.Matern(ls=20, nu=1).simulate((128, 128), random_seed=0)
    >>> round(bmr.spectral.least_squares(field).params["nu"], 1)
    0.9
    """
    return _fit(field, spacing, taper, band, logged=False)


def log_linear(
    field: Any, *, spacing: Any = None, taper: str | float = "hann", band: Any = (0.25, 1.0)
) -> SpectralFit:
    """As `least_squares`, by regressing the log periodogram on the log frequency.

    The slope is −2ν − d. The aliases enter as an offset, and the intercept is corrected by Euler's
    constant. It is less efficient, and less sensitive to peaks.

    Parameters
    ----------
    field, spacing, taper, band
        As for `least_squares`.

    Returns
    -------
    SpectralFit

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> field = bmr.spectral.Matern(ls=20, nu=1).simulate((128, 128), random_seed=0)
    >>> round(bmr.spectral.log_linear(field).params["nu"], 1)
    1.0
    """
    return _fit(field, spacing, taper, band, logged=True)


def _fit(field: Any, spacing: Any, taper: str | float, band: Any, logged: bool) -> SpectralFit:
    grid, band = as_gridded("field", field, spacing, (1, 2, 3)), as_finite("band", band)
    require_size("field", grid.values.shape, _LEAST_SIDE, "for a power law")
    if band.shape != (2,) or not 0 < band[0] < band[1]:
        raise ValueError(f"band must be two ascending positive numbers, got {band.tolist()}.")
    found = periodogram(grid.values, spacing=grid.spacing, taper=taper)
    share = found.radii * grid.spacing.max() / np.pi
    used = (share >= band[0]) & (share <= band[1]) & (found.values > 0)
    if used.sum() < _LEAST_FREQUENCIES:
        raise ValueError(f"band holds {used.sum()} frequencies; {_LEAST_FREQUENCIES} are needed.")
    logs = np.log(found.values[used])

    def shape(nu: float) -> Array:
        return np.log(_aliased_power(found, grid.spacing, used, nu))

    def profile(nu: float) -> tuple[float, float]:
        """The misfit and the best log scale. Reweighted least squares is the gamma likelihood."""
        gaps = logs - shape(nu)
        if logged:
            return gaps.var(), gaps.mean() + np.euler_gamma
        level = special.logsumexp(gaps) - np.log(gaps.size)
        return level - gaps.mean(), level

    nu = optimize.minimize_scalar(lambda nu: profile(nu)[0], bounds=_NU_LIMITS).x
    level, slope = profile(nu)[1], (shape(nu + 1e-4) - shape(nu - 1e-4)) / 2e-4
    design = np.column_stack([np.ones(slope.size), slope])
    # Each frequency appears twice, as ω and −ω.
    inflation = 2 * _dependence(data_taper(grid.values.shape, taper), logged)
    errors = np.sqrt(inflation * np.diag(np.linalg.inv(design.T @ design)))
    expected, scale = np.full(used.shape, np.nan), float(np.exp(level))
    expected[used] = np.exp(level + shape(nu))
    return SpectralFit(
        "Log-linear" if logged else "Weighted least-squares",
        {"scale": scale, "nu": float(nu)},
        {"scale": scale * float(errors[0]), "nu": float(errors[1])},
        None,
        found,
        Periodogram(expected, found.frequencies),
    )


def _aliased_power(found: Periodogram, spacing: Array, used: Array, nu: float) -> Array:
    """The nearest aliases exactly. The others vary slowly, so they are interpolated."""
    dim, periods = spacing.size, 2 * np.pi / spacing

    def total(axes: list[Array], shifts: list[tuple[int, ...]]) -> Array:
        squares = (
            reduce(
                np.add.outer, [(w + k * p) ** 2 for w, k, p in zip(axes, ks, periods, strict=True)]
            )
            for ks in shifts
        )
        return np.asarray(sum(np.maximum(s, 1e-20) ** (-nu - dim / 2) for s in squares))

    near = list(product((0, -1), repeat=dim))
    far = [ks for ks in product(range(-_ALIASES, _ALIASES + 1), repeat=dim) if ks not in near]
    knots = [np.linspace(0, p / 2, _KNOTS) for p in periods]
    folded = list(map(abs, found.frequencies))
    rest = total(knots, far) + _tail(periods, nu)
    for axis, (at, wanted) in enumerate(zip(knots, folded, strict=True)):
        rest = interpolate.CubicSpline(at, rest, axis)(wanted)
    return (total(folded, near) + rest)[used]


def _tail(periods: Array, nu: float) -> float:
    """The aliases beyond the summed box, as an integral: by Gauss's theorem, one over its faces."""
    halves, dim, total = (_ALIASES + 0.5) * periods, periods.size, 0.0
    nodes, weights = special.roots_legendre(16)
    for axis in range(dim):
        sides = [h * (np.ones(1) if a == axis else nodes) for a, h in enumerate(halves)]
        area = reduce(np.multiply.outer, [weights] * (dim - 1), np.ones(())).ravel()
        total += area @ np.sum(grid_points(sides) ** 2, axis=1) ** (-nu - dim / 2)
    return total * np.prod(halves / periods) / nu


def _dependence(window: Array, logged: bool) -> float:
    """The sum of the covariances of I / f, or of log I, with its values at all frequencies."""
    correlation = np.minimum(np.abs(fft.fftn(window**2) / np.sum(window**2)) ** 2, 1.0)
    return float(np.sum(special.spence(1 - correlation) if logged else correlation))
