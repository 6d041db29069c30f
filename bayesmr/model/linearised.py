"""A prediction as a linear function of the data, at one value of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from bayesmr.common.types import Array
from bayesmr.gaussian.interface import Conditioned
from bayesmr.model.design import for_replicate
from bayesmr.model.evaluation import Evaluation
from bayesmr.model.rows import Rows
from bayesmr.model.term import own, unseen_root

if TYPE_CHECKING:
    from bayesmr.model.additive import AdditiveModel
    from bayesmr.model.prediction import Scenario


class Posterior:
    """Of the linear predictor at some targets, at which the model's solver is aimed."""

    def __init__(self, model: "AdditiveModel", targets: Rows, scenario: "Scenario") -> None:
        """Replicates count as one network, in which every location has a value."""
        values = np.where(
            np.isnan(scenario.values).all(axis=0), np.nan, np.nan_to_num(scenario.values)
        )
        evaluation = scenario._replace(data=values).posterior(model)
        self._model, self._targets, self._params = model, targets, scenario.params
        group, self._root = evaluation.first_group()
        self._observed, self.present = cast(Conditioned, group.observed), group.present
        kriged, field = self._observed.krige(group.design)
        basis = for_replicate(targets.design @ model.design.to_user, 0)
        self._trend = (basis - kriged) @ self._root
        self._trend_weights = group.design.dual[: self.present.size] @ self._root
        self.variance = field + np.sum(self._trend**2, axis=1)
        self.left_out = Evaluation.leave_one_out(evaluation).variance[0]
        """Of each value's error, when it is predicted from the others."""

    def times(self, columns: Array) -> tuple[Array, Array]:
        """The targets' covariance times the columns, and the data's weights in those sums."""
        if self._model.solver.sums_targets:
            product, weights = self._observed.covary(columns)
        else:
            used = np.flatnonzero(columns.any(axis=1))
            old, new, some = self._model.rows, self._targets, self._targets.take(used)
            weights = self._solve(self._prior(old, some, columns[used]))
            unseen = unseen_root(self._model.terms, new, self._params)
            product = self._prior(new, some, columns[used]) - self._prior(new, old, weights)
            product += unseen @ (unseen.T @ columns)
        through_trend = self._trend.T @ columns
        return product + self._trend @ through_trend, weights + self._trend_weights @ through_trend

    def precision_times(self, columns: Array) -> Array:
        """The data's precision, with the coefficients integrated out, times the columns."""
        return self._solve(columns) - self._trend_weights @ (self._trend_weights.T @ columns)

    def _solve(self, columns: Array) -> Array:
        return self._observed.solve(columns * self.present[:, None]).dual[: len(columns)]

    def _prior(self, first: Rows, second: Rows, columns: Array) -> Array:
        """The prior covariance between two sets of rows, times the columns."""
        columns = columns if second.support is None else second.support.T @ columns
        each = [
            first.factor(key)
            * term.apply(
                first.inputs[key], second.inputs[key], columns * second.factor(key),
                own(key, term, self._params),
            )
            for key, term in self._model.terms.items()
        ]  # fmt: skip
        return np.sum(each, axis=0) if first.support is None else first.support @ np.sum(each, 0)


@dataclass(frozen=True)
class Linearised:
    """Near the prediction, the expected values change by ``slope`` times the linear predictor.

    A new value tells of that as if it had a normal error of the variance ``noise``. The arrays are
    for the targets ``inside`` the domain, and ``spread`` leads from its rows to the table's.
    """

    posterior: Posterior
    inside: Array
    mean: Array  # of the expected values, with a first axis of replicates
    slope: Array
    noise: Array
    spread: Callable[[Array], Array] = np.asarray
