"""An observation family that is not normal, given the linear predictor η.

Throughout, ``size`` is each row's number of trials, which is 1 for every family but the binomial.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from bayesmr.common.ranges import POSITIVE, Rule
from bayesmr.common.transforms import Transform
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.mixture import NormalMixture
from bayesmr.model.data import Data
from bayesmr.model.parameters import Parameter, Shapes, lognormal_parameter
from bayesmr.model.response import FamilyMixture, Response
from bayesmr.model.rows import Rows
from bayesmr.model.term import Observation

_NODES, _WEIGHTS = hermite_e.hermegauss(32)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_EDGES = np.linspace(-6, 6, 13)
# Under a log link, a mean leaves out the η that are beyond so many standard deviations, and give
# so many times the median. No normal approximation can be believed there, and draws seldom reach
# them, yet for a very wide η they would make all of its mean.
_TAIL_SCORE, _TAIL_FACTOR = 4.0, 1000.0
_MOST_LOG = 150.0  # of a mean, so that its square does not overflow
_START_VARIATION = 0.3, 5.0  # the least and the most squared coefficient of variation
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)

NONE: Params = MappingProxyType({})  # few families need their parameters for their link
Slopes = tuple[Array, Array, Array]


def normal_nodes(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Gauss and Hermite's, along a new last axis, and their weights."""
    return mean[..., None] + np.sqrt(variance)[..., None] * _NODES, _WEIGHTS


def tail_score(sd: Array) -> Array:
    """In standard deviations, where a normal η ends for the purpose of a mean under a log link."""
    return np.maximum(_TAIL_SCORE, np.log(_TAIL_FACTOR) / np.maximum(sd, 1e-3))


