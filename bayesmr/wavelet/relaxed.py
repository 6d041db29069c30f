"""EM with no decimation between its steps, for a root that a blend will restrain.

A step is then D ← D + BMBᵀ, with B = DΦᵀ and M as in the exact E step. So it needs only B, and the
root is taken once, at the end.
"""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.gaussian.dense import score
from bayesmr.model.data import Data
from bayesmr.stationary.estimation import Stationary
from bayesmr.wavelet.em import until_the_best
from bayesmr.wavelet.matern_part import MaternPart
from bayesmr.wavelet.network import Network
from bayesmr.wavelet.options import Options
from bayesmr.wavelet.roots import Root, Symmetric
from bayesmr.wavelet.smoothing import smooth_fine_levels

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

_TRIAL_BLEND = 0.4  # at which the number of steps is chosen


class _Step(NamedTuple):
    covariance: Array  # at the stations, with the noise
    fine: Array  # variances
    factors: tuple[Array, Array]  # whose product is what the step before added to D₀₀


class Relaxed:
    def __init__(
        self, wavelet: "Wavelet", data: Data, options: Options, start: Stationary, baseline: Root
    ) -> None:
        self._wavelet, self._options, self._baseline = wavelet, options, baseline
        self._network = Network(wavelet.basis_at(data.points), wavelet.n_coupled)
        # Stations in one cell differ even without noise, which the grid can only take for noise.
        within = start.sigma**2 - start.covariance(np.array(wavelet.steps.min() / 4))
        self._noise = np.maximum(start.noise**2 / data.rows.precision, within)
        coupled = baseline.coupled.toarray()
        self._moments, self._points, self._start = coupled @ coupled.T, data.points, start

    def _steps(self, y: Array) -> Iterator[_Step]:
        network, fine, noise = self._network, self._baseline.fine, self._noise
        gain = (network.coupled @ self._moments).T
        factors, variance = (gain[:, :0], gain[:, :0]), fine**2
        while True:
            covariance = network.coupled @ gain + np.diag(noise)
            covariance += network.fine_covariance(self._baseline._replace(fine=np.sqrt(variance)))
            yield _Step(covariance, variance, factors)
            middle = 2 * score(covariance, y).gradient / len(y)
            factors, variance, at = (gain @ middle, gain), variance.copy(), network.touched
            gain = gain + factors[0] @ (network.coupled @ gain).T
            variance[at] += variance[at] ** 2 * network.fine_quadratics(middle)
            noise = noise * (1 + len(y) * (noise @ middle.diagonal()) / np.sum(~np.isnan(y)))

    def held_out_scores(self, y: Array, folds: Array) -> Array:
        """The blend's log-density per held-out value after each step, until it stops rising."""
        matern = MaternPart(self._wavelet, self._start)
        rest = matern.between(*[matern.cells(self._points)] * 2) + np.diag(self._noise)
        tests = [y[folds == k] for k in range(folds.max() + 1)]
        runs = zip(*(self._steps(y[folds != k]) for k in range(len(tests))), strict=True)

        def total(steps: tuple[_Step, ...]) -> float:
            blends = (_TRIAL_BLEND * step.covariance + (1 - _TRIAL_BLEND) * rest for step in steps)
            return sum(score(c, test).log_density for c, test in zip(blends, tests, strict=True))

        return until_the_best(map(total, runs)) / np.sum(~np.isnan(y))

    def root(self, y: Array, iterations: int) -> sparse.csr_array:
        """The baseline plus the larger departures from it."""
        moments, options, baseline = self._moments.copy(), self._options, self._baseline
        if not iterations:
            return baseline.matrix()
        for step in islice(self._steps(y), iterations + 1):
            moments += step.factors[0] @ step.factors[1].T
        root = Symmetric().root((moments + moments.T) / 2, step.fine)
        if options.smooth:
            fine = smooth_fine_levels(self._wavelet.transform, root.fine, baseline.fine)
            root = root._replace(fine=fine)
        root = root.shrunk(baseline, options.shrinkage)
        departures = Root(root.coupled - baseline.coupled, root.fine).decimated(options.decimation)
        return Root(baseline.coupled + departures.coupled, root.fine).matrix()
