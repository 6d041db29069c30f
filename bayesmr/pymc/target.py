"""A PyMC model's posterior as a function of one unconstrained vector."""

import threading
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors

from bayesmr.common.lazy import lazy
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.pymc.graphs import interpret
from bayesmr.pymc.hooks import given_the_data
from bayesmr.pymc.likelihood import Likelihood, Moments
from bayesmr.pymc.ops import callback_of
from bayesmr.pymc.variable import gaussian_variables, given_to
from bayesmr.solvers.stack import stack_size


class _PerThread:
    """A PyTensor function holds its intermediate values, so each thread needs its own."""

    def __init__(self, inputs: list[Any], outputs: Any) -> None:
        self._build = lambda: interpret(inputs, outputs)
        self._lock, self._idle = threading.Lock(), [self._build()]

    def __call__(self, *values: Array) -> Any:
        with self._lock:
            function = self._idle.pop() if self._idle else self._build()
        try:
            with np.errstate(all="ignore"):  # far-out proposals overflow, and are rejected
                return function(*values)
        finally:
            self._idle.append(function)


class Target:
    """The log posterior, Jacobians included. Safe to call from several threads."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self._variables = model, model.value_vars
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            self._initial = model.initial_point(random_seed=0)
        parts = [self._initial[variable.name] for variable in self._variables]
        self._shapes = [part.shape for part in parts]
        ends = np.cumsum([0, *(part.size for part in parts)])
        self._slices = [slice(*pair) for pair in pairwise(ends)]
        self.start = np.concatenate([part.ravel() for part in parts]).astype(float)
        self._logp = model.logp()
        self.likelihoods = [given_to(rv).callback for rv in gaussian_variables(model)]
        self._moments: list[Moments] = [{} for _ in self.likelihoods]  # as `logps` found them

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: v for name, v in self.__dict__.items() if not isinstance(v, _PerThread)}
        return kept | {"_moments": []}

    @property
    def size(self) -> int:
        return self.start.size

    @property
    def costly(self) -> bool:
        return any(callback.model.costly for callback in self.likelihoods)

    @property
    def names(self) -> Array:
        """The variable that each coordinate belongs to."""
        names = [self.model.values_to_rvs[variable].name for variable in self._variables]
        return np.repeat(names, [np.prod(shape, dtype=int) for shape in self._shapes])

    @lazy
    def _value(self) -> Callable[..., Any]:
        """Gives the rest of the log posterior, and then the inputs of each likelihood."""
        model, ours = self.model, gaussian_variables(self.model)
        others = [v for v in (*model.basic_RVs, *model.potentials) if v not in ours]
        outputs = [model.logp(others)]
        for term in (model.logp([rv]) for rv in ours):
            found = (v for v in ancestors([term]) if isinstance(callback_of(v), Likelihood))
            outputs += next(found).owner.inputs
        return _PerThread(self._variables, outputs)

    @lazy
    def _value_and_gradient(self) -> Callable[..., Any] | None:
        logp = rewrite_pregrad(self._logp)
        try:
            slopes = pt.grad(logp, self._variables, disconnected_inputs="ignore")
        except (NullTypeGradError, NotImplementedError):
            return None
        return _PerThread(self._variables, [logp, pt.concatenate([s.ravel() for s in slopes])])

    @property
    def differentiable(self) -> bool:
        return self._value_and_gradient is not None

    def prepare(self) -> None:
        """Build the functions and the sparse analysis before any thread needs them."""
        if not np.isfinite(self.logp(self.start)):
            self.model.check_start_vals(self._initial)  # raises, naming the variable
        if self.differentiable:
            self.logp_and_gradient(self.start)

    def _split(self, point: Array) -> list[Array]:
        parts = zip(self._slices, self._shapes, self._variables, strict=True)
        return [point[part].reshape(shape).astype(v.dtype) for part, shape, v in parts]

    def logp(self, point: Array) -> float:
        return float(self._together(point[None])[0][0])

    def logps(self, points: Array, workers: Workers, label: str) -> Array:
        """At many points. The coefficients found on the way come back to this process."""
        size = max(min((stack_size(each.model) for each in self.likelihoods), default=0), 1)
        parts = [points[i : i + size] for i in range(0, len(points), size)]
        values: list[float] = []
        for heights, found in workers.map(self._together, parts, label):
            values.extend(heights)
            for known, moments in zip(self._moments, found, strict=True):
                known |= moments
        return np.array(values)

    def _together(self, points: Array) -> tuple[Array, list[Moments]]:
        """Each likelihood gets all the points at once, which is quicker for a small one."""
        outputs = [
            [np.array(output, float) for output in self._value(*self._split(point))]
            for point in points
        ]
        total, moments, start = np.array([each[0] for each in outputs]), [], 1
        for likelihood in self.likelihoods:
            end = start + likelihood.first + len(likelihood.names)
            heights, found = likelihood.totals([each[start:end] for each in outputs])
            with np.errstate(invalid="ignore"):
                total, start = total + heights, end
            moments.append(found)
        return np.where(np.isfinite(total), total, -np.inf), moments

    def logp_and_gradient(self, point: Array) -> tuple[float, Array]:
        assert self._value_and_gradient is not None
        value, gradient = self._value_and_gradient(*self._split(point))
        return float(value), np.array(gradient, dtype=float)

    def expand(self, points: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        """The free variables on their own scales at each point, and with ``rng`` deterministics."""
        model, seed, rows = self.model, pt.dscalar(), points.reshape(-1, self.size)
        for likelihood, moments in zip(self.likelihoods, self._moments, strict=True):
            likelihood.known.update(moments)
        variables = [*model.free_RVs, *(model.deterministics if rng else [])]
        outputs = given_the_data(model, variables, seed, model.replace_rvs_by_values)
        function = interpret([seed, *self._variables], outputs)
        seeds = rng.random(len(rows)) if rng else np.zeros(len(rows))
        found = [
            [np.array(value) for value in function(seed, *self._split(row))]
            for seed, row in zip(seeds, rows, strict=True)
        ]
        return {
            variable.name: np.reshape(column, (*points.shape[:-1], *column[0].shape))
            for variable, column in zip(variables, zip(*found, strict=True), strict=True)
        }
