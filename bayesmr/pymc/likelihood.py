"""A model's log-density and its draws, as callbacks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmr.common.digest import digest
from bayesmr.common.errors import ParameterError, warn
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.design import Design
from bayesmr.model.evaluation import Evaluation
from bayesmr.pymc.callback import Callback, Parametric, Positions, generator, shared
from bayesmr.solvers.stack import Stack, stack_size

Moments = dict[str, tuple[Array, Array]]
"""The conditional mean of β and a root of its covariance, by the hash of an evaluation's inputs."""

_Found = tuple[int, float, Array, Array]  # a position, the log-density, and those moments

_STAND_IN_SD = 2.5  # of what the coefficients add, over the scale of the data


class Likelihood(Parametric):
    """(values, mean, *parameters) to a term for each replicate, which is a row of the first two."""

    differentiable = True

    def __init__(self, model: AdditiveModel, names: Iterable[str]) -> None:
        identity = *model.identity, model.data.y if model.design.width else None
        rough = [key + name for key, term in model.terms.items() for name in term.rough]
        super().__init__(identity, 2, names, model.all_rules, rough)
        if model.family is not None or "power" in model.rules:
            self.rough = {0, *self.rough}
        self.model, self.size = model, len(model.rows)

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [inputs[0][:1]]

    def values(self, *inputs: Array) -> list[Array]:
        evaluation = self.kept(self._evaluate, *inputs)
        return [np.full(len(inputs[0]), -np.inf) if evaluation is None else evaluation.terms]

    def gradient(self, wanted: Positions, cotangent: Array, *inputs: Array) -> list[Array]:
        if (evaluation := self.kept(self._evaluate, *inputs)) is None:
            return [np.zeros(inputs[i].shape) for i in wanted]
        with np.errstate(all="ignore"):  # a sampler rejects a gradient that overflows
            slopes = evaluation.gradient(cotangent) if wanted[-1] >= self.first else {}
        by_value = evaluation.residual_gradient(cotangent)
        return self.chosen(wanted, [by_value, -by_value], slopes)

    def _evaluate(self, value: Array, mean: Array, *params: Array) -> Evaluation | None:
        """None stands for a proposal that defines no Gaussian."""
        if value.shape[1] != self.size:
            n = self.size
            raise ValueError(f"The value's last axis must have length {n}, got {value.shape[1]}.")
        if not np.isfinite(mean).all():
            return None
        try:
            return self.model.evaluate(self.named(params), value, mean)
        except ParameterError:
            return None

    @lazy
    def known(self) -> Moments:
        """What a sampler found on its way, which saves factorising each draw again."""
        return {}

    def moments(self, *inputs: Array) -> tuple[Array, Array] | None:
        if found := self.known.get(digest(inputs)):
            return found
        evaluation = self.kept(self._evaluate, *inputs)
        return None if evaluation is None else (evaluation.beta, evaluation.beta_root)

    def totals(self, each: Sequence[Sequence[Array]]) -> tuple[Array, Moments]:
        """The sum of `values` for each of several sets of inputs, and the moments of β there."""
        heights, moments = np.full(len(each), -np.inf), {}
        for i, height, beta, root in self._stacked(each) or self._in_turn(each):
            heights[i] = height
            if self.model.design.width and np.isfinite(height):
                moments[digest(each[i])] = beta, root
        return heights, moments

    def _in_turn(self, each: Sequence[Sequence[Array]]) -> Iterator[_Found]:
        for i, inputs in enumerate(each):
            if (one := self.kept(self._evaluate, *inputs)) is not None:
                yield i, one.terms.sum(), one.beta, one.beta_root

    def _stacked(self, each: Sequence[Sequence[Array]]) -> list[_Found]:
        """Nothing, unless the model is small and its values and the prior of β are constant."""
        if len(each) < 2 or each[0][0].shape != (1, self.size) or not stack_size(self.model):
            return []
        values, means, *params = map(np.array, zip(*each, strict=True))
        samples, design = self.named(params), self.model.design
        beta_sd = samples.pop("beta_sd", design.prior_sd[None])
        constant = np.array_equal(values[1:], values[:-1], equal_nan=True)
        if not (constant and np.all(beta_sd == beta_sd[0]) and np.all(beta_sd > 0)):
            return []
        valid = np.isfinite(means).all(axis=(1, 2))
        for name, value in samples.items():
            valid &= self.model.rules[name].range.contains(value).reshape(len(each), -1).all(axis=1)
        if not valid.any():
            return []
        design = design.with_priors(np.broadcast_to(beta_sd[0], design.width))
        model = self.model.changed(y=values[0, 0], design=design, names=list(samples))
        stack = Stack(model, {n: v[valid] for n, v in samples.items()}, mean=means[valid, 0])
        found = np.flatnonzero(valid), stack.terms, stack.beta, stack.beta_root
        return list(zip(*found, strict=True))

    def release(self) -> None:
        super().release()
        self.known.clear()

    @lazy
    def given_coefficients(self) -> "Likelihood":
        """For a mean that holds the design's part already."""
        model, nothing = self.model, np.empty((self.size, 0))
        rows = replace(model.rows, design=nothing)
        model = model.changed(design=Design(nothing), rows=rows, _sites={})
        return shared(Likelihood(model, [name for name in self.names if name != "beta_sd"]))


