"""The likelihood of replicated, incomplete data with a linear mean, for any form.

The residuals r are N(Zβ, C), independent given β, which they share. With the prior precision Λ of
β, M = Σ ZᵀC⁻¹Z + Λ is its posterior precision.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from bayesmr.common.errors import ParameterError
from bayesmr.common.memory import require_memory
from bayesmr.common.transforms import IDENTITY
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.dense import DenseGaussian
from bayesmr.gaussian.gaps import Gaps, worthwhile
from bayesmr.gaussian.interface import Conditioned, Factorized, Gaussian, Solution, missing_patterns
from bayesmr.model.checks import Checks, LeaveOneOut
from bayesmr.model.design import for_replicate, posterior_root
from bayesmr.model.parameters import added

if TYPE_CHECKING:
    from bayesmr.model.additive import AdditiveModel

_LOG_2PI = np.log(2 * np.pi)
_AT_ONCE = 2**23  # values in the columns of one solve


class Replicates(NamedTuple):
    """The replicates that share a covariance and a design, and as a rule their missing values."""

    rows: Array
    present: Array
    observed: Factorized
    both: Solution  # for each replicate's residuals, and then for the design
    fold: int = 0

    @property
    def residuals(self) -> Solution:
        return self.both.take(slice(self.rows.size))

    @property
    def design(self) -> Solution:
        return self.both.take(slice(self.rows.size, None))


class Evaluation:
    """Everything that follows from factorising at these parameter values."""

    warm: Any = None  # what would shorten an evaluation nearby

    def _begin(self, model: "AdditiveModel", params: Params, values: Array) -> None:
        self._values, self._transform = values, model.observation.transform(params, model.rows)
        self._design, self._shape = model.design, values.shape
        self._params, self._model = params, model
        beta_sd = params.get("beta_sd", self._design.prior_sd)
        self._beta_sd = np.broadcast_to(beta_sd, self._design.width)

    def __init__(self, model: "AdditiveModel", params: Params, values: Array, mean: Any) -> None:
        self._begin(model, params, values)
        residuals = self._transform.forward(values) - mean - model.known_mean
        if self._transform is not IDENTITY and np.isnan(residuals[~np.isnan(values)]).any():
            raise ParameterError("The transform overflows at this power.")  # NaN would mean missing
        folds = model.scoring(len(residuals))
        self._gaussians = [model.gaussian(params, solver) for _, solver in folds]
        self._gaps: Gaps | None = None
        self._groups = [
            group._replace(fold=fold)
            for fold, (rows, _) in enumerate(folds)
            for group in self._grouped(self._gaussians[fold], residuals, rows)
        ]
        self._estimate(self._groups)
        for g in self._groups:  # in place, since a million rows make these large
            for part, design in zip(g.residuals, g.design, strict=True):
                part -= design @ self._mean[:, None]
        self.conditional_terms = np.empty(len(residuals))
        """The log-density of each replicate at `beta`."""
        for g in self._groups:
            squares = np.einsum("ij,ij->j", *g.residuals)
            constant = g.present.sum(axis=0) * _LOG_2PI + g.observed.logdet
            self.conditional_terms[g.rows] = -0.5 * (constant + squares)
        if self._transform is not IDENTITY:
            self.conditional_terms += np.nansum(self._transform.log_slope(values), axis=1)
        if not np.isfinite(self.conditional_terms).all():
            raise ParameterError("The log-density is not finite at these parameter values.")

    def _grouped(self, gaussian: Gaussian, residuals: Array, rows: Array) -> Iterator[Replicates]:
        model, design, values = self._model, self._design, residuals[rows]
        if isinstance(gaussian, DenseGaussian) and not (design.width or model.predicting):
            each = gaussian.inverse.marginals(present := ~np.isnan(values.T))
            yield Replicates(rows, present, each, each.solve(np.nan_to_num(values.T)))
            return
        patterns = missing_patterns(values)
        if model.solver.shares_factor and not design.varies and worthwhile(values, len(patterns)):
            self._gaps = Gaps(gaussian, values, design.basis)
            for own, present in patterns:
                yield Replicates(own, present, *self._gaps.observe(own, present))
            return
        require_memory(
            len(patterns) * float(model.solver.factor_bytes),
            f"Holding a factor for each of {len(patterns)} patterns of missing values",
        )
        for same, present in patterns:
            observed = gaussian.observe(present)
            for own in rows[same, None] if design.varies else [rows[same]]:
                columns = np.hstack([residuals[own].T, for_replicate(design.basis, own[0])])
                both = observed.solve(np.where(present[:, None], columns, 0.0))
                yield Replicates(own, present, observed, both)

    def _estimate(self, groups: list[Replicates]) -> None:
        """The posterior of β in the design's orthonormal coordinates: a mean and a root."""
        prior_root = self._design.to_user / self._beta_sd[:, None]
        precision = prior_root.T @ prior_root
        precision += sum(g.rows.size * g.design.primal.T @ g.design.dual for g in groups)
        score = sum(g.design.primal.T @ g.residuals.dual.sum(axis=1) for g in groups)
        self._root = posterior_root(precision)
        self._mean = self._root @ (self._root.T @ score)

    @property
    def posterior(self) -> "Evaluation":
        """The normal model that predicts."""
        return self

    @property
    def beta(self) -> Array:
        """The generalised least squares estimate, or with a prior the posterior mean."""
        return self._design.prior_mean + self._design.to_user @ self._mean

    def _penalty(self, beta: Array) -> float:
        """Minus the log of the prior, up to a constant."""
        return float(np.sum(((beta - self._design.prior_mean) / self._beta_sd) ** 2) / 2)

    @property
    def beta_root(self) -> Array:
        """A square root of the covariance of β."""
        return self._design.to_user @ self._root

    def loglik_at(self, beta: Array) -> float:
        """The log-density at other coefficients."""
        step = np.linalg.solve(self.beta_root, beta - self.beta)
        return float(self.profile - step @ step / 2 + self._penalty(beta))

    @property
    def profile(self) -> float:
        """The log-density at `beta`, less the penalty of any prior on it."""
        return float(self.conditional_terms.sum() - self._penalty(self.beta))

    @property
    def terms(self) -> Array:
        """The log-density with β integrated out, one term for each replicate.

        Replicates that share coefficients are not independent, so they share the total equally.
        """
        if not self._design.width:
            return self.conditional_terms
        return np.full(self._shape[0], (self.profile + self._volume) / self._shape[0])

    @property
    def _volume(self) -> float:
        """What integrating β out adds to the log-density at its mode."""
        return np.log(np.diag(self._root)).sum() + self._design.log_constant(self._beta_sd)

    def residual_gradient(self, weights: Array) -> Array:
        """The gradient of ``weights @ terms`` in the residuals."""
        gradient = np.empty(self._shape)
        for g in self._groups:
            gradient[g.rows] = -g.residuals.dual[: self._shape[1]].T
        return gradient * self._shared(weights)[:, None]

    def gradient(self, weights: Array, profile: bool = False) -> dict[str, Array]:
        """The gradient of ``weights @ terms``; with ``profile``, of that attribute."""
        weights = self._shared(weights)
        parts: list[list[Any]] = [[] for _ in self._gaussians]
        for g in self._groups:
            solution, each, count = g.residuals, weights[g.rows], weights[g.rows].sum()
            if not profile:  # log|M| varies as these columns' quadratic forms do
                solution = solution.beside(g.design.times(self._root))
                each = np.append(each, np.full(self._design.width, count))
            parts[g.fold].append((g.observed, solution, each, count))
        gradient = added(*map(self._pullback, self._gaussians, parts))
        for name, (by_value, by_slope) in self._transform.by_parameter(self._values).items():
            total_slope = self.residual_gradient(weights) * by_value + weights[:, None] * by_slope
            gradient[name] = np.nansum(total_slope)
        if "beta_sd" in self._params:
            departure = self.beta - self._design.prior_mean
            gradient["beta_sd"] = weights[0] * self._by_beta_sd(departure**2)
        return gradient

    def _by_beta_sd(self, square: Array) -> Array:
        moment = square + np.sum(self.beta_root**2, axis=1)
        slope = (moment / self._beta_sd**2 - 1) / self._beta_sd
        return slope if self._params["beta_sd"].ndim else slope.sum()

    def _pullback(self, gaussian: Gaussian, parts: list[Any]) -> dict[str, Array]:
        if self._gaps is None:
            slopes = (observed.gradient(*rest) for observed, *rest in parts)
            total = reduce(lambda a, b: tuple(map(np.add, a, b)), slopes)
        else:
            total = self._gaps.gradient(parts)
        by_noise = self._model.observation.pullback(self._params, self._model.rows, total[-1])
        return added(gaussian.pullback(total), by_noise)

    def information(self, nearby: Sequence[Params]) -> Array:
        """The average of the observed and the expected information, in steps to ``nearby``.

        It is ½ uⱼᵀPuₖ, with uⱼ = dCⱼ C⁻¹r and P the inverse of C with β projected out: no traces.
        """
        n, count = self._shape[1], len(nearby)
        solved = np.hstack([g.residuals.dual[:n] for g in self._groups])
        changes = self._model.solver.changes(self._gaussians[0], nearby, solved)
        self._model.observation.add_changes(self._params, self._model.rows, nearby, solved, changes)
        order = np.concatenate([g.rows for g in self._groups])
        for name, (stretch, _) in self._transform.by_parameter(self._values[order]).items():
            for j, params in enumerate(nearby):  # stretching the values is like shrinking C
                if step := params[name] - self._params[name]:
                    changes[..., j] -= 2 * np.nan_to_num(stretch).T * step
        ends = np.cumsum([g.rows.size for g in self._groups])[:-1]
        total, along = np.zeros((count, count)), np.zeros((self._design.width, count))
        for g, own in zip(self._groups, np.split(changes, ends, axis=1), strict=True):
            for part in np.array_split(np.arange(count), min(1 + own.size // _AT_ONCE, count)):
                dual = g.observed.solve(own[..., part].reshape(n, -1) * g.present[:, None]).dual
                total[:, part] += own.reshape(-1, count).T @ dual[:n].reshape(-1, part.size)
            along += g.design.dual[:n].T @ own.sum(axis=1)
        return (total + total.T) / 4 - (self._root.T @ along).T @ (self._root.T @ along) / 2

    def _shared(self, weights: Array) -> Array:
        return np.full(weights.size, weights.mean()) if self._design.width else weights

    def leave_one_out(self) -> LeaveOneOut:
        """Exact, with β estimated again without each value."""
        n = self._shape[1]
        error, variance = np.empty(self._shape), np.empty(self._shape)
        for g in self._groups:
            diagonal = np.where(g.present.T, g.observed.inverse_diagonal(), np.nan)
            error[g.rows], variance[g.rows] = LeaveOneOut.of(
                g.residuals.dual[:n].T, diagonal, g.design.dual[:n] @ self._root
            )
        return LeaveOneOut(error, variance)

    def first_group(self) -> tuple[Replicates, Array]:
        """Of the replicates, and a root of the covariance of β in the orthonormal coordinates."""
        return self._groups[0], self._root

    def checks(self) -> Checks:
        return self._model.checks(self.leave_one_out(), self._params, self._values)

    def krige(self, design: Array) -> tuple[Array, Array]:
        """Mean and variance of Zβ plus the field at the targets, each (replicates, targets)."""
        return self._universal(design, lambda g, both: cast(Conditioned, g.observed).krige(both))

    def krige_sums(self, design: Array, weights: sparse.csr_array) -> tuple[Array, Array]:
        """As `krige`, for sums of the targets with a row of weights for each."""
        return self._universal(
            design, lambda g, both: cast(Conditioned, g.observed).krige_sums(both, weights)
        )

    def krige_functionals(self, design: Array, cross: Array, prior: Array) -> tuple[Array, Array]:
        """As `krige`, from the targets' covariances with the data, (n, k), and their variances."""

        def simple(g: Replicates, both: Solution) -> tuple[Array, Array]:
            explained = np.einsum("ij,ij->j", *g.observed.solve(cross * g.present[:, None]))
            return cross.T @ both.dual[: len(cross)], (prior - explained).clip(0)

        return self._universal(design, simple)

    def _universal(
        self, design: Array, simple: Callable[[Replicates, Solution], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Add the trend and its uncertainty to simple kriging of the residuals and the design."""
        bases = design @ self._design.to_user
        mean, variance = np.empty((2, self._shape[0], design.shape[-2]))
        for g in self._groups:
            basis = for_replicate(bases, g.rows[0])
            fitted, field = simple(g, g.both)
            unexplained = (basis - fitted[:, g.rows.size :]) @ self._root
            mean[g.rows] = fitted[:, : g.rows.size].T + basis @ self._mean
            variance[g.rows] = field + np.sum(unexplained**2, axis=1)
        return mean + design @ self._design.prior_mean, variance

    def simulate(self, design: Array, rng: np.random.Generator, count: int) -> Array:
        """Conditional draws of Zβ plus the field at the targets, (count, replicates, targets)."""
        deviations = self._root @ rng.normal(size=(self._design.width, count))
        trend = design @ (self.beta[:, None] + self._design.to_user @ deviations)
        draws = np.empty((count, self._shape[0], design.shape[-2]))
        for g in self._groups:
            data = g.residuals.take(np.tile(np.arange(g.rows.size), count))
            solution = data.minus(g.design.times(np.repeat(deviations, g.rows.size, axis=1)))
            fields = cast(Conditioned, g.observed).simulate(solution, rng)
            draws[:, g.rows] = fields.T.reshape(count, g.rows.size, -1)
        return draws + np.moveaxis(trend, -1, 0).reshape(count, -1, design.shape[-2])
