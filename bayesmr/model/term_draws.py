"""Joint draws of single terms of a model, each at its own inputs."""

from collections.abc import Sequence

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm


class TermDraws:
    """Each request is a term's key and some inputs. The model has no design.

    They become one set of targets, at each of which all the terms but one are multiplied by zero.
    """

    def __init__(self, model: AdditiveModel, requests: Sequence[tuple[str, Array]]) -> None:
        sizes = [len(inputs) for _, inputs in requests]
        inputs = {
            key: np.vstack([_inputs_for(model, key, *request) for request in requests])
            for key in model.terms
        }
        by = {key: np.repeat([1.0 * (key == k) for k, _ in requests], sizes) for key in model.terms}
        count, by = sum(sizes), by if len(by) > 1 else {}
        self._rows = Rows(inputs, np.empty((count, 0)), np.ones(count), by=by, dim=model.rows.dim)
        self._model = model.changed(solver=model.solver.toward(self._rows))
        self._ends = np.cumsum(sizes)[:-1]

    def draw(
        self, params: Params, values: Array, mean: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Given the values, (replicates, n). Each result is (replicates, its inputs)."""
        model = self._model.changed(solver=self._model.solver.for_draws(params))
        drawn = model.posterior(params, values, mean).simulate(self._rows.design, rng, 1)[0]
        return np.split(drawn, self._ends, axis=1)


def _inputs_for(model: AdditiveModel, key: str, asked: str, inputs: Array) -> Array:
    """Where a term does not count any inputs will do, but the same place keeps neighbours close."""
    if key == asked:
        return inputs
    term, other = model.terms[key], model.terms[asked]
    found = model.rows.inputs[key][np.zeros(len(inputs), int)]
    if isinstance(term, SpatialTerm) and isinstance(other, SpatialTerm) and term.dim == other.dim:
        inside = term.contains(inputs[:, : term.dim])
        width = min(found.shape[1], inputs.shape[1])
        found[inside, :width] = inputs[inside, :width]
    return found
