"""What a model is made of: terms, the distribution of a value given their sum, and a solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayesmr.common.ranges import Rule, check_constants
from bayesmr.common.transforms import IDENTITY, Transform
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Gaussian
from bayesmr.model.data import Data
from bayesmr.model.parameters import Parameter, Shapes, unstacked
from bayesmr.model.rows import Rows

BORROWED = "/"
"""Begins a part's name for a parameter that belongs to another part."""


class Part(ABC):
    """Something with parameters. It holds no values of them, and pickles."""

    derives: tuple[str, ...] = ()  # what `derived` may give, and `constants` then accepts back
    minor: tuple[str, ...] = ()  # long vectors that a printed table leaves out
    borrows: tuple[str, ...] = ()  # other parts' parameters that it reads, by the model's names

    @property
    @abstractmethod
    def rules(self) -> Mapping[str, Rule]:
        """The values that each parameter may take."""

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        """Each parameter's start and default prior, for data of standard deviation ``scale``.

        ``given`` holds those that the user fixed or gave a prior, which may decide among
        parameterisations.
        """
        raise NotImplementedError

    @property
    @abstractmethod
    def identity(self) -> tuple[Any, ...]:
        """Arrays and plain values that are equal only for parts that are interchangeable."""

    def constants(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """Check some parameter values that a user gave."""
        return check_constants(self.rules, values)

    def log_variances(self, samples: Params) -> Array | None:
        """For stacked parameters, the logs of any variances that are free of each other, and in
        which the data's covariance is linear."""
        return None

    def derived(self, params: Params) -> dict[str, Array]:
        """Quantities that follow from the parameters and are reported beside them."""
        return {}

    def derived_each(self, samples: Params) -> dict[str, Array]:
        """`derived` for stacked parameters."""
        found = list(map(self.derived, unstacked(samples)))
        return {name: np.array([one[name] for one in found]) for name in (found or [{}])[0]}


class Observation(Part):
    """The family of a value, given the sum of the terms at its row."""

    column: str | None = None  # the argument of `Model` that names a column of its own
    additive = False  # whether a value is the sum of the terms plus an error
    odds: str | None = None  # under a logit link, what a coefficient multiplies, in words
    has_spread = True  # or else a group for each row can give it one

    def scale(self, data: Data) -> float:
        """The size of the terms that the default priors expect."""
        return data.scale()

    def transform(self, params: Params, rows: Rows | None = None) -> Transform:
        """From the values to the scale of the terms."""
        return IDENTITY

    @abstractmethod
    def variance(self, params: Params, rows: Rows) -> Array:
        """The variance of each row's noise."""

    @abstractmethod
    def pullback(self, params: Params, rows: Rows, variance: Array) -> dict[str, Array]:
        """Turn a gradient in `variance` into a gradient for each parameter."""

    def add_changes(
        self, params: Params, rows: Rows, nearby: Sequence[Params], columns: Array, out: Array
    ) -> None:
        """Add the noise's part to the result of `Solver.changes`, if it has parameters."""


class Term(Part):
    """A Gaussian effect with mean zero, such as a field. Its inputs are an array's rows."""

    rough: tuple[str, ...] = ()  # parameters that have no gradient
    needs_noise = True  # or else it can be observed exactly
    penalized = False  # whether maximum likelihood keeps its priors, and the noise's
    restrained = False  # whether it has an `excess`

    def stacks(self, rows: int) -> bool:
        """Whether `covariances` is quicker than its own solver, for so many rows."""
        return False

    def covariances(self, inputs: Array, samples: Params) -> Array:
        """Among the inputs, for stacked parameters. Only each upper triangle need be filled."""
        raise NotImplementedError

    def anchor(self, params: Params) -> Array:
        """The log of ``sigma`` over an amplitude that data determine better.

        An optimiser and a normal approximation then work with that amplitude. The parameters may
        be stacked.
        """
        return np.zeros(())

    def anchor_gradient(self, params: Params) -> dict[str, Array]:
        return {}

    def matching_sigma(self, params: Params, samples: Params) -> Array:
        """With an `anchor`: the ``sigma`` that makes these parameters most like stacked ones."""
        raise NotImplementedError

    def excess(self, params: Params) -> Array:
        """If it is ``restrained``, a quantity with a standard normal prior beside the usual ones.

        The parameters may be stacked.
        """
        raise NotImplementedError

    def excess_gradient(self, params: Params) -> dict[str, Array]:
        raise NotImplementedError

    def apply(self, first: Array, second: Array, columns: Array, params: Params) -> Array:
        """The covariance between two sets of inputs, times the columns."""
        raise NotImplementedError

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        """Unconditional draws, (n, count)."""
        raise NotImplementedError

    def inputs_identity(self, inputs: Array) -> list[Array]:
        """What `identity` cannot tell, such as a user's function's values at these inputs."""
        return []

    def unseen(self, inputs: Array, params: Params) -> sparse.csr_array:
        """A square root of the prior covariance that is independent of all the data, such as a
        new group's. `apply` leaves it out."""
        return sparse.csr_array((len(inputs), 0))

    def alone(self, rows: Rows, engine: str) -> "Solver":
        """Its own form at the data's rows. Only a term that has no basis to sum needs one."""
        raise NotImplementedError


class Solver(ABC):
    """A model's terms at its rows: the Gaussians that share one analysis.

    It pickles, and threads may share it.
    """

    shares_factor = False  # whether patterns of missing values may, through `Gaps`
    tells_changes = False
    sums_targets = False  # whether its Gaussians have `Conditioned.covary`

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self).__name__,)

    def guided(self, params: Params) -> "Solver":
        """The same, at its most accurate for parameters like these."""
        return self

    def on(self, executor: Any) -> "Solver":
        """If it can, with its rows on this executor's workers. None brings them back."""
        return self

    @property
    def spread_out(self) -> bool:
        """Whether its rows are on workers, so that it must itself stay in this process."""
        return False

    def rougher(self) -> "Solver | None":
        """If it has one, a quicker and less accurate form for the first steps of a search."""
        return None

    def suits(self, params: Params) -> bool:
        """Whether `guided` would gain little."""
        return True

    @abstractmethod
    def gaussian(self, params: Params, noise: Array) -> Gaussian:
        """With these parameters, which obey the rules, and these variances of the noise."""

    def toward(self, targets: Rows) -> "Solver":
        """The same, prepared to predict at ``targets``. Its Gaussians become `Conditioned`."""
        raise NotImplementedError

    def for_draws(self, params: Params) -> "Solver":
        """After `toward`: the same, or one that can draw jointly at so many targets.

        The parameters will be like these.
        """
        return self

    def noise_at(self, targets: Rows, usual: Array) -> Array:
        """The variance of new values' noise, which by the family is ``usual``."""
        return usual

    def draw_anew(
        self,
        terms: Mapping[str, Term],
        targets: Rows,
        params: Params,
        rng: np.random.Generator,
        count: int,
    ) -> Array:
        """After `for_draws`: draws of the terms that ignore the data, (targets, count)."""
        each = [
            term.draw(targets.inputs[key], own(key, term, params), rng, count) * targets.factor(key)
            for key, term in terms.items()
        ]
        return np.sum(each, axis=0)

    def changes(self, gaussian: Gaussian, nearby: Sequence[Params], columns: Array) -> Array:
        """How the terms' covariance times the columns changes towards some nearby parameters.

        The result is (n, columns, nearby), to first order. It needs ``tells_changes``.
        """
        raise NotImplementedError

    @property
    @abstractmethod
    def factor_bytes(self) -> int:
        """The memory that one `Factorized` takes."""

    @property
    def operations(self) -> float:
        """About how many one `Factorized` takes."""
        return (self.factor_bytes / 8) ** 1.5


def unseen_root(terms: Mapping[str, Term], rows: Rows, params: Params) -> sparse.csr_array:
    """`Term.unseen` for a sum."""
    roots = [
        term.unseen(rows.inputs[key], own(key, term, params)).multiply(rows.factor(key))
        for key, term in terms.items()
    ]
    return sparse.hstack(roots, format="csr") if roots else sparse.csr_array((len(rows), 0))


def own(key: str, part: Part, values: Mapping[str, Any]) -> dict[str, Any]:
    """A part's share of a model's parameters, whose names begin with the part's key."""
    found = {name: values[key + name] for name in part.rules if key + name in values}
    return found | {BORROWED + name: values[name] for name in part.borrows if name in values}


def keyed(key: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `own`."""
    return {n[1:] if n.startswith(BORROWED) else key + n: value for n, value in values.items()}
