"""The lattice field σ Σₗ √αₗ gₗ(x) at given points and parameter values."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.basis import BasisField
from bayesmr.gaussian.blocks import Blocks
from bayesmr.lattice.grids import Grids
from bayesmr.lattice.normalization import LevelVariance
from bayesmr.lattice.sar import Autoregression, Precisions
from bayesmr.lattice.wendland import basis_blocks

CHUNK = 40_000
"""The most points whose basis is held at once, other than the data's."""

# The derivative in α is a ratio of two multiples of α. This changes no value, and keeps it at 0.
_LEAST_ALPHA = 1e-40


def level_weights(params: Params, levels: int) -> Array:
    """α as given, or proportional to 2^(−2νl)."""
    if "nu" in params:
        return softmax(-np.log(4) * params["nu"] * np.arange(levels))
    return params.get("alpha", np.ones(1))


class Sites:
    """The basis at some points."""

    def __init__(self, grids: Grids, points: Array) -> None:
        self.grids, self.points = grids, points

    @lazy
    def blocks(self) -> Blocks:
        return basis_blocks(self.grids, self.points)

    @lazy
    def _variances(self) -> list[LevelVariance]:
        return [LevelVariance(self.grids, level, self.points) for level in range(self.grids.levels)]

    def quadratic(self, autoregression: Autoregression, power: int) -> Array:
        """φᵀB^(−power)φ for each level, (n, levels)."""
        levels = zip(self._variances, autoregression.spectra, strict=True)
        return np.column_stack([variance(spectrum**-power) for variance, spectrum in levels])


def chunks(grids: Grids, points: Array) -> Iterator[Sites]:
    return (Sites(grids, points[i : i + CHUNK]) for i in range(0, len(points), CHUNK))


class Field:
    """The field at one value of its parameters, anywhere."""

    def __init__(self, grids: Grids, normalize: bool, params: Params) -> None:
        self.params, self.normalize = params, normalize
        self.alpha = np.maximum(level_weights(params, grids.levels), _LEAST_ALPHA)
        self.amplitude = params["sigma"] * np.sqrt(self.alpha)
        self.autoregression = Autoregression(grids, np.broadcast_to(params["kappa"], grids.levels))

    def scale(self, sites: Sites) -> Array:
        """What multiplies each level's basis functions at each point, (n, levels)."""
        if self.normalize:
            return self.amplitude / np.sqrt(sites.quadratic(self.autoregression, 2))
        return np.tile(self.amplitude, (len(sites.points), 1))

    def variance(self, sites: Sites) -> Array:
        return np.sum(self.scale(sites) ** 2 * sites.quadratic(self.autoregression, 2), axis=1)

    def evaluate(self, sites: Sites, coefficients: Array) -> Array:
        return sites.blocks.multiply(self.scale(sites), coefficients)


class FieldAtData(BasisField):
    """The field as the basis form sees it."""

    def __init__(self, field: Field, sites: Sites, precisions: Precisions) -> None:
        self._field, self._sites, self._precisions = field, sites, precisions
        self.scale = field.scale(sites)
        self.precision = precisions.values(field.autoregression.kappa)
        self.logdet = field.autoregression.logdet

    def draw_coefficients(self, rng: np.random.Generator, count: int) -> Array:
        return self._field.autoregression.draw(rng, count)

    def pullback(self, scale: Array, precision: Array, logdet: Array) -> dict[str, Array]:
        field, params, sar = self._field, self._field.params, self._field.autoregression
        log_scale = scale * self.scale
        by_level = log_scale.sum(axis=0)
        kappa = self._precisions.pullback(sar.kappa, precision) + logdet * sar.logdet_slope
        if field.normalize:  # d log(scale) / dκ = 2κ φᵀB⁻³φ / φᵀB⁻²φ
            ratio = self._sites.quadratic(sar, 3) * (self.scale / field.amplitude) ** 2
            kappa += 2 * sar.kappa * np.sum(log_scale * ratio, axis=0)
        gradient = {
            "sigma": by_level.sum() / params["sigma"],
            "kappa": kappa if params["kappa"].ndim else kappa.sum(),
        }
        if "alpha" in params:
            gradient["alpha"] = by_level / (2 * field.alpha)
        if "nu" in params:
            level = np.arange(by_level.size)
            gradient["nu"] = -np.log(2) * by_level @ (level - field.alpha @ level)
        return gradient
