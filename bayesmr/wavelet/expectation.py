"""The E step: the expected moments of the coefficients and of the noise, given the data."""

from typing import NamedTuple

import numpy as np

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.types import Array
from bayesmr.gaussian.dense import Score, inverse_root, score
from bayesmr.wavelet.network import Network
from bayesmr.wavelet.roots import SINGULAR, Root, Rooting

_COLUMNS_AT_ONCE = 256
_PRECONDITIONER_RANK = 600
_TOLERANCE, _MOST_STEPS = 1e-4, 2000


class State(NamedTuple):
    root: Root
    noise: float


class Expected(NamedTuple):
    coupled: Array
    fine: Array
    noise_variance: float


def dense_score(network: Network, y: Array, weights: Array, state: State) -> Score:
    loadings = network.loadings(state.root)
    field = loadings @ loadings.T + network.fine_covariance(state.root)
    try:
        return score(field + np.diag(state.noise**2 / weights), y)
    except NotPositiveDefiniteError:
        raise NotPositiveDefiniteError(SINGULAR) from None


def exact(network: Network, y: Array, weights: Array, state: State, rooting: Rooting) -> Expected:
    """D* = D + DΦᵀMΦD, where M, the mean of PyyᵀP − P, is twice the mean score in C."""
    (coupled, fine), noise = state
    middle = 2 * dense_score(network, y, weights, state).gradient / len(y)
    gain = coupled @ network.loadings(state.root).T
    variance = fine**2
    variance[network.touched] += variance[network.touched] ** 2 * network.fine_quadratics(middle)
    excess = len(y) * np.sum(middle.diagonal() / weights) / np.sum(~np.isnan(y))
    moments = rooting.store(coupled @ coupled.T) + rooting.outer(gain @ middle, gain)
    return Expected(moments, variance, noise**2 + noise**4 * excess)


def monte_carlo(
    network: Network,
    y: Array,
    weights: Array,
    state: State,
    rooting: Rooting,
    ensemble: int,
    rng: np.random.Generator,
) -> Expected:
    """Moments over conditional draws a* + DΦᵀC⁻¹(y − Φa* − ε*), ``ensemble`` for each replicate."""
    solver = ConjugateGradients(network, weights, state)
    rows = np.repeat(np.arange(len(y)), ensemble)
    moments, squares, errors = np.zeros(()), np.zeros(()), 0.0
    for batch in np.array_split(rows, -(-rows.size // _COLUMNS_AT_ONCE)):
        present, data = ~np.isnan(y[batch].T), np.nan_to_num(y[batch].T)
        coupled, fine = network.draw_coefficients(state.root, rng, batch.size)
        noise = state.noise / np.sqrt(weights)[:, None] * rng.normal(size=data.shape)
        solved = solver.solve(data - network.evaluate(coupled, fine) - noise, present)
        coupled_step, fine_step = network.to_coefficients(state.root, solved)
        coupled, fine = coupled + coupled_step, fine + fine_step
        moments = moments + rooting.outer(coupled, coupled)
        squares = squares + np.sum(fine**2, axis=1)
        errors += weights @ np.sum(present * (data - network.evaluate(coupled, fine)) ** 2, axis=1)
    variance = state.root.fine**2  # a coefficient that no station sees keeps its prior, exactly
    variance[network.touched] = squares / rows.size
    return Expected(moments / rows.size, variance, errors / ensemble / np.sum(~np.isnan(y)))


class ConjugateGradients:
    """Solves with C, each column on its own stations.

    The preconditioner keeps the leading columns of Φ₀H₀₀, and the diagonal of everything else.
    """

    def __init__(self, network: Network, weights: Array, state: State) -> None:
        self._network, self._root = network, state.root
        if not state.noise:
            raise ValueError("The Monte Carlo E step needs a positive noise.")
        self._noise = (state.noise**2 / weights)[:, None]
        loadings = network.coupled @ state.root.coupled
        order = np.argsort(-loadings.power(2).sum(axis=0))
        leading = loadings[:, order[:_PRECONDITIONER_RANK]].toarray()
        rest = loadings[:, order[_PRECONDITIONER_RANK:]].power(2).sum(axis=1)
        self._diagonal = (rest + network.fine_variance(state.root))[:, None] + self._noise
        scaled = leading / self._diagonal
        self._low_rank = scaled @ inverse_root(np.eye(leading.shape[1]) + leading.T @ scaled)[0]

    def solve(self, columns: Array, present: Array) -> Array:
        residual, solution = columns * present, np.zeros(columns.shape)
        direction = self._precondition(residual) * present
        size = first = np.sum(residual * direction, axis=0)
        for _ in range(_MOST_STEPS):
            if np.all(size <= _TOLERANCE**2 * first):
                return solution
            product = self._multiply(direction) * present
            length = _ratio(size, np.sum(direction * product, axis=0))
            solution += length * direction
            residual -= length * product
            step = self._precondition(residual) * present
            size, before = np.sum(residual * step, axis=0), size
            direction = step + _ratio(size, before) * direction
        raise ValueError(
            f"Conjugate gradients did not converge in {_MOST_STEPS} steps: the noise is too small "
            "for the Monte Carlo E step. Fix a larger noise, or use e_step='exact'."
        )

    def _multiply(self, columns: Array) -> Array:
        field = self._network.evaluate(*self._network.to_coefficients(self._root, columns))
        return field + self._noise * columns

    def _precondition(self, columns: Array) -> Array:
        return columns / self._diagonal - self._low_rank @ (self._low_rank.T @ columns)


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero for a column that is solved exactly."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
