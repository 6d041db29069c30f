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

    They are smooth in the parameters, so a quadratic, or failing that a cubic, is fitted through
    some typical draws and some that span the others. It is used only if it predicts each of those
    from the rest. The typical ones tell its usual error, and the extreme ones its worst.
    """
    centred = points - points.mean(axis=0)
    x = np.linalg.svd(centred, full_matrices=False)[0] * np.sqrt(len(points))
    distinct = np.random.default_rng(0).permutation(np.unique(points, True, axis=0)[1])
    most, known = distinct.size / 3 / _PER_COEFFICIENT, dict[int, Array]()

    def at(index: Array) -> Array:
        if new := [i for i in index.tolist() if i not in known]:
            known.update(zip(new, exact(np.array(new)).swapaxes(0, 1), strict=True))
        return np.stack([known[i] for i in index.tolist()], axis=1)

    for degree in (k for k in (2, 3) if comb(x.shape[1] + k, k) <= most):
        factors = combinations_with_replacement([np.ones(len(x)), *x.T], degree)
        powers = np.column_stack([np.prod(each, axis=0) for each in factors])
        typical = distinct[: (count := _PER_COEFFICIENT * powers.shape[1]) // 3]
        chosen = _spanning(powers, count, list(dict.fromkeys([*known, *typical.tolist()])))
        if (found := _through(powers, chosen, np.isin(chosen, typical), at(chosen))) is not None:
            return found
    return at(np.arange(len(points)))


def _through(powers: Array, chosen: Array, typical: Array, known: Array) -> Array | None:
    """None if the regression on the powers is not accurate enough."""
    known[1] = np.log(known[1])  # the variance
    inverse, heights = np.linalg.pinv(powers[chosen]), np.nan_to_num(known[-1])
    hat = powers[chosen] @ inverse
    errors = ((heights - hat @ heights).T / (1 - hat.diagonal()).clip(1e-9)) ** 2
    found = powers @ (inverse @ known)
    found[:, chosen] = known
    found[1], spread = np.exp(found[1]), np.nan_to_num(found[-1]).var(axis=0)
    usual = errors[:, typical].mean() / spread.mean()
    worst = np.max(errors.mean(axis=1) / (spread + spread.mean()))
    return found if usual < _USUAL_ERROR**2 and worst < _WORST_ERROR**2 else None


def _spanning(powers: Array, count: int, first: list[int]) -> Array:
    """After ``first``, each row is where a regression on those before is least certain."""
    chosen, inverse, unused = [], 1e6 * np.eye(powers.shape[1]), np.ones(len(powers), bool)
    for i in range(count):
        doubt = np.sum(powers @ inverse * powers, axis=1) * unused
        chosen.append(best := first[i] if i < len(first) else int(doubt.argmax()))
        unused &= np.abs(powers - powers[best]).max(axis=1) > 1e-9  # a chain may repeat a draw
        gain = inverse @ powers[best]
        inverse -= np.outer(gain, gain) / (1 + doubt[best])
    return np.sort(chosen)
