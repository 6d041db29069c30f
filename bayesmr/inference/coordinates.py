"""The free parameters as one unconstrained vector, and their priors there."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesmr.common.ranges import REAL, Interval
from bayesmr.common.types import Array, Params
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.parameters import GivenPrior, Parameter
from bayesmr.model.priors import log_density
from bayesmr.model.term import Term, keyed, own

# The shear moves σ's coordinate, so its limits are widened by more than any anchor.
_STEP, _ANCHOR_ROOM = 1e-4, 40.0

Density = Callable[[Array], Any]


class Coordinates:
    """With ``priors``, even none, every parameter has its prior. Otherwise only penalised ones.

    Each parameter has its range's free coordinates, less its term's `anchor` for a ``sigma``.
    That shear keeps volumes.
    """

    def __init__(
        self, model: AdditiveModel, priors: Mapping[str, GivenPrior] | None = None
    ) -> None:
        self._model, self._free, self._priors = model, model.free, priors
        ends = np.cumsum([0, *(len(p.free_limits) for p in self._free)])
        self._places = {p.name: slice(*ends[i : i + 2]) for i, p in enumerate(self._free)}
        self.limits = np.vstack([np.empty((0, 2)), *(p.free_limits for p in self._free)])
        starts = {p.name: p.start for p in self._free}
        self._anchored = {
            key: term
            for key, term in model.terms.items()
            if key + "sigma" in starts
            and term.anchor_gradient(own(key, term, model.complete(starts)))
        }
        for key in self._anchored:
            self.limits[self._places[key + "sigma"]] += [-_ANCHOR_ROOM, _ANCHOR_ROOM]
        self.start = self.point(starts)
        self._given: dict[str, Density] = {}
        if priors:
            from bayesmr.pymc.priors import as_function  # PyMC loads only when needed

            self._given = {name: as_function(name, prior) for name, prior in priors.items()}

    def indices(self, names: list[str]) -> Array:
        return np.r_[*(self._places[name] for name in names)]

    def _anchors(self, values: Params) -> list[tuple[str, Array]]:
        params = {**self._model.fixed, **values}
        return [(key, term.anchor(own(key, term, params))) for key, term in self._anchored.items()]

    def unsheared(self, values: Params) -> Array:
        parts = [p.range.to_free(np.ravel(values[p.name])) for p in self._free]
        return np.concatenate([np.empty(0), *parts])

    def point(self, values: Params) -> Array:
        point = self.unsheared(values)
        for key, anchor in self._anchors(values):
            point[self._places[key + "sigma"]] -= anchor
        return point

    def values(self, point: Array) -> dict[str, Array]:
        return {name: values[0, ...] for name, values in self.samples(point[None]).items()}

    def samples(self, points: Array) -> dict[str, Array]:
        """`values` for each row."""
        found = self.plain_samples(points)
        for key, anchor in self._anchors(found):
            found[key + "sigma"] *= np.exp(anchor)
        return found

    def coherent(self, means: Params, points: Array) -> dict[str, Array]:
        """Posterior means, with each anchored ``sigma`` set to agree with these posterior points.

        The posterior lies along a curved ridge, so the plain means together can be far from it.
        """
        found, each = dict(means), self._model.complete_each(self.samples(points))
        for key, term in self._anchored.items():
            params = own(key, term, self._model.complete(means))
            found[key + "sigma"] = term.matching_sigma(params, own(key, term, each))
        return found

    def plain_samples(self, points: Array) -> dict[str, Array]:
        """The inverse of `unsheared`, for each row."""
        return {
            p.name: np.array(p.range.from_free(points[:, self._places[p.name]])).reshape(
                -1, *p.start.shape
            )
            for p in self._free
        }

    def _through_ranges(self, values: Params, gradient: Params) -> Array:
        found = np.zeros(len(self.limits))
        for p in (p for p in self._free if p.name in gradient):
            found[self._places[p.name]] = np.ravel(gradient[p.name]) @ p.range.jacobian(
                values[p.name].ravel()
            )
        return found

    def shear(self, values: Params) -> Array:
        matrix = np.eye(len(self.limits))
        for key, term in self._anchored.items():
            slopes = term.anchor_gradient(own(key, term, {**self._model.fixed, **values}))
            matrix[self._places[key + "sigma"]] += self._through_ranges(values, keyed(key, slopes))
        return matrix

    def pullback(self, values: Params, gradient: Params) -> Array:
        return self._through_ranges(values, gradient) @ self.shear(values)

    def prior(self, values: Params) -> tuple[float, Array, Array]:
        """The log-density up to a constant, its gradient, and what it adds to the information."""
        free, shear = self.unsheared(values), self.shear(values)
        found = [self._prior(p, free[self._places[p.name]]) for p in self._free]
        heights, slopes, curvatures = zip(*found, strict=True)
        height, slope = float(sum(heights)), np.concatenate(slopes) @ shear
        information = shear.T * np.concatenate(curvatures) @ shear
        for key, term, params in self._restraints(values):
            excess = float(term.excess(params))
            rise = self.pullback(values, keyed(key, term.excess_gradient(params)))
            height, slope = height - excess**2 / 2, slope - excess * rise
            information += 2 * np.outer(rise, rise)  # it grows exponentially in the coordinates
        return height, slope, information

    def _restraints(self, values: Params) -> list[tuple[str, Term, Params]]:
        params, terms = {**self._model.fixed, **values}, self._model.terms.items()
        return [(key, term, own(key, term, params)) for key, term in terms if term.restrained]

    def log_prior(self, samples: Params) -> Array:
        """For stacked values, the log-density with every prior, up to another constant."""
        each = [self._density(p, samples[p.name]) for p in self._free]
        each += [-(term.excess(params) ** 2) / 2 for _, term, params in self._restraints(samples)]
        return sum(each, np.zeros(()))

    def _density(self, p: Parameter, values: Array) -> Array:
        """In the free coordinates, for each of some values."""
        values, given = values.reshape(-1, *p.start.shape), self._given.get(p.name)
        each = log_density(p.prior, values) if given is None else [given(v) for v in values]
        flat = values.reshape(len(values), -1)
        return np.reshape(each, (len(values), -1)).sum(axis=1) + p.range.log_volume(flat)

    def _prior(self, p: Parameter, free: Array) -> tuple[float, Array, Array]:
        if self._priors is None and not p.penalized:
            return 0.0, np.zeros(free.size), np.zeros(free.size)
        if p.name not in self._given and p.prior.distribution in ("Normal", "LogNormal"):
            sd, gap = p.prior.arguments["sigma"], free - p.prior.arguments["mu"]
            return -gap @ gap / sd**2 / 2, -gap / sd**2, np.full(free.size, 1 / sd**2)
        steps = _STEP * np.eye(free.size)
        (here,), up, down = (
            self._density(p, p.range.from_free(at))
            for at in (free[None], free + steps, free - steps)
        )
        with np.errstate(invalid="ignore"):
            slope, curvature = (
                (up - down) / (2 * _STEP),
                np.maximum(2 * here - up - down, 0) / _STEP**2,
            )
        # Where the data press a parameter against the end of its range, the likelihood's slope
        # balances the prior's and grows exponentially, a curvature that the information misses.
        pressed = slope.clip(-1, 1) ** 2 if isinstance(p.range, Interval) else 2 * slope.clip(0, 1)
        return here, slope, curvature + pressed * (p.range is not REAL)
