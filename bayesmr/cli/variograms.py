"""The variograms that ``bayesmr diagnose`` shows: over all pairs, and by direction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.spatial.distance import cdist

from bayesmr.common.style import ACCENT, INK
from bayesmr.common.types import Array
from bayesmr.stationary.estimation import Binned, bin_pairs, fit_stationary

_MOST_LOCATIONS, _LEAST_PAIRS = 3000, 5
_DIRECTIONS = {"0° (east)": 0, "45°": 45, "90° (north)": 90, "135°": 135}
_PRACTICAL = np.log(20)  # length scales, at which an exponential has 95% of its rise


class Variograms:
    def __init__(self, points: Array, y: Array, rng: np.random.Generator, unit: str) -> None:
        self._unit, self._sampled = unit, len(points) > _MOST_LOCATIONS
        if self._sampled:
            chosen = rng.choice(len(points), _MOST_LOCATIONS, replace=False)
            points, y = points[chosen], y[:, chosen]
        ones, distance = np.ones(len(points)), cdist(points, points)
        reach = np.ptp(points, axis=0).max() / 2
        self._all = bin_pairs(distance, y, reach)
        self._fitted = fit_stationary(points, y, ones, "variogram", 0.5, False)
        self._by_direction: dict[str, Binned] = {}
        if points.shape[1] == 2:
            east, north = (axis[:, None] - axis for axis in points.T)
            sector = np.rint(np.degrees(np.arctan2(north, east)) / 45) % 4 * 45
            for name, angle in _DIRECTIONS.items():
                binned = bin_pairs(np.where(sector == angle, distance, reach), y, reach)
                if (kept := binned.pairs >= _LEAST_PAIRS).sum() >= 3:
                    self._by_direction[name] = Binned(*(part[kept] for part in binned))

    def _model(self, distance: Array, ls: float | None = None) -> Array:
        fitted = self._fitted
        return fitted.noise**2 - fitted.sigma**2 * np.expm1(-distance / (ls or fitted.ls))

    def _range(self, binned: Binned) -> float:
        """With the common nugget and sill, by Cressie's weights."""

        def misfit(log: float) -> float:
            ratio = binned.semivariance / self._model(binned.distance, np.exp(log))
            return float(binned.pairs @ (ratio - 1) ** 2)

        limits = np.log(self._fitted.ls) + np.array([-4, 4])
        return float(_PRACTICAL * np.exp(optimize.minimize_scalar(misfit, bounds=limits).x))

    def describe(self) -> Iterator[str]:
        binned, fitted, unit = self._all, self._fitted, self._unit
        sample = f", from a random {_MOST_LOCATIONS:,} locations" * self._sampled
        yield f"\nVariogram about the linear trend and any covariates{sample}"
        columns = {f"distance{unit}": binned.distance, "pairs": binned.pairs.astype(int)}
        columns |= {"semivariance": binned.semivariance, "model": self._model(binned.distance)}
        yield pd.DataFrame(columns).to_string(index=False, float_format="{:.4g}".format)
        yield (
            f"An exponential has sigma {fitted.sigma:.4g}, the length scale {fitted.ls:.4g}{unit} "
            f"and noise {fitted.noise:.4g}."
        )
        ranges = {"all": _PRACTICAL * fitted.ls}
        ranges |= {name: self._range(part) for name, part in self._by_direction.items()}
        sill = fitted.noise**2 + fitted.sigma**2
        table = pd.DataFrame({"nugget": fitted.noise**2, "sill": sill, f"range{unit}": ranges})
        yield "\n" + table.rename_axis(columns="direction").to_string(float_format="{:.4g}".format)
        yield (
            "The nugget and the sill are variances, and the sill includes the nugget. The range is "
            "where 95% of the rise between them is reached."
        )

    def draw(self, ax: Any) -> None:
        binned = self._all
        for (name, part), marker in zip(self._by_direction.items(), ">D^s", strict=False):
            style = {"marker": marker, "markersize": 3, "linewidth": 0.8, "alpha": 0.7}
            ax.plot(part.distance, part.semivariance, label=name, **style)
        ax.plot(binned.distance, binned.semivariance, "o", color=INK, label="all directions")
        ax.plot(
            binned.distance, self._model(binned.distance), "--", color=ACCENT, label="exponential"
        )
        ax.set(xlabel=f"distance{self._unit}", ylabel="semivariance", ylim=(0, None))
        ax.legend(frameon=False)
