"""Errors with long tails: ``noise`` times Student's t with ``df`` degrees of freedom.

Its log-density is not concave, so a constant stands in for its curvature. Predictions use the
expected curvature. In the likelihood that would overstate the volume of every value that the field
can follow, and reward a field of pure noise. There the constant is that of the normal density with
the same peak, which makes that volume exact.
"""

from copy import copy

import numpy as np
from scipy import special

from bayesmr.common.ranges import POSITIVE, Above, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.family import NONE, Family, Slopes
from bayesmr.model.parameters import Parameter, Prior, Shapes, scale_parameter

_DEGREES = Above(2.5)  # so that a new value has a variance
_GRID = np.arange(-20, 5.1, 0.4)  # log precisions, in units of about their spread


class StudentT(Family):
    name, least, least_weight, follows_start = "student_t", -np.inf, 0.0, False
    additive = True

    propagates = False  # it is not log-concave, and its mean does not depend on η's tails
    _expected = False

    def for_prediction(self) -> "StudentT":
        family = copy(self)
        vars(family)["_expected"] = True
        return family

    @property
    def rules(self) -> dict[str, Rule]:
        return {"noise": Rule(POSITIVE), "df": Rule(_DEGREES)}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        prior = Prior("Pareto", {"alpha": 1.0, "m": 2.5}, has_mean=False)  # 1 / df is uniform
        df = Parameter("df", _DEGREES, np.array(5.0), (2.51, 200.0), prior)
        return [scale_parameter("noise", 0.5 * scale, 1.6), df]

    def scale(self, data: Data) -> float:
        """By the median, so that outliers do not set the priors."""
        residuals = data.residuals()
        return (
            float(1.5 * np.nanmedian(np.abs(residuals - np.nanmedian(residuals)))) or data.scale()
        )

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {}

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        return mean

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return eta

    def start(self, y: Array, size: Array) -> Array:
        return y

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        df = params["df"]
        return -(df + 1) / 2 * np.log1p(((y - eta) / params["noise"]) ** 2 / df)

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        df = params["df"]
        return np.full(
            y.shape, -special.betaln(df / 2, 0.5) - np.log(params["noise"] * np.sqrt(df))
        )

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        df, square, error = params["df"], params["noise"] ** 2, y - eta
        peak = 2 * np.pi / df * np.exp(-2 * special.betaln(df / 2, 0.5))
        weight = np.full(error.shape, ((df + 1) / (df + 3) if self._expected else peak) / square)
        return (df + 1) * error / (df * square + error**2), weight, np.zeros(error.shape)

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        df, noise, (slope, weight, _) = (
            params["df"],
            params["noise"],
            self.slopes(params, y, size, eta),
        )
        pull, share = slope * (y - eta), noise**2 / (df * noise**2 + (y - eta) ** 2)
        own = special.digamma((df + 1) / 2) - special.digamma(df / 2) + (pull - 1) / df
        by_df = own / 2 + self.kernel(params, y, size, eta) / (df + 1)
        return {
            "noise": ((pull - 1) / noise, -2 * df * share * slope / noise, -2 * weight / noise),
            "df": (by_df, slope * (1 / (df + 1) - share), weight * (own - pull / df)),
        }

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return special.stdtr(params["df"], (y - eta) / params["noise"])

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return eta + params["noise"] * rng.standard_t(params["df"], eta.shape)

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        return mean, variance, np.full(mean.shape, params["noise"] ** 2 / (1 - 2 / params["df"]))

    def _normals(self, params: Params, variance: Array) -> tuple[Array, Array]:
        """The t is a mixture of normals. Their spreads, with η's, and their log weights."""
        grid = _GRID * np.sqrt(2 / params["df"])
        logs = params["df"] / 2 * (grid - np.exp(grid))
        sd = np.sqrt(variance[..., None] + params["noise"] ** 2 * np.exp(-grid))
        return sd, logs - special.logsumexp(logs)

    def log_predictive(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> Array:
        sd, logs = self._normals(params, variance)
        terms = logs - ((y - mean)[..., None] / sd) ** 2 / 2 - np.log(sd * np.sqrt(2 * np.pi))
        # Far out the normals' sum falls short of the tail, which η's own spread can only raise.
        beyond = self.kernel(params, y, size, mean) + self.constant(params, y, size)
        found = special.logsumexp(terms, axis=-1)
        return np.where(np.abs(y - mean) > 5 * sd[..., 0], np.maximum(found, beyond), found)

    def cumulative(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> Array:
        sd, logs = self._normals(params, variance)
        return special.ndtr((y - mean)[..., None] / sd) @ np.exp(logs)
