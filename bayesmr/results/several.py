"""The fit of several responses."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_count
from bayesmr.common.lazy import lazy
from bayesmr.common.transforms import IDENTITY, Transform
from bayesmr.common.types import Array, Seed
from bayesmr.inputs.joint_model import JointModel
from bayesmr.inputs.several import Several
from bayesmr.model.prediction import Aim, Predictor, Scenario
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm, Structure
from bayesmr.results.one_of_several import ResponseFit, ResponsePredictor
from bayesmr.results.result import Fit


class _Together(Predictor):
    """For joint draws of all the responses, one after another."""

    def __init__(self, each: Sequence[ResponsePredictor]) -> None:
        rows = reduce(Rows.then, [predictor.rows for predictor in each])
        super().__init__(each[0].model, rows, each[0].scenarios, checked=False)
        self._each = each

    def _transform(self, scenario: Scenario) -> Transform:
        return IDENTITY

    def _expected(self, values: Array, scenario: Scenario) -> Array:
        parts = zip(self._each, np.split(values, len(self._each), axis=-1), strict=True)
        return np.hstack([predictor.drawn(own, scenario) for predictor, own in parts])


class JointFit(Fit):
    """`predict`, `simulate` and `total` are of all the responses. For the rest, choose one."""

    data: Several
    additive: JointModel

    @lazy
    def responses(self) -> dict[str, ResponseFit]:
        return {name: ResponseFit(self, k) for k, name in enumerate(self.data.names)}

    def __getitem__(self, name: str) -> Fit:
        """By the left side of its formula, or by the column there."""
        found = [f for f in self.responses.values() if f.data.formula.response.columns == [name]]
        if name not in self.responses and len(found) != 1:
            raise KeyError(
                f"The responses are {', '.join(map(repr, self.responses))}, not {name!r}."
            )
        return self.responses[name] if name in self.responses else found[0]

    @property
    def structure(self) -> Structure:
        raise self.data.needs_one()

    @property
    def field(self) -> SpatialTerm:
        raise self.data.needs_one()

    def _along_responses(self, each: Sequence[Any]) -> Any:
        found = xr.concat(each, "response", coords="minimal", compat="override")
        return found.assign_coords(response=self.data.names)

    def predict(self, X_new: Any, covariates: Any = None, **options: Any) -> xr.Dataset:
        each = [fit.predict(X_new, covariates, **options) for fit in self.responses.values()]
        return self._along_responses(each)

    def total(self, table: Any, covariates: Any = None, **options: Any) -> pd.DataFrame:
        each = {name: f.total(table, covariates, **options) for name, f in self.responses.items()}
        return pd.concat(each, names=["response"])

    def simulate(
        self,
        X_new: Any,
        draws: int = 100,
        *,
        covariates: Any = None,
        conditional: bool = True,
        without: str | Sequence[str] | None = None,
        random_seed: Seed = None,
        executor: Any = None,
    ) -> xr.DataArray:
        draws, how = as_count("draws", draws), Aim(new_field=not conditional)
        each = [
            fit.aimed(fit.data.given_rows(X_new, covariates, without=without), draws, how)
            for fit in self.responses.values()
        ]
        rng, workers = np.random.default_rng(random_seed), self._workers.on(executor)
        values = _Together(each).simulate(draws, rng, workers, conditional).values
        parts = zip(each, np.split(values, len(each), axis=-1), strict=True)
        found = self._along_responses(
            [aimed.label(own).rename(replicate="draw") for aimed, own in parts]
        )
        return found.transpose("draw", ...)

    def drawn_again(self, rng: np.random.Generator) -> Array:
        if any(part.sides is not None for part in self.data.parts):
            raise ValueError("New data cannot be censored alike. Use method='laplace'.")
        return self.additive.draw(self.estimated, rng, np.zeros((1, self.data.y.size)), self.beta)[
            0
        ]

    def cross_validate(self, *arguments: Any, **options: Any) -> Any:
        raise self.data.needs_one()

    def log_density(self, *arguments: Any, **options: Any) -> Any:
        raise self.data.needs_one()
