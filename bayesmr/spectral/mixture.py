"""A nonstationary field as a weighted sum of independent stationary ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft
from scipy.spatial.distance import cdist

from bayesmr.common.checks import as_finite, as_locations
from bayesmr.common.gridded import as_grid_shape, as_spacing
from bayesmr.common.memory import require_memory
from bayesmr.common.ranges import POSITIVE
from bayesmr.common.results import Result
from bayesmr.common.types import Array, Seed
from bayesmr.geometry.points import grid_points
from bayesmr.spectral import pictures
from bayesmr.spectral.blocks import embed
from bayesmr.spectral.kriging import Kriges
from bayesmr.spectral.process import Process, simulate_grid


class Mixture(Result, Kriges):
    """Z(x) = Σ wᵢ(x) Zᵢ(x), with the covariance Σ wᵢ(x) wᵢ(x′) Cᵢ(x − x′).

    The weights are Epanechnikov kernels about the centres, scaled so that Σ wᵢ² = 1 everywhere:
    like components then give a field of their own variance.

    Parameters
    ----------
    components : sequence of models
        Such as `Matern`, or space-time models. For those, points and grids have time first.
    centers : array_like, shape (components, d)
        In space. A grid's first cell is at the origin.
    bandwidth : float, or one for each component
        The kernels' radius. Every point must lie within it of some centre.

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> calm, rough = bmr.spectral.Matern(sigma=1), bmr.spectral.Matern(sigma=3)
    >>> mixture = bmr.spectral.Mixture([calm, rough], [[0, 0], [10, 0]], bandwidth=8)
    >>> mixture.covariance([[0, 0], [10, 0]]).diagonal()
    array([1., 9.])
    """

    _picture = pictures.mixture

    def __init__(self, components: Sequence[Process], centers: Any, bandwidth: Any) -> None:
        self.components, self.centers = tuple(components), as_locations("centers", centers)
        if not all(isinstance(component, Process) for component in self.components):
            raise TypeError("components must be models such as bmr.spectral.Matern().")
        kinds, radii = {c.time_axes for c in self.components}, as_finite("bandwidth", bandwidth)
        if len(kinds) != 1 or len(self.centers) != len(self.components):
            raise ValueError(
                f"A mixture needs one centre for each component, and components that are all "
                f"spatial or all space-time; got {len(self.centers)} for {len(self.components)}."
            )
        POSITIVE.check("bandwidth", radii)
        if radii.shape not in ((), (len(self.centers),)):
            raise ValueError(f"bandwidth must be one number or {len(self.centers)}, got {radii}.")
        self.bandwidth, self.time_axes = np.broadcast_to(radii, len(self.centers)), kinds.pop()
        self._dim = self.time_axes + self.centers.shape[1]

    @property
    def heading(self) -> str:
        return f"Mixture of {len(self.components)} stationary processes"

    def summary(self) -> pd.DataFrame:
        """Each component's centre and parameters."""
        params = pd.DataFrame([c.summary()["value"] for c in self.components], dtype=float)
        centres = pd.DataFrame(self.centers).add_prefix("center ")
        return centres.join(params.reset_index(drop=True))

    def weights(self, X: Any) -> Array:
        """wᵢ at some points in space, (n, components)."""
        points = as_locations("X", X, self.centers.shape[1])
        kernels = self.windows(points)
        if not (norm := np.linalg.norm(kernels, axis=1, keepdims=True)).all():
            raise ValueError(
                f"The point {points[norm.argmin()].tolist()} lies beyond the bandwidth of every "
                "centre. Use a larger bandwidth."
            )
        return kernels / norm

    def windows(self, points: Array) -> Array:
        return np.maximum(1 - (cdist(points, self.centers) / self.bandwidth) ** 2, 0)

    def covariance(self, X1: Any, X2: Any = None) -> Array:
        """The dense covariance between two small sets of points, (n1, n2)."""
        first = as_locations("X1", X1, self._dim)
        second = first if X2 is None else as_locations("X2", X2, self._dim)
        require_memory(40.0 * len(first) * len(second), "A dense covariance", "Use fewer points.")
        return self.between(first, second)

    def variance_at(self, points: Array) -> Array:
        each = [component.variance_at(points[:1])[0] for component in self.components]
        return self.weights(points[:, self.time_axes :]) ** 2 @ each

    def lengths(self, dim: int) -> Array:
        return np.mean([component.lengths(dim) for component in self.components], axis=0)

    def between(self, first: Array, second: Array) -> Array:
        left, right = (self.weights(p[:, self.time_axes :]).T for p in (first, second))
        parts = zip(self.components, left, right, strict=True)
        return np.asarray(sum(np.outer(a, b) * c.between(first, second) for c, a, b in parts))

    def local_density(self, X: Any, *frequency: Any) -> Array:
        """Σ wᵢ² fᵢ about each point, (n, ...), at the frequencies of the components' density."""
        dim = self.centers.shape[1]
        densities = [c.density(*frequency, dim=dim) for c in self.components]  # type: ignore[attr-defined]
        return np.tensordot(self.weights(X) ** 2, np.array(densities), 1)

    def spectrum(self, frequencies: Any, shape: Any, spacing: Any = 1.0) -> Array:
        """The two-frequency spectrum on a grid: E[J(ω₁) J̄(ω₂)] for the Fourier transform J.

        `frequencies` is (m, axes) and the result is complex, (m, m), on the scale of a density. A
        stationary field's is nearly diagonal.
        """
        shape, omega = as_grid_shape(shape), as_locations("frequencies", frequencies, self._dim)
        steps, axes = as_spacing(spacing, len(shape)), tuple(range(1, len(shape) + 1))
        weights, cells = self.weights_on_grid(shape, steps), np.prod(shape, dtype=float)
        require_memory(64.0 * 2 ** len(shape) * cells * len(omega), "The spectrum", "Ask for less.")
        waves = np.exp(-1j * omega @ _cells(shape, steps).T).reshape(-1, *shape)
        total = np.zeros((len(omega), len(omega)), complex)
        for component, weight in zip(self.components, weights, strict=True):
            eigenvalues = fft.fftn(embed(component.lag_table(shape, steps))[0]).real
            rows = fft.fftn(waves * weight, eigenvalues.shape, axes).reshape(len(omega), -1)
            total += (rows * eigenvalues.ravel()) @ rows.conj().T / eigenvalues.size
        return total * np.prod(steps / (2 * np.pi)) / cells

    def simulate(
        self, shape: Any, spacing: Any = 1.0, *, draws: int | None = None, random_seed: Seed = None
    ) -> Array:
        """An exact zero-mean field on a grid; with `draws`, that many."""
        return simulate_grid(self.draw_grid, shape, spacing, draws, random_seed)

    def draw_grid(
        self, shape: tuple[int, ...], spacing: Array, rng: np.random.Generator, count: int
    ) -> Array:
        parts = zip(self.components, self.weights_on_grid(shape, spacing), strict=True)
        return np.asarray(
            sum(weight * c.draw_grid(shape, spacing, rng, count) for c, weight in parts)
        )

    def weights_on_grid(self, shape: tuple[int, ...], spacing: Array) -> Array:
        """The weights, with an axis of components and then the shape in space."""
        if len(shape) != self._dim:
            raise ValueError(f"shape must have {self._dim} axes for this mixture, got {shape}.")
        space = shape[self.time_axes :]
        return self.weights(_cells(space, spacing[self.time_axes :])).T.reshape(-1, *space)


def _cells(shape: tuple[int, ...], spacing: Array) -> Array:
    return grid_points([step * np.arange(n) for step, n in zip(spacing, shape, strict=True)])
