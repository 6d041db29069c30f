"""The regularised EM estimator of the root."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayesmr.common.parallel import progress
from bayesmr.common.types import Array
from bayesmr.stationary.estimation import fit_stationary
from bayesmr.wavelet import expectation
from bayesmr.wavelet.expectation import State
from bayesmr.wavelet.network import Network
from bayesmr.wavelet.options import Options
from bayesmr.wavelet.roots import Root, choose_rooting
from bayesmr.wavelet.smoothing import smooth_fine_levels

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

_MOST_EXACT = 4000  # stations
_MOST_ITERATIONS, _PATIENCE = 30, 2
_FOLDS = 4
_WITHOUT_VALIDATION = 1  # iteration, where there are too few replicates to hold any out


class Result(NamedTuple):
    root: Root
    undecimated: Root
    noise: float
    details: dict[str, Any]


def interleaved(count: int, parts: int) -> Array:
    """Each replicate's part. Runs of them stay together, as neighbours in time are correlated."""
    return np.arange(count) // max(count // (6 * parts), 1) % parts


def until_the_best(scores: Iterable[float]) -> Array:
    """Each iteration's score, until they have stopped rising."""
    found: list[float] = []
    for value in islice(scores, _MOST_ITERATIONS + 1):
        found.append(value)
        if len(found) - 1 - np.argmax(found) >= _PATIENCE:
            break
    return np.array(found)


class Estimator:
    """``noise`` is held fixed if it is given."""

    def __init__(
        self,
        wavelet: "Wavelet",
        points: Array,
        weights: Array,
        options: Options,
        noise: float | None,
    ) -> None:
        self._wavelet, self._points, self._weights = wavelet, points, weights
        self._options, self._noise = options, noise
        self._network = Network(wavelet.basis_at(points), wavelet.n_coupled)
        self._rooting = choose_rooting(wavelet.transform, wavelet.coupled_levels, options.taper)
        modest = len(points) <= _MOST_EXACT
        self._exact = options.e_step == "exact" or (options.e_step == "auto" and modest)

    def run(self, y: Array, rng: np.random.Generator, progressbar: bool) -> Result:
        """From residuals (replicates, n), none of them empty."""
        details: dict[str, Any] = {"e_step": "exact" if self._exact else "monte_carlo"}
        with progress("EM", None, progressbar) as advance:
            iterations = self._options.iterations
            if isinstance(iterations, str):
                iterations = _WITHOUT_VALIDATION
                if len(y) >= 2 * _FOLDS:
                    details["held_out_scores"] = self._validate(y, rng, advance)
                    iterations = int(np.argmax(details["held_out_scores"]))
            for result in islice(self.iterate(y, rng), iterations + 1):  # noqa: B007
                advance()
        return result._replace(details={**result.details, **details, "iterations": iterations})

    def _validate(self, y: Array, rng: np.random.Generator, advance: Any) -> Array:
        """The log-density per held-out value after each iteration, until it stops rising.

        One fold is too noisy a guide for a short record, but all that a Monte Carlo step affords.
        """
        parts = interleaved(len(y), _FOLDS)
        folds = [parts == fold for fold in range(_FOLDS if self._exact else 1)]
        stations = np.arange(len(self._points))
        if stations.size > _MOST_EXACT:
            stations = np.sort(rng.choice(stations, _MOST_EXACT // 2, replace=False))
        network = Network(self._network.basis[stations], self._wavelet.n_coupled)
        tests, weights = [y[held][:, stations] for held in folds], self._weights[stations]
        count = max(sum(np.sum(~np.isnan(test)) for test in tests), 1)
        runs = zip(*(self.iterate(y[~held], rng) for held in folds), strict=True)

        def total(results: tuple[Result, ...]) -> float:
            advance()
            found = (
                expectation.dense_score(network, test, weights, State(result.root, result.noise))
                for test, result in zip(tests, results, strict=True)
            )
            return sum(score.log_density for score in found) / count

        return until_the_best(map(total, runs))

    def iterate(self, y: Array, rng: np.random.Generator) -> Iterator[Result]:
        """The stationary start, and then each iteration's estimate, without end."""
        options, wavelet = self._options, self._wavelet
        fitted = fit_stationary(
            self._points, y, self._weights, options.start, options.start_nu, options.sd_surface
        )
        details = {"start": {n: getattr(fitted, n) for n in ("sigma", "ls", "nu", "noise")}}
        start = wavelet.stationary_root(fitted.covariance, self._rooting, fitted.surface)
        state = State(start, fitted.noise if self._noise is None else self._noise)
        yield Result(start.decimated(options.decimation), start, state.noise, details)
        while True:
            inputs = self._network, y, self._weights, state, self._rooting
            if self._exact:
                expected = expectation.exact(*inputs)
            else:
                expected = expectation.monte_carlo(*inputs, options.ensemble, rng)
            root = self._rooting.root(expected.coupled, expected.fine)
            if options.smooth:
                root = Root(
                    root.coupled, smooth_fine_levels(wavelet.transform, root.fine, start.fine)
                )
            root = root.shrunk(start, options.shrinkage)
            noise = np.sqrt(expected.noise_variance) if self._noise is None else self._noise
            state = State(root.decimated(options.decimation), float(noise))
            yield Result(state.root, root, state.noise, details)
