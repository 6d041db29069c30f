"""Data as a user gave them, which can also read that user's new rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure
from bayesmr.model.term import Term
from bayesmr.observations.normal import Normal


class Source(Data, ABC):
    structure: Structure | None  # of the main field
    covariate_names: tuple[str, ...]  # the columns that a new row needs beside its place

    @abstractmethod
    def terms(self, settings: Settings, rng: np.random.Generator) -> Mapping[str, Term]:
        """By the key that begins the names of their parameters."""

    @abstractmethod
    def rows_at(self, X: Any, covariates: Any, support: Any = None) -> Rows:
        """From the arguments of `Fit.predict`."""

    @abstractmethod
    def typical(self) -> dict[str, Any]:
        """A value to hold each covariate at, for a map."""

    @property
    @abstractmethod
    def description(self) -> dict[str, str]:
        """The model in the user's words, for the report."""

    def model(self, settings: Settings, rng: np.random.Generator) -> AdditiveModel:
        return self.model_of(self.terms(settings, rng), settings)

    def model_of(self, terms: Mapping[str, Term], settings: Settings) -> AdditiveModel:
        model = AdditiveModel(self, terms, Normal(self, terms), settings.engine)
        held = (
            settings.fixed if model.field is None or model.field.held is None else model.field.held
        )
        return model.holding(held, {name: prior.shape for name, prior in settings.priors.items()})
