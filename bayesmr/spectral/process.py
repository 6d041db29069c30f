"""What every stationary model can do, given its covariance by lag."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_count
from bayesmr.common.gridded import as_grid_shape, as_spacing
from bayesmr.common.ranges import POSITIVE, Range, Rule, check_constants
from bayesmr.common.results import Result
from bayesmr.common.types import Array, Seed
from bayesmr.spectral.kriging import Kriges
from bayesmr.stationary.circulant import Embedding


def simulate_grid(
    sampler: Callable[[tuple[int, ...], Array, np.random.Generator, int], Array],
    shape: Any,
    spacing: Any,
    draws: int | None,
    random_seed: Seed,
) -> Array:
    shape, count = as_grid_shape(shape), 1 if draws is None else as_count("draws", draws)
    found = sampler(
        shape, as_spacing(spacing, len(shape)), np.random.default_rng(random_seed), count
    )
    return found[0] if draws is None else found


@dataclass(frozen=True, repr=False)
class Process(Result, Kriges):
    """Its fields are its parameters, positive unless ``ranges`` says otherwise."""

    ranges: ClassVar[dict[str, Range]] = {}
    time_axes: ClassVar[int] = 0

    def __post_init__(self) -> None:
        rules = {f.name: Rule(self.ranges.get(f.name, POSITIVE)) for f in fields(self)}
        for name, value in check_constants(rules, asdict(self)).items():
            object.__setattr__(self, name, float(value))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in asdict(self).items())
        return f"{self.heading}({values})"

    @property
    def heading(self) -> str:
        return type(self).__name__

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame({"value": asdict(self)})

    def simulate(
        self, shape: Any, spacing: Any = 1.0, *, draws: int | None = None, random_seed: Seed = None
    ) -> Array:
        """An exact zero-mean field on a grid, by circulant embedding; with `draws`, that many."""
        return simulate_grid(self.draw_grid, shape, spacing, draws, random_seed)

    def draw_grid(
        self, shape: tuple[int, ...], spacing: Array, rng: np.random.Generator, count: int
    ) -> Array:
        return Embedding(lambda lags: self.lag_table(lags, spacing), shape).draw(rng, count)

    @abstractmethod
    def lag_table(self, shape: tuple[int, ...], spacing: Array) -> Array:
        """The covariance at the lags 0, 1, … along each axis of a grid."""

    def variance_at(self, points: Array) -> Array:
        return np.full(len(points), self.between(points[:1], points[:1]).item())
