"""The debiased Whittle likelihood, −Σ (log E[I] + I / E[I]), and Fisher scoring on it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesmr.common.errors import ParameterError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.spectral.blocks import Expectation, Tiling
from bayesmr.spectral.process import Process

_STEP = 1e-4  # in the log of a parameter
_MOST_ITERATIONS, _TOLERANCE = 100, 1e-4


class Whittle:
    """A sum of weighted, independent components plus white noise.

    Each parameter is a vector with one value for each component; ``noise`` has one in all.
    """

    def __init__(
        self,
        blocks: Tiling,
        model: Callable[..., Process],
        spacing: Array,
        weights: Sequence[Array | float] = (1.0,),
    ) -> None:
        self.blocks, self._model, self._spacing = blocks, model, spacing
        self._parts = [Expectation(blocks, weight) for weight in weights]
        self._used = blocks.counts > 0
        self.counts, self.ordinates = blocks.counts[self._used], blocks.ordinates[self._used]

    @lazy
    def _white(self) -> Array:
        spike = np.zeros(self.blocks.shape)
        spike.flat[0] = 1.0
        return Expectation(self.blocks)(spike)[self._used]

    def component(self, params: Params, i: int = 0, **changed: float) -> Process:
        own = {name: values[i] for name, values in params.items() if name != "noise"}
        return self._model(**own | changed)

    def _table(self, params: Params, i: int, **changed: float) -> Array:
        return self.component(params, i, **changed).lag_table(self.blocks.shape, self._spacing)

    def terms(self, params: Params) -> list[Array]:
        """Each component's part of the expected ordinates, and last the noise's."""
        parts = [part(self._table(params, i))[self._used] for i, part in enumerate(self._parts)]
        noise = params["noise"][0]
        return [*parts, noise**2 * self._white if noise else np.zeros(1)]

    def value(self, expected: Array) -> float:
        """-inf where rounding has swamped the smallest expectations."""
        if not np.all(expected > 0):
            return -np.inf
        return -float(self.counts @ (np.log(expected) + self.ordinates / expected))

    def slopes(self, params: Params, terms: list[Array], names: Sequence[str]) -> Array:
        """The derivatives of log E[I] in the log of each value of these parameters, as rows."""
        rows, expected = [], sum(terms)
        for name in names:
            for i, value in enumerate(params[name]):
                if name in ("sigma", "noise"):
                    rows.append(2 * terms[i if name == "sigma" else -1] / expected)
                else:
                    up, down = (
                        self._table(params, i, **{name: value * np.exp(s)}) for s in (_STEP, -_STEP)
                    )
                    rows.append(self._parts[i]((up - down) / (2 * _STEP))[self._used] / expected)
        return np.reshape(rows, (-1, self.counts.size))

    def score(self, slopes: Array, expected: Array) -> Array:
        return slopes @ (self.counts * (self.ordinates / expected - 1))

    def on_grid(self, values: Array) -> Array:
        """From the ordinates in use to all of them."""
        full = np.zeros(self._used.shape)
        full[self._used] = values
        return full


class Top(NamedTuple):
    """``information`` is in the logs of the free values, which are ``pressed`` if at a limit."""

    params: dict[str, Array]
    value: float
    expected: Array
    slopes: Array
    information: Array
    pressed: Array
    converged: bool


def climb(
    whittle: Whittle, start: Params, limits: Mapping[str, tuple[float, float]], ridge: float = 0.0
) -> Top:
    """Maximise over those in ``limits``. ``ridge`` is a prior precision about the start."""
    names, sizes = list(limits), [start[name].size for name in limits]
    low, high = np.log(np.repeat(np.reshape(list(limits.values()), (-1, 2)), sizes, axis=0)).T
    origin = np.clip(np.log(np.concatenate([np.empty(0), *(start[n] for n in names)])), low, high)

    def evaluate(point: Array) -> tuple[dict[str, Array], list[Array], float]:
        parts = np.split(np.exp(point), np.cumsum(sizes)[:-1])
        params = {**start, **dict(zip(names, parts, strict=False))}
        terms = whittle.terms(params)
        return (
            params,
            terms,
            whittle.value(np.asarray(sum(terms))) - ridge * np.sum((point - origin) ** 2) / 2,
        )

    point = origin
    params, terms, value = evaluate(point)
    if not np.isfinite(value):
        raise ParameterError(
            "The model is too smooth for this grid: its spectrum vanishes to working precision at "
            "high frequencies. Add a nugget."
        )
    for _ in range(_MOST_ITERATIONS):
        expected, slopes = np.asarray(sum(terms)), whittle.slopes(params, terms, names)
        information = (slopes * whittle.counts) @ slopes.T + ridge * np.eye(point.size)
        score = whittle.score(slopes, expected) - ridge * (point - origin)
        pressed = np.where(score > 0, point >= high, point <= low)
        step = _step(information, score, ~pressed, 1e-6)
        top = Top(params, value, expected, slopes, information, pressed, score @ step < 0.02)
        if score @ step < _TOLERANCE:
            break
        for damping in np.append(1e-6, np.geomspace(0.1, 1e7, 9)):
            step = _step(information, score, ~pressed, damping)
            trial = np.clip(point + step / max(np.abs(step).max(), 1.0), low, high)
            if (found := evaluate(trial))[2] > value:
                break
        else:
            break
        if found[2] - value < _TOLERANCE:  # a ridge that only rises towards a limit
            return top._replace(converged=True)
        point, (params, terms, value) = trial, found
    return top


def _step(information: Array, score: Array, free: Array, damping: float) -> Array:
    step, matrix = np.zeros(score.size), information[np.ix_(free, free)]
    step[free] = np.linalg.solve(matrix + damping * np.eye(free.sum()), score[free])
    return step
