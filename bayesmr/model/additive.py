"""The model that every fit and every distribution evaluates."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayesmr.common.digest import digest
from bayesmr.common.errors import UndeterminedError
from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import POSITIVE_OR_INFINITE, Rule, check_proposal, require_known
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Gaussian
from bayesmr.gaussian.mixture import Link
from bayesmr.linalg import resolve_engine
from bayesmr.model.approximation import Approximation, restored
from bayesmr.model.checks import Checks, LeaveOneOut, family_checks
from bayesmr.model.data import Data
from bayesmr.model.evaluation import Evaluation
from bayesmr.model.family import Family
from bayesmr.model.matched import Matched
from bayesmr.model.parameters import Parameter, Shapes, stacked
from bayesmr.model.propagation import Sites
from bayesmr.model.structure import Learning, SpatialTerm
from bayesmr.model.term import Observation, Part, Solver, Term, own

_COSTLY_BYTES = 5e6  # such a factor takes about a hundredth of a second
_MOST_SITES = 2_000_000  # rows, over all the posteriors that are kept: about 50 MB


class AdditiveModel:
    """Values are offset + design · β + a sum of terms, seen through an observation family.

    The terms and β are integrated out. A term's key begins the names of its parameters, and ""
    is the main field's. β has the design's prior unless the parameters include ``beta_sd``.
    """

    predicting = False  # if so, every replicate has the covariance that was learned from them all
    profile_tolerance: float | None = (
        None  # if set, a `Family`'s β is maximised over, to within this
    )
    mode_tolerance = 1e-15  # for a `Family`. The log-density's error is about its square root.
    warm: Any = None  # where a `Family`'s search for the mode begins
    stacks = True  # whether a `Stack` can evaluate it, if it is small
    near_the_top = False  # whether the starting values are already a rough estimate

    def __init__(
        self,
        data: Data,
        terms: Mapping[str, Term],
        observation: Observation,
        solver: Solver,
        engine: str,
    ) -> None:
        resolve_engine(engine)
        self.data, self.terms, self.observation, self.engine = data, terms, observation, engine
        self.rows, self.design, self.solver = data.rows, data.design, solver
        self.field = main if isinstance(main := terms.get(""), SpatialTerm) else None
        self.family = observation if isinstance(observation, Family) else None
        self.learning = Learning() if self.field is None else self.field.learning
        scored = self.learning.scored
        self.y = data.y if scored is None else np.where(scored[:, None], data.y, np.nan)
        """The values that the likelihood sees."""
        self._parts: list[tuple[str, Part]] = [*terms.items(), ("", observation)]
        self.rules = self._gathered(lambda key, part: part.rules)
        self.fixed: Params = {}
        self.free: list[Parameter] = []
        self.names: list[str] = []
        self._sites: dict[str, Sites] = {}  # copies share it, so they must keep the rows to predict

    @property
    def adapts(self) -> bool:
        """Whether a field keeps its priors under every method, so that few values are enough."""
        return any(term.penalized for term in self.terms.values())

    @property
    def costly(self) -> bool:
        """Whether an evaluation takes so long that it pays to make do with fewer."""
        return self.solver.factor_bytes > _COSTLY_BYTES

    @property
    def working_bytes(self) -> float:
        """About what one evaluation holds: a factor and its workspace, and vectors of the rows."""
        return 2.0 * self.solver.factor_bytes + 1e3 * len(self.rows)

    @property
    def known_mean(self) -> Array:
        """The part of the mean that is not estimated."""
        return self.rows.offset + self.design.expected

    @property
    def minor(self) -> set[str]:
        return set(self._gathered(lambda key, part: dict.fromkeys(part.minor)))

    def _gathered(self, find: Callable[[str, Part], Mapping[str, Any]]) -> dict[str, Any]:
        return {key + n: v for key, part in self._parts for n, v in find(key, part).items()}

    def holding(
        self, fixed: Mapping[str, Any], priors: Shapes, scale: float | None = None
    ) -> "AdditiveModel":
        """With these parameters fixed and the others free, some under priors of these shapes.

        The default priors expect terms of the size ``scale``. Without it, the data must tell.
        """
        model, owners = (
            copy(self),
            self._gathered(lambda key, part: dict.fromkeys(part.rules, (key, part))),
        )
        derivable = self._gathered(lambda key, part: dict.fromkeys(part.derives, (key, part)))
        require_known(self.rules, [*priors, *(name for name in fixed if name not in derivable)])
        owners = derivable | owners
        model.fixed = self._gathered(
            lambda key, part: part.constants(
                {name[len(key) :]: v for name, v in fixed.items() if owners[name] == (key, part)}
            )
        )
        for name, shape in priors.items():
            self.rules[name].check_shape(f"priors[{name!r}]", shape)
            if name in fixed:
                raise ValueError(f"{name} is in both fixed and priors: choose one.")
        given = {**{name: value.shape for name, value in model.fixed.items()}, **priors}
        parameters = self._parameters(given, scale or 1.0)
        model.names = [parameter.name for parameter in parameters]
        if scale is None and (free := [p for p in parameters if p.name not in model.fixed]):
            sizes = [len(p.free_limits) for p in free if not (p.penalized and self.adapts)]
            if self.data.count <= (unknowns := np.isinf(self.design.prior_sd).sum() + sum(sizes)):
                raise UndeterminedError(
                    f"Too few points: {self.data.name} has {self.data.count} values, and the model "
                    f"has {unknowns} parameters and coefficients to estimate."
                )
            parameters = self._parameters(given, self.observation.scale(self.data))
        model.free = [parameter for parameter in parameters if parameter.name not in model.fixed]
        return model

    def _parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        found = []
        for key, part in self._parts:
            by = self.rows.by.get(key) if isinstance(part, Term) else None
            size = 1.0 if by is None else np.sqrt(np.mean(by**2))
            for p in part.parameters(own(key, part, given), scale / size):
                found.append(replace(p, name=key + p.name, dim=p.dim and key + p.dim))
        return found

    def starting_at(self, values: Params) -> "AdditiveModel":
        """With these starting values for whichever of them are free."""
        return self.changed(free=[replace(p, start=values.get(p.name, p.start)) for p in self.free])

    def on(self, executor: Any) -> "AdditiveModel":
        """If its solver can, with its rows on this executor's workers. None brings them back."""
        return self.changed(solver=self.solver.on(executor))

    def guided(self, params: Params) -> "AdditiveModel":
        """With its solver laid out for parameters like these."""
        return self.changed(solver=self.solver.guided(params), _sites={})

    def complete(self, free: Params) -> dict[str, Array]:
        """All the parameters, in their usual order."""
        values = {**self.fixed, **free}
        return {name: np.asarray(values[name], float) for name in self.names}

    def reported(self, free: Params) -> dict[str, Array]:
        """All the parameters and what is derived from them."""
        params = self.complete(free)
        return params | self._gathered(lambda key, part: part.derived(own(key, part, params)))

    def log_variances(self, samples: Params) -> Array:
        each = [part.log_variances(own(key, part, samples)) for key, part in self._parts]
        nothing = np.empty((len(next(iter(samples.values()))), 0))
        return np.hstack([nothing, *(logs for logs in each if logs is not None)])

    def complete_each(self, samples: Params) -> dict[str, Array]:
        """`complete` for stacked values. With nothing free, there is one."""
        count = max(map(len, samples.values()), default=1)
        values = {**stacked(self.fixed, count), **samples}
        return {name: np.asarray(values[name], float) for name in self.names}

    def reported_each(self, samples: Params) -> dict[str, Array]:
        """`reported` for stacked values."""
        each = self.complete_each(samples)
        return each | self._gathered(lambda key, part: part.derived_each(own(key, part, each)))

    @property
    def all_rules(self) -> dict[str, Rule]:
        return {**self.rules, "beta_sd": Rule(POSITIVE_OR_INFINITE, ((), (self.design.width,)))}

    @lazy
    def _folds(self) -> list[tuple[Array, Solver]]:
        folds, field = cast(Array, self.learning.folds), cast(SpatialTerm, self.field)
        return [
            (np.flatnonzero(folds == k), field.without(self.data, k).alone(self.rows, self.engine))
            for k in np.unique(folds)
        ]

    def scoring(self, count: int) -> list[tuple[Array, Solver]]:
        """Which of the replicates each form scores: never those that it was learned from."""
        if self.predicting or (folds := self.learning.folds) is None or folds.size != count:
            return [(np.arange(count), self.solver)]
        return self._folds

    def gaussian(self, params: Params, solver: Solver | None = None) -> Gaussian:
        """The terms plus the noise, at the data's rows."""
        check_proposal(self.all_rules, params)
        return (solver or self.solver).gaussian(
            params, self.observation.variance(params, self.rows)
        )

    def checks(self, errors: LeaveOneOut, params: Params, values: Array) -> Checks:
        if self.family is not None:
            return family_checks(
                cast(Link, self.family.transform(params, self.rows)), errors, values
            )
        if (levels := self.data.levels) is not None:
            noise = self.observation.variance(params, self.rows)
            errors = levels.left_out(errors, self.rows.points, noise)
        return errors.checks(values, self.observation.transform(params))

    def evaluate(
        self, params: Params, values: Array, mean: Any = 0.0, warm: Any = None
    ) -> Evaluation:
        """Factorise and solve for values of shape (replicates, n), NaN where missing.

        ``mean`` is on the scale of the terms, and ``warm`` is that of an evaluation nearby.
        """
        with np.errstate(all="ignore"):  # overflow ends as a ParameterError
            if self.family is None:
                return Evaluation(self, params, values, mean)
            if warm is None and np.array_equal(np.isnan(values[0]), ~self.data.present):
                warm = self.warm
            kind = Matched if self.family.matches_moments else Approximation
            return kind(self, params, values, mean, warm)

    def posterior(self, params: Params, values: Array, mean: Array) -> Evaluation:
        """The normal model that predicts. A family's takes a search, so recent ones are kept."""
        model = self if self.predicting else self.changed(predicting=True)
        if self.family is None:
            return model.evaluate(params, values, mean)
        key = digest([*params, *map(np.asarray, params.values()), values, mean])
        if (sites := self._sites.get(key)) is not None:
            return restored(model, params, values, mean, sites)
        found = cast(Approximation, model.evaluate(params, values, mean)).posterior
        if len(self._sites) * len(self.rows) > _MOST_SITES:
            self._sites.clear()
        self._sites[key] = found.sites
        return found

    def at(self, free: Params, warm: Any = None) -> Evaluation:
        """`evaluate` for the model's own data."""
        return self.evaluate(self.complete(free), np.atleast_2d(self.y), warm=warm)

    def draw(self, params: Params, rng: np.random.Generator, mean: Array, beta: Array) -> Array:
        """Replicates about ``mean``, (count, n), that share the coefficients ``beta``."""
        total = self.gaussian(params).draw(rng, len(mean)).T
        total += mean + self.rows.offset + self.design.matrix @ beta
        if self.family is not None:
            return self.family.draw(params, self.rows.weights, total, rng)
        return self.observation.transform(params, self.rows).inverse(total)

    def draw_left_out(
        self, errors: LeaveOneOut, params: Params, values: Array, rng: np.random.Generator
    ) -> Array:
        """Each value anew, given all the others."""
        spread = np.sqrt(errors.variance) * rng.normal(size=values.shape)
        if self.family is not None:
            return (
                self.family.draw(
                    params, self.rows.weights, np.nan_to_num(errors.error + spread), rng
                )
                + 0 * values
            )
        transform = self.observation.transform(params, self.rows)
        return transform.inverse(transform.forward(values) - errors.error + spread)

    def changed(self, **attributes: Any) -> "AdditiveModel":
        model = copy(self)
        vars(model).update(attributes)
        return model

    @property
    def identity(self) -> list[Any]:
        """Arrays and plain values that are equal only for models that are interchangeable."""
        parts = [value for key, part in self._parts for value in (key, *part.identity)]
        parts += [
            v for key, t in self.terms.items() for v in t.inputs_identity(self.rows.inputs[key])
        ]
        return [
            *self.solver.identity,
            *parts,
            *self.rows.identity,
            *self.data.identity,
            self.design.prior_sd,
            self.design.prior_mean,
            None if self.learning.folds is None else self.y,
            self.engine,
        ]
