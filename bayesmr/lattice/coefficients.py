"""The lattice field σ(x) Σₗ √αₗ(x) gₗ(x) at given parameter values."""

import numpy as np
from scipy.special import softmax

from bayesmr.common.types import Array, Params
from bayesmr.lattice.autoregression import Autoregression, Sites
from bayesmr.lattice.variation import Variation
from bayesmr.model.basis import Coefficients
from bayesmr.model.parameters import added

# The derivative in α is a ratio of two multiples of α. This changes no value, and keeps it at 0.
_LEAST_ALPHA = 1e-40


def level_weights(params: Params, levels: int) -> Array:
    """α as given, or proportional to 2^(−2νl)."""
    if "nu" in params:
        return softmax(-np.log(4) * params["nu"] * np.arange(levels))
    return params.get("alpha", np.ones(1))


class Amplitudes:
    """Each level's standard deviation. A varying α is tilted by exp(−l t(x)), keeping its sum."""

    def __init__(self, variation: Variation, levels: int, params: Params) -> None:
        self._params, self._surfaces, self._level = params, variation.surfaces, np.arange(levels)
        self._alpha = np.maximum(level_weights(params, levels), _LEAST_ALPHA)

    def varied(self, name: str, points: Array) -> Array:
        slopes = self._params.get(f"{name}_slopes")
        return np.zeros(len(points)) if slopes is None else self._surfaces[name](points) @ slopes

    def shares(self, points: Array) -> Array:
        """Each level's share of the variance, (n, levels)."""
        if "alpha_slopes" not in self._params:
            return np.tile(self._alpha / self._alpha.sum(), (len(points), 1))
        return softmax(
            np.log(self._alpha) - np.outer(self.varied("alpha", points), self._level), axis=1
        )

    def amplitude(self, points: Array) -> Array:
        sigma = self._params["sigma"] * np.exp(self.varied("sigma", points))
        return sigma[:, None] * np.sqrt(self._alpha.sum() * self.shares(points))


class LatticeCoefficients(Amplitudes, Coefficients):
    def __init__(
        self,
        autoregression: Autoregression,
        variation: Variation,
        levels: int,
        normalize: bool,
        params: Params,
    ) -> None:
        super().__init__(variation, levels, params)
        self.autoregression, self.normalize = autoregression, normalize

    @property
    def precision(self) -> Array:  # type: ignore[override]
        return self.autoregression.precision

    @property
    def logdet(self) -> float:  # type: ignore[override]
        return self.autoregression.logdet

    def solve(self, columns: Array) -> Array:
        return self.autoregression.solve(columns)

    def color(self, normals: Array) -> Array:
        return self.autoregression.color(normals)

    def scale(self, sites: Sites, variances: Array | None = None) -> Array:
        """What multiplies each level's basis functions at each point, (n, levels)."""
        if not self.normalize:
            return self.amplitude(sites.points)
        variances = self.autoregression.variances(sites) if variances is None else variances
        return self.amplitude(sites.points) / np.sqrt(variances)

    def pullback(
        self, basis: Sites, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        through_scale = self.scale_pullback(basis, scale, by_scale)
        return added(through_scale, self.autoregression.pullback(by_precision, by_logdet))

    def scale_pullback(
        self, sites: Sites, scale: Array, gradient: Array, deep: bool = True
    ) -> dict[str, Array]:
        """From a gradient in ``scale``. Unless ``deep``, the autoregression counts as constant."""
        params, points, by_log = self._params, sites.points, gradient * scale
        total, shares = by_log.sum(axis=1), self.shares(points)
        by_logit = (by_log - total[:, None] * shares) / 2
        by_log_alpha = by_logit.sum(axis=0) + total.sum() * self._alpha / self._alpha.sum() / 2
        slopes = {"sigma": total.sum() / params["sigma"], "alpha": by_log_alpha / self._alpha}
        slopes["nu"] = -np.log(4) * by_log_alpha @ (self._level - self._alpha @ self._level)
        for name, by_point in ("sigma", total), ("alpha", -by_logit @ self._level):
            if f"{name}_slopes" in params:
                slopes[f"{name}_slopes"] = by_point @ self._surfaces[name](points)
        if self.normalize and deep:
            by_variance = -by_log / 2 * (scale / self.amplitude(points)) ** 2
            slopes |= self.autoregression.variance_pullback(sites, by_variance)
        return slopes
