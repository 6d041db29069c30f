"""What a `Field` holds: its term and its parameters, and then the model that it has entered."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_finite, as_locations, one_of
from bayesmr.common.frames import as_pandas
from bayesmr.common.parallel import Workers
from bayesmr.common.ranges import require_known
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names
from bayesmr.geometry.systems import from_geometry, has_geometry, own_system
from bayesmr.inputs.adjacency import graph_of
from bayesmr.inputs.classes import Classes
from bayesmr.inputs.columns import Roles, as_table, known_codes, numbers
from bayesmr.inputs.dates import require_even_count
from bayesmr.inputs.geography import Geography
from bayesmr.lattice.base import LatticeBase
from bayesmr.model.data import Data
from bayesmr.model.parameters import GivenPrior, Parameter
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import SpatialTerm, Structure, require_structure
from bayesmr.pymc.arguments import (
    as_constant,
    as_inputs,
    as_parameter,
    as_tensor,
    constant_data,
    current,
    enclosing_model,
    shape_of,
)
from bayesmr.pymc.latent import Latent, latent
from bayesmr.pymc.parameters import declare, derive, restrain
from bayesmr.terms.districts import Districts
from bayesmr.terms.multiscale.covariance import MultiscaleField
from bayesmr.terms.multiscale.dynamics import KINDS, Dynamics
from bayesmr.terms.multiscale.in_time import FieldInTime
from bayesmr.terms.multiscale.levels import Multiscale
from bayesmr.wavelet.options import SOFTNESS
from bayesmr.wavelet.rooted import RootedWavelet
from bayesmr.wavelet.structure import Wavelet


def as_times(time: Any) -> Any:
    """Dates become days. A tensor is left as it is."""
    if time is None or as_tensor(time) is not None:
        return time
    column = pd.Series(as_pandas(time) if np.ndim(time) else [time])
    days = numbers(as_table("time", {"time": column}, ["time"], Roles(["time"]))["time"])
    return as_finite("time", days).reshape(np.shape(time))


def default_term(
    X: Any, time: Any, dynamics: str, stationary: bool, where: Geography
) -> Multiscale:
    X = current("X", X)
    if has_geometry(X):
        where = Geography(where.crs or own_system(X), where.lonlat)
        X = from_geometry("X", X, own_system(X))
    points = as_locations("X", X)
    if points.shape[1] > 3:
        raise ValueError(f"X must have shape (n, d) with d of 1, 2 or 3, got {points.shape}.")
    names = list(column_names(X))
    table = pd.DataFrame(points, columns=names if len(names) == points.shape[1] else None)
    if len(table.drop_duplicates()) < 2:
        raise ValueError("X must have at least two distinct places, to set the field's scale.")
    frame = where.frame(table)
    points = frame.locations("X", table)
    field = MultiscaleField.over(frame, points, not stationary, True)
    if time is None:
        return field
    times = current("time", as_inputs("X", field, X, time))[:, -1]
    kind = one_of("dynamics", dynamics, KINDS)
    if kind != "iid":
        require_even_count(times, "the field")
    return FieldInTime.of(field, Dynamics.over(kind, times, field.units(points), "The field"))


def _as_ids(label: str, ids: Any) -> pd.Series:
    if as_tensor(ids) is not None or np.ndim(ids := as_pandas(ids)) != 1:
        raise ValueError(f"With adjacency, {label} must be a column of ids, and not a pm.Data.")
    column = pd.Series(ids)
    name = "id" if column.name is None else str(column.name)
    return as_table(label, {name: column}, [name], Roles(labels=[name]))[name]


def district_term(ids: Any, adjacency: Any) -> Districts:
    graph = graph_of(adjacency, _as_ids("X", ids), "the field")
    return Districts(graph.ids, graph.edges)


def structured_term(structure: Structure, X: Any, params: dict[str, Any]) -> SpatialTerm:
    """It removes from ``params`` what is no parameter, and adds any that are usually constant."""
    require_structure(structure)
    if isinstance(structure, Wavelet):
        if (root := params.pop("root", None)) is None or as_tensor(root) is not None:
            raise ValueError(
                "A Wavelet needs root=, a constant, as from its approximate or estimate, or a "
                "fit's params['root']."
            )
        return RootedWavelet(structure, root, params.pop("softness", SOFTNESS))
    rows = Rows.at(structure.inside("X", current("X", X)))
    fixed = {n: constant_data(v) for n, v in params.items() if as_tensor(v) is None}
    priors = {n: GivenPrior((), "", None) for n in params if n not in fixed}
    settings = Settings("bayes", fixed, priors, {}, "auto", 1, 1, Workers())
    term = structure.field(Data(rows, np.zeros(len(rows))), settings, np.random.default_rng(0))
    params.update(term.held or {})
    return term


class FieldState:
    def __init__(
        self, name: str, term: SpatialTerm, X: Any, time: Any, params: Mapping[str, Any]
    ) -> None:
        require_known(term.rules, params)
        self.name, self.term, self.time, self._X = name, term, time, X
        self.params = {n: as_parameter(term.rules, n, value) for n, value in params.items()}
        self.fixed = {n: constant_data(v) for n, v in self.params.items() if as_tensor(v) is None}
        self.shapes = {n: shape_of(v) for n, v in self.params.items() if n not in self.fixed}
        term.parameters(self._given_shapes, 1.0)  # it raises if they contradict each other
        self.inputs("X", None, None)
        self.predicted: Callable[[Any], Any] | None = None
        self.likelihood: Any = None  # the `Conditionals` of the one that integrates it out
        self._latent: Latent | None = None
        self._model: Any = None

    @property
    def _given_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: value.shape for name, value in self.fixed.items()} | self.shapes

    def inputs(self, label: str, X: Any, time: Any) -> Any:
        """As a tensor. Without X they are the field's own places, and then by default its times."""
        if isinstance(self.term, Districts):
            ids = _as_ids(label, self._X if X is None else X)
            return as_constant(1.0 * known_codes(Classes(self.term.graph.ids), ids)[:, None])
        if self.time is None:
            time = None
        elif time is None and X is not None:
            raise ValueError(f"The field {self.name!r} changes in time, so {label} needs time=.")
        else:
            time = self.time if time is None else as_times(time)
        return as_inputs(label, self.term, self._X if X is None else X, time)

    def require_unused(self) -> None:
        if self.predicted is not None:
            raise ValueError(
                f"The field {self.name!r} is in a model already. Only one likelihood can integrate "
                "a field out. For several that share it, use its prior in all of them."
            )

    def require_same_model(self) -> None:
        if self._model is not None and self._model is not enclosing_model():
            raise ValueError(
                f"The field {self.name!r} belongs to another model. Use it there, before any copy "
                "is made by pm.do or pm.observe, or make a new bmr.Field."
            )

    def without_surface(self) -> SpatialTerm:
        """The term with one standard deviation everywhere, unless the user has said otherwise."""
        if not isinstance(self.term, Multiscale) or {*self.term.minor} & {*self.params}:
            return self.term
        return self.term.changed(waves=None)

    def enter(self, term: SpatialTerm, parameters: Sequence[Parameter]) -> dict[str, Any]:
        """Give the rest of these parameters their default priors, and return all of them."""
        self._model, self.term = enclosing_model(), term
        rest = [parameter for parameter in parameters if parameter.name not in self.params]
        self.params |= declare(rest, {}, f"{self.name}_".__add__)
        restrain(f"{self.name}_unresolved", term, self.params)
        if isinstance(term, Multiscale) and "range" not in self.params and (rest or self.shapes):
            example: dict[str, Array] = {p.name: p.start for p in parameters} | self.fixed
            derive(f"{self.name}_range", term, "range", self.params, example)
        return self.params

    def sampled(self, inputs: Any) -> Any:
        """Its values, for any likelihood."""
        self.require_same_model()
        if self._latent is None:
            self.require_unused()
            term = self.term.plain() if isinstance(self.term, LatticeBase) else self.term
            params = self.enter(term, term.parameters(self._given_shapes, 1.0))
            self._latent = latent(self.name, term, params)
            self.predicted = self._latent.predicted
        return self._latent.sampled(inputs)