class Family(Observation):
    """A new one defines the abstract methods, and is listed in ``families/registry.py``."""

    name: str
    discrete = False
    dispersed = False  # whether its spread about a mean exp(η) has a parameter
    least, most = 0.0, np.inf  # of the possible values
    least_weight = 1e-8  # added to W, so that a row that tells nothing has a finite noise
    follows_start = True  # False if the mode may depend on where its search begins
    propagates = True  # whether expectation propagation refines the posterior for predictions

    classes: Mapping[float, str] = MappingProxyType({})  # the label of each value, if they are few
    matches_moments = False  # whether it gives the likelihood too, from `tilted`
    link_has_parameters = False  # if so, `link` and `mean` take one set of them at a time

    def __init__(self, data: Data) -> None:
        """The data set the priors' scale."""

    @property
    def rules(self) -> Mapping[str, Rule]:
        return {}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return []

    @property
    def identity(self) -> tuple[Any, ...]:
        return (self.name,)

    def other_starts(self) -> list[Params]:
        """Values that are worth a look before an optimiser sets out from the usual ones."""
        return []

    def for_prediction(self) -> "Family":
        return self

    def split(self, params: Params, size: Array) -> list[tuple["Family", Params, Any, Array]]:
        """The single families in it, each with its parameters, its rows and their sizes."""
        return [(self, params, slice(None), size)]

    def scale(self, data: Data) -> float:
        """On the scale of a logarithm or a logit, 1 is a large but usual effect."""
        return 1.0

    def variance(self, params: Params, rows: Rows) -> Array:
        return np.zeros(len(rows))

    def pullback(self, params: Params, rows: Rows, variance: Array) -> dict[str, Array]:
        return {}

    def transform(self, params: Params, rows: Rows | None = None) -> Transform:
        return Response(self, [params], np.ones(()) if rows is None else rows.weights)

    @abstractmethod
    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        """For each way that a value can be impossible, in words, the values that are."""

    def pulls(self, y: Array, size: Array) -> Array:
        """−1 or 1 where the likelihood rises for ever as η falls or grows, and otherwise 0."""
        return np.zeros(y.shape)

    @abstractmethod
    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array: ...

    @abstractmethod
    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array: ...

    @abstractmethod
    def start(self, y: Array, size: Array) -> Array:
        """A finite η that suits each value."""

    @abstractmethod
    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        """The part of log p(y | η) that depends on η."""

    @abstractmethod
    def constant(self, params: Params, y: Array, size: Array) -> Array:
        """The rest of it."""

    @abstractmethod
    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        """The log-density's derivative in η, its curvature W, and W's derivative in η."""

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        """In each parameter, the derivatives of the log-density, of its slope in η, and of W.

        For a vector, they have a last axis that runs over it.
        """
        return {}

    def added_curvature(self, params: Params, y: Array, size: Array, eta: Array) -> Array | None:
        """If W is raised to keep it positive, by how much it exceeds the true curvature."""
        return None

    def tilted(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        """With ``matches_moments``: the mean and the variance of a normal η, once y is seen."""
        raise NotImplementedError

    def predictive_slopes(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> dict[str, Array]:
        """With ``matches_moments``: the derivative of `log_predictive` in each parameter."""
        raise NotImplementedError

    def probabilities(self, params: Params, mean: Array, variance: Array) -> Array:
        """Of its ``classes``, along a new last axis, for a normal η."""
        raise NotImplementedError

    def observations(self, response: Response, means: Array, sd: Array) -> NormalMixture:
        """New values, for a mixture of normal η."""
        return FamilyMixture(means, sd, response)

    @abstractmethod
    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        """P(Y ≤ y | η), for y no less than ``least``."""

    @abstractmethod
    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        """As `Transform.moments`, for a normal η."""

    def log_predictive(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> Array:
        """log p(y) for a normal η, by quadrature about the integrand's own peak."""
        peak, variance = mean, np.maximum(variance, 1e-12)
        for _ in range(100):
            slope, weight, _ = self.slopes(params, y, size, peak)
            step = (slope - (peak - mean) / variance) / (weight + 1 / variance)
            peak = peak + step.clip(-2, 2)
            if not np.nanmax(np.abs(step), initial=0) > 1e-6:
                break
        narrow = 1 / (weight + 1 / variance)
        nodes, weights = normal_nodes(peak, narrow)
        terms = self.kernel(params, y[..., None], size[..., None], nodes)
        terms += (_NODES**2 - (nodes - mean[..., None]) ** 2 / variance[..., None]) / 2
        total = special.logsumexp(terms, axis=-1, b=weights) + np.log(narrow / variance) / 2
        return total + self.constant(params, y, size)

    def cumulative(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> Array:
        """P(Y ≤ y) for a normal η. The panels follow both that normal and the step in `below`."""
        sd, possible = np.sqrt(np.maximum(variance, 1e-12))[..., None], y >= self.least
        y = np.where(possible, y, self.least)
        centre = self.start(y, size)
        width = np.clip(self.slopes(params, y, size, centre)[1], 1e-2, None) ** -0.5
        step = (centre[..., None] + width[..., None] * _EDGES - mean[..., None]) / sd
        edges = np.sort(np.concatenate(np.broadcast_arrays(_EDGES, step.clip(-6, 6)), axis=-1))
        total, mass = np.zeros(mean.shape), np.zeros(mean.shape)
        for share in _GAUSS:
            scores = edges[..., :-1] + share * np.diff(edges)
            weights = np.diff(edges) * np.exp(-(scores**2) / 2)
            below = self.below(params, y[..., None], size[..., None], mean[..., None] + sd * scores)
            total, mass = total + np.sum(weights * below, axis=-1), mass + weights.sum(axis=-1)
        return total / mass * possible


class LogLink(Family):
    """The mean is exp(η), and the variance is a sum of multiples of its powers."""

    dispersed = True

    def __init__(self, data: Data) -> None:
        rates = (data.y * np.exp(data.rows.offset.min() - data.rows.offset))[data.present]
        variation = rates.var() / rates.mean() ** 2 if rates.any() else 0.0
        self._variation = np.clip(variation, *_START_VARIATION)

    @property
    def rules(self) -> Mapping[str, Rule]:
        return {"dispersion": Rule(POSITIVE)} if self.dispersed else {}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        """The prior suits a variance that has the term dispersion · μ²."""
        found = lognormal_parameter("dispersion", 0.3, 2.0)
        return [replace(found, limits=(1e-6, 1e3), penalized=False)] if self.dispersed else []

    def other_starts(self) -> list[Params]:
        """With all the values' variation as dispersion.

        From too little, a search can end where a field follows every value, with no dispersion.
        """
        return [{"dispersion": self._variation}] if self.dispersed else []

    @abstractmethod
    def variance_terms(self, params: Params) -> list[tuple[Any, Any]]:
        """Each multiple, and its power."""

    def pulls(self, y: Array, size: Array) -> Array:
        return -1.0 * (y == 0)

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(mean, 0))

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return np.exp(np.minimum(eta, _MOST_LOG))

    def start(self, y: Array, size: Array) -> Array:
        return np.log(y + 0.5)

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        sd = np.sqrt(variance)
        tail = tail_score(sd)

        def inflation(power: Any) -> Array:
            """The log of the mean of exp(power · η), less power · ``mean``."""
            kept = special.log_ndtr(tail - power * sd) - special.log_ndtr(tail)
            return power**2 * variance / 2 + kept

        def moment(power: Any) -> Array:
            return np.exp(np.minimum(power * mean + inflation(power), power * _MOST_LOG))

        expected, terms = moment(1), self.variance_terms(params)
        relative = np.expm1(np.clip(inflation(2) - 2 * inflation(1), 0, _MOST_LOG))
        noise = sum(factor * moment(power) for factor, power in terms)
        return expected, expected**2 * relative, np.asarray(noise)


def count_faults(y: Array) -> dict[str, Array]:
    return {"is negative": y < 0, "is not a whole number": y % 1 > 0}