class _OfLikelihood(Callback):
    random = True

    def __init__(self, likelihood: Likelihood, *options: Any) -> None:
        super().__init__([likelihood.token, *options])
        self.likelihood = likelihood


class Replicates(_OfLikelihood):
    """(seed, mean, coefficients, *parameters) to draws of the values, each with new terms."""

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [inputs[1]]

    def values(self, *inputs: Array) -> list[Array]:
        seed, mean, beta, *params = inputs
        named = self.likelihood.named(params)
        return [self.likelihood.model.draw(named, generator(seed), mean, beta)]


class PriorCoefficients(_OfLikelihood):
    """(seed, beta_sd) to a draw. In a log-density, it marks β as integrated out.

    A flat prior has no draws. It may have a ``stand_in``, which follows the scale of the data.
    """

    def __init__(self, likelihood: Likelihood, stand_in: bool) -> None:
        super().__init__(likelihood, stand_in)
        self._stand_in = stand_in

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [(self.likelihood.model.design.width,)]

    def values(self, *inputs: Array) -> list[Array]:
        (seed, sd), design = inputs, self.likelihood.model.design
        flat, normals = np.isinf(np.broadcast_to(sd, design.width)), generator(seed).normal
        beta = design.prior_mean + np.where(flat, 0.0, sd) * normals(size=design.width)
        if flat.any():
            beta[flat] = self._about_the_data(flat, beta, normals(size=flat.sum()))
        return [beta]

    def _about_the_data(self, flat: Array, beta: Array, normals: Array) -> Array:
        if not self._stand_in:
            raise ValueError("A flat prior has no draws: give a finite beta_sd.")
        warn(
            "The coefficients have a flat prior, so these draws take them from a wide normal about "
            "the data's mean. Choose their prior with priors={'beta': pm.Normal.dist(0, 10)}. For "
            "posterior draws, use the model that was sampled, such as fit.model.",
            UserWarning,
        )
        model = self.likelihood.model
        data, family, seen = model.data, model.family, model.data.present
        y = np.nanmean(data.replicates[:, seen], axis=0)
        y = y if family is None else family.start(y, data.rows.weights[seen])
        columns = model.design.matrix.reshape(-1, len(seen), flat.size)[0][seen]
        known = np.broadcast_to(data.rows.offset, seen.size)[seen] + columns @ beta
        basis, triangle = np.linalg.qr(columns[:, flat])
        spread = _STAND_IN_SD * model.observation.scale(data) * np.sqrt(y.size / normals.size)
        return np.linalg.solve(triangle, basis.sum(axis=0) * np.mean(y - known) + spread * normals)


class PosteriorCoefficients(_OfLikelihood):
    """(seed, values, mean, *parameters) to a draw of β. NaN where the log-density is −∞."""

    def shapes(self, inputs: list[Any]) -> list[Any]:
        return [(self.likelihood.model.design.width,)]

    def values(self, *inputs: Array) -> list[Array]:
        normals = generator(inputs[0]).standard_normal((self.likelihood.model.design.width,))
        found = self.likelihood.moments(*inputs[1:])
        return [np.full(normals.size, np.nan) if found is None else found[0] + found[1] @ normals]
