"""The free parameters as one unconstrained vector, and their priors there."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bayesmr.common.ranges import REAL, Interval
from bayesmr.common.types import Array, Params
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.parameters import GivenPrior, Parameter
from bayesmr.model.priors import log_density

_STEP = 1e-4

Density = Callable[[Array], Any]


class Coordinates:
    """With ``priors``, even none, every parameter has its prior. Otherwise only penalised ones."""

    def __init__(
        self, model: AdditiveModel, priors: Mapping[str, GivenPrior] | None = None
    ) -> None:
        self._free, self._priors = model.free, priors
        self.start = self.point({p.name: p.start for p in self._free})
        self._ends = np.cumsum([len(p.free_limits) for p in self._free], dtype=int)
        self.limits = np.vstack([np.empty((0, 2)), *(p.free_limits for p in self._free)])
        self._given: dict[str, Density] = {}
        if priors:
            from bayesmr.bayes.priors import as_function  # PyMC loads only when needed

            self._given = {name: as_function(name, prior) for name, prior in priors.items()}

    def point(self, values: Params) -> Array:
        parts = [p.range.to_free(np.ravel(values[p.name])) for p in self._free]
        return np.concatenate([np.empty(0), *parts])

    def _parts(self, point: Array) -> Any:
        return zip(self._free, np.split(point, self._ends, axis=-1), strict=False)

    def values(self, point: Array) -> dict[str, Array]:
        return {
            p.name: p.range.from_free(part).reshape(p.start.shape) for p, part in self._parts(point)
        }

    def samples(self, points: Array) -> dict[str, Array]:
        """`values` for each row."""
        return {
            p.name: p.range.from_free(part).reshape(-1, *p.start.shape)
            for p, part in self._parts(points)
        }

    def pullback(self, values: Params, gradient: Params) -> Array:
        return np.concatenate(
            [
                np.ravel(gradient[p.name]) @ p.range.jacobian(values[p.name].ravel())
                for p in self._free
            ]
        )

    def prior(self, point: Array) -> tuple[float, Array, Array]:
        """The log-density up to a constant, its gradient, and what it adds to the information."""
        found = [self._prior(p, part) for p, part in self._parts(point)]
        values, slopes, curvatures = zip(*found, strict=True)
        return float(sum(values)), np.concatenate(slopes), np.diag(np.concatenate(curvatures))

    def _prior(self, p: Parameter, free: Array) -> tuple[float, Array, Array]:
        if self._priors is None and not p.penalized:
            return 0.0, np.zeros(free.size), np.zeros(free.size)
        if p.name not in self._given and p.prior.distribution in ("Normal", "LogNormal"):
            sd, gap = p.prior.arguments["sigma"], free - p.prior.arguments["mu"]
            return -gap @ gap / sd**2 / 2, -gap / sd**2, np.full(free.size, 1 / sd**2)
        density = self._given.get(p.name, partial(log_density, p.prior))

        def at(where: Array) -> float:
            value = p.range.from_free(where)
            volume = np.linalg.slogdet(p.range.jacobian(value)[-where.size :])[1]
            return float(np.sum(density(value.reshape(p.start.shape))) + volume)

        here, steps = at(free), _STEP * np.eye(free.size)
        up, down = (np.array([at(free + sign * step) for step in steps]) for sign in (1, -1))
        with np.errstate(invalid="ignore"):
            slope, curvature = (
                (up - down) / (2 * _STEP),
                np.maximum(2 * here - up - down, 0) / _STEP**2,
            )
        # Where the data press a parameter against the end of its range, the likelihood's slope
        # balances the prior's and grows exponentially, a curvature that the information misses.
        pressed = slope.clip(-1, 1) ** 2 if isinstance(p.range, Interval) else 2 * slope.clip(0, 1)
        return here, slope, curvature + pressed * (p.range is not REAL)
