"""Data as a user gave them, which can also read that user's new rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmr.common.frames import as_pandas
from bayesmr.common.types import Array
from bayesmr.families.censored import sides
from bayesmr.families.normal import Normal
from bayesmr.families.registry import BY_NAME, kind_of
from bayesmr.inputs.coefficient_priors import with_given_priors
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import SpatialTerm, Structure
from bayesmr.model.term import Observation, Term
from bayesmr.solvers.choice import choose


class Source(Data, ABC):
    structure: Structure | None  # of the main field
    covariate_names: tuple[str, ...]  # the columns that a new row needs beside its place
    class_names: tuple[str, ...]  # those of them that hold classes or groups
    even_noise = False  # if so, the noise does not follow a field's varying standard deviation
    extends_as_learned = False  # if so, a covariance that was learned also predicts new sites
    family = "normal"
    trials: str | None = None  # the column of a binomial's trials
    time_names: tuple[str, ...] = ()  # those of the covariates that hold a field's times
    optional_names: tuple[str, ...] = ()  # and those that a map may hold at their `typical` value
    separated = False  # whether the likelihood alone would send a coefficient to infinity

    @property
    def row_labels(self) -> Sequence[Any]:
        return range(len(self.rows))

    @property
    def responses(self) -> Sequence["Source"]:
        """The data of each."""
        return [self]

    @property
    def kind(self) -> type[Observation]:
        """The class of its family."""
        return kind_of(self.family)

    @property
    def skewed(self) -> bool:
        """Whether a new value's distribution is other than normal."""
        return self.power is not None or self.family != "normal"

    @property
    def typical_weight(self) -> float:
        """A new row's, wherever its noise enters its mean. The weights' scale then cancels."""
        return float(np.median(self.rows.weights[self.present])) if self.family == "normal" else 1.0

    @property
    def sides(self) -> Array | None:
        """If some values are limits: −1 where the truth is below one, and 1 where it is above."""
        return sides(self.rows.weights) if self.family == "censored" else None

    def only(self, design: Array, kept: Sequence[bool]) -> Array:
        """What some of the user's columns add to a design."""
        return design * kept

    @abstractmethod
    def terms(self, settings: Settings, rng: np.random.Generator) -> Mapping[str, Term]:
        """By the key that begins the names of their parameters."""

    @abstractmethod
    def rows_at(
        self,
        X: Any,
        covariates: Any,
        support: Any = None,
        replicates: int | None = None,
        without: Any = None,
    ) -> Rows:
        """From the arguments of `Fit.predict`, for the fit's own replicates or so many new ones."""

    def given_rows(self, X: Any, covariates: Any, support: Any = None, without: Any = None) -> Rows:
        """`rows_at` for points that a user gave, and that are not the cells of our own grid."""
        return self.rows_at(as_pandas(X), as_pandas(covariates), support, without=without)

    @abstractmethod
    def typical(self) -> dict[str, Any]:
        """A value to hold each covariate at, for a map."""

    @property
    @abstractmethod
    def description(self) -> dict[str, str]:
        """The model in the user's words, for the report."""

    @property
    @abstractmethod
    def labels(self) -> tuple[list[str], dict[str, str]]:
        """The user's term that each column of the design belongs to, and each key."""

    @property
    @abstractmethod
    def slopes(self) -> dict[str, Array]:
        """The user's columns that are fitted as they are, with one coefficient."""

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        return () if self.structure is None else self.structure.frame.user_names

    def title(self, field: SpatialTerm | None) -> str:
        """The model in a line, given the main field that was fitted."""
        return repr(field if isinstance(self.structure, SpatialTerm) else self.structure)

    def coordinates(self) -> dict[str, Any]:
        """Of the rows, for xarray."""
        return {} if self.structure is None else self.structure.frame.coordinates(self.points)

    def model_of(
        self, terms: Mapping[str, Term], settings: Settings, dense: bool | None = None
    ) -> AdditiveModel:
        """``dense`` repeats a saved fit's choice of solver."""
        field = main if isinstance(main := terms.get(""), SpatialTerm) else None
        held = settings.fixed if field is None or field.held is None else field.held
        surface = None if field is None or self.even_noise else field.noise_surface
        if "sigma_slopes" in held and "noise_slopes" not in {*held, *settings.priors}:
            surface = surface if field and field.penalized else None  # a lattice given in full
        noise: Observation = Normal(self, terms, surface=surface, power=self.power)
        if self.family != "normal":
            noise = BY_NAME[self.family](self)
        solver = choose(terms, self, settings.engine, self.family == "normal", dense)
        model = AdditiveModel(self, terms, noise, solver, settings.engine)
        design, others = with_given_priors(self.design, settings.priors, model.rules)
        return model.changed(design=design).holding(held, {n: p.shape for n, p in others.items()})


def require_same_index(**arguments: Any) -> None:
    """Rows are matched by position, which is a mistake if pandas has them in another order."""
    indexed = [(name, value.index) for name, value in arguments.items() if hasattr(value, "iloc")]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        if not index.equals(reference) and set(index) == set(reference):
            raise ValueError(
                f"{name} has the rows of {first} in another order. Rows are matched by position: "
                "sort them alike, or pass arrays."
            )
