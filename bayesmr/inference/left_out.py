"""Leave-one-out at many posterior draws, from as few factorisations as its error allows."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from bayesmr.common.types import Array

# Twice the draws that a polynomial needs, so that each can be predicted from the others.
_PER_COEFFICIENT = 2
# The error in a log-density, as a share of its spread over the posterior: overall, and at worst.
_USUAL_ERROR, _WORST_ERROR = 0.1, 0.5


def interpolated(points: Array, exact: Callable[[Array], Array]) -> Array:
    """The parts of `Checks`, (4, draws, values), given a function that finds them at some draws.

    They are smooth in the parameters, so a cubic, or with many parameters a quadratic, is fitted
    through draws that span the others. It is used only if it predicts each of those from the rest.
    """
    centred = points - points.mean(axis=0)
    x = np.linalg.svd(centred, full_matrices=False)[0] * np.sqrt(len(points))
    most = len(np.unique(points, axis=0)) / 3 / _PER_COEFFICIENT
    if not (degrees := [k for k in (2, 3) if comb(x.shape[1] + k, k) <= most]):
        return exact(np.arange(len(points)))
    factors = combinations_with_replacement([np.ones(len(x)), *x.T], degrees[-1])
    powers = np.column_stack([np.prod(each, axis=0) for each in factors])
    known = exact(chosen := _spanning(powers, _PER_COEFFICIENT * powers.shape[1]))
    known[1] = np.log(known[1])  # the variance
    inverse, heights = np.linalg.pinv(powers[chosen]), np.nan_to_num(known[-1])
    hat = powers[chosen] @ inverse
    errors = np.mean(((heights - hat @ heights).T / (1 - hat.diagonal()).clip(1e-9)) ** 2, axis=1)
    found = powers @ (inverse @ known)
    found[:, chosen] = known
    found[1], spread = np.exp(found[1]), np.nan_to_num(found[-1]).var(axis=0)
    usual, worst = errors.mean() / spread.mean(), np.max(errors / (spread + spread.mean()))
    if not (usual < _USUAL_ERROR**2 and worst < _WORST_ERROR**2):
        rest = np.setdiff1d(np.arange(len(points)), chosen)
        found[:, rest] = exact(rest)
    return found


def _spanning(powers: Array, count: int) -> Array:
    """Each next row is the one at which a regression on those before is least certain."""
    chosen, inverse, unused = [], 1e6 * np.eye(powers.shape[1]), np.ones(len(powers), bool)
    for _ in range(count):
        doubt = np.sum(powers @ inverse * powers, axis=1) * unused
        chosen.append(best := int(doubt.argmax()))
        unused &= np.abs(powers - powers[best]).max(axis=1) > 1e-9  # a chain may repeat a draw
        gain = inverse @ powers[best]
        inverse -= np.outer(gain, gain) / (1 + doubt[best])
    return np.sort(chosen)
