"""A small dense model at many values of its parameters at once.

With a hundred rows the arithmetic of an `Evaluation` is a tenth of its time, and Python's calls are
the rest. Here every array has a first axis that runs over the values, so they share those calls.
"""

from functools import reduce
from typing import Any

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.linalg.dense import whiten_each
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.checks import Checks, LeaveOneOut
from bayesmr.model.parameters import unstacked
from bayesmr.model.term import own
from bayesmr.solvers.dense_sum import DenseSum

_BYTES, _MOST, _LEAST = 2**23, 128, 4


def stack_size(model: AdditiveModel) -> int:
    """How many values of its parameters a `Stack` should take, or 0 if it cannot take any."""
    n = len(model.rows)
    if not (model.stacks and model.family is None and model.y.ndim == 1):
        return 0
    small = model.rows.support is None and all(term.stacks(n) for term in model.terms.values())
    if not (isinstance(model.solver, DenseSum) or (small and model.terms)):
        return 0
    size = min(_BYTES // (8 * n**2), _MOST)
    return size if size >= _LEAST else 0


def _covariances(model: AdditiveModel, samples: Params) -> Array:
    """`Term.covariances` for the sum of the terms."""
    rows, parts = model.rows, []
    for key, term in model.terms.items():
        parts.append(term.covariances(rows.inputs[key], own(key, term, samples)))
        if key in rows.by:
            parts[-1] *= np.outer(rows.by[key], rows.by[key])
    total, count = reduce(np.add, parts), len(next(iter(samples.values())))
    return total if len(total) == count else total.repeat(count, axis=0)


class Stack:
    """What the same names of an `Evaluation` hold. Where that raises, ``terms`` is −∞."""

    def __init__(
        self, model: AdditiveModel, samples: Params, left_out: bool = False, mean: Any = 0.0
    ) -> None:
        """``mean`` is added to the model's own, and may be stacked too."""
        self._model, self._each = model, unstacked(params := model.complete_each(samples))
        self._present, design = ~np.isnan(model.y), model.design
        with np.errstate(all="ignore"):
            height, columns = self._whitened(params, left_out, model.known_mean + mean)
        failed, width = ~np.isfinite(height), design.width
        columns[failed, :, : width + 1] = np.eye(columns.shape[1], width + 1)
        # Least squares, with the prior of β as further rows. The last pivot is the residuals' norm.
        prior = np.column_stack([design.to_user / design.prior_sd[:, None], np.zeros(width)])
        both = np.hstack([columns[..., : width + 1], np.repeat([prior], len(height), axis=0)])
        triangle = np.array(np.linalg.qr(both, mode="r"))
        triangle *= np.where(triangle.diagonal(0, 1, 2) < 0, -1, 1)[..., None]
        root = np.linalg.inv(triangle[:, :-1, :-1])
        mean = root @ triangle[:, :-1, -1:]
        volume = np.log(root.diagonal(0, 1, 2)).sum(axis=1) + design.log_constant(design.prior_sd)
        self.terms = np.where(failed, -np.inf, height - triangle[:, -1, -1] ** 2 / 2 + volume)
        self.beta = design.prior_mean + mean[..., 0] @ design.to_user.T
        self.beta_root = design.to_user @ root
        self._parts = np.split(columns, [width, width + 1], axis=2), mean, root

    def _whitened(self, params: Params, left_out: bool, mean: Array) -> tuple[Array, Array]:
        """The log-density's constant, and L⁻¹ times the design, the values and any identity."""
        model, present, count = self._model, self._present, len(self._each)
        transforms = [model.observation.transform(one) for one in self._each]
        transform, y, width = transforms[0].stacked(transforms, 2), model.y, model.design.width
        matrices = _covariances(model, params)
        noise = [model.observation.variance(one, model.rows) for one in self._each]
        matrices.reshape(count, -1)[:, :: y.size + 1] += noise
        if (n := int(present.sum())) < y.size:
            matrices = np.ascontiguousarray(matrices[:, present][..., present])
        columns = np.empty((count, n, width + 1 + n * left_out))
        columns[..., :width] = model.design.basis[present]
        columns[..., width] = (transform.forward(y) - mean)[..., present]
        columns[..., width + 1 :] = np.eye(n, n * left_out)
        logdet = whiten_each(matrices, columns)
        height = transform.log_slope(y[present]).sum(axis=-1) - (n * np.log(2 * np.pi) + logdet) / 2
        finite = np.isfinite(np.sum(columns[..., : width + 1] ** 2, axis=(1, 2)))
        return np.where(finite, height, np.nan), columns

    def checks(self) -> Checks:
        """It needs ``left_out``."""
        model, ((design, values, inverse), mean, root) = self._model, self._parts
        diagonal, back = np.einsum("bij,bij->bj", inverse, inverse), inverse.swapaxes(1, 2)
        errors = np.full((2, len(inverse), model.y.size), np.nan)
        errors[..., self._present] = LeaveOneOut.of(
            (back @ (values - design @ mean))[..., 0], diagonal, back @ (design @ root)
        )
        each = zip(self._each, *errors, strict=True)
        return Checks(*np.stack([model.checks(LeaveOneOut(*e), p, model.y) for p, *e in each], 1))
