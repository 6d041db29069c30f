"""The data of several responses: the rows of each that have a value, one after another.

The responses are ranked by their number of values. Each has its own terms, as it would alone, and
loads on the fields and on the errors of those before it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import reduce
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import check_constants
from bayesmr.common.types import Array
from bayesmr.families.censored import Censored
from bayesmr.families.normal import Normal
from bayesmr.families.several import RESPONSE, SPAN, Families, Member, Normals
from bayesmr.inputs.bound import BoundField
from bayesmr.inputs.coefficient_priors import with_given_priors
from bayesmr.inputs.joint_model import Factor, JointModel, regional_shares
from bayesmr.inputs.source import Source
from bayesmr.inputs.table import Tabular
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.data import Data
from bayesmr.model.kernel import LocalTerm
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.term import Observation, Term, keyed
from bayesmr.solvers.choice import choose
from bayesmr.terms.shared import SHARED_NOISE, Loaded, RowError

_ERROR = "error_"
_LEAST_TOGETHER = 5  # rows that hold both of two responses, for their errors to be correlated


@contextmanager
def naming(response: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(f"In the model of {response}: {error}") from error


def _fields(part: Tabular) -> dict[tuple[Any, ...], str]:
    """The keys of the fields that no number or class multiplies, by what they are fields of."""
    found = {}
    for key, bound in part.bound.items():
        if isinstance(bound, BoundField) and bound.effect.by is None:
            effect, seasons = bound.effect, bound.seasons and tuple(bound.seasons.levels)
            found[bound.term.frame.user_names, effect.time and effect.time.text, seasons] = key
    return found


class Several(Source):
    """``parts`` are in the user's order. ``index`` has each one's rows of the table."""

    structure = None
    covariate_names = class_names = ()

    def __init__(self, parts: Sequence[Tabular]) -> None:
        self.parts, self.names = list(parts), [part.name for part in parts]
        self.prefixes = [part.formula.prefix for part in parts]
        if len(set(self.prefixes)) < len(parts):
            raise ValueError(f"The responses need names that differ, but are {self.names}.")
        self.index = [np.flatnonzero(part.present) for part in parts]
        self._ranked = sorted(range(len(parts)), key=lambda k: -self.index[k].size)
        self.family = "normal" if all(part.family == "normal" for part in parts) else "several"
        self._alike = len({part.coordinate_names for part in parts}) == 1
        for part in parts:
            part.even_noise = self.family != "normal" or not self._alike
        self._hold()

    def _hold(self) -> None:
        pairs = list(zip(self.parts, self.index, strict=True))
        each = [self.among(k, p.rows.take(at), at) for k, (p, at) in enumerate(pairs)]
        columns = [f"{part.name}: {name}" for part in self.parts for name in part.design.names]
        prior_sd = np.concatenate([part.design.prior_sd for part in self.parts])
        y = np.concatenate([part.y[at] for part, at in pairs])
        Data.__init__(self, reduce(Rows.then, each), y, ", ".join(self.names), columns, prior_sd)
        self.points = self.rows.inputs[RESPONSE][:, 1:]

    @property
    def responses(self) -> Sequence[Source]:
        return self.parts

    def rows_of(self, response: int) -> slice:
        first = sum(at.size for at in self.index[:response])
        return slice(first, first + self.index[response].size)

    def columns_of(self, response: int) -> slice:
        first = sum(part.design.width for part in self.parts[:response])
        return slice(first, first + self.parts[response].design.width)

    def spread(self, response: int, values: Array) -> Array:
        """From all the responses' values, along the last axis, to one's rows of the table."""
        found = np.full((*values.shape[:-1], self.parts[response].y.size), np.nan)
        found[..., self.index[response]] = values[..., self.rows_of(response)]
        return found

    def with_values(self, y: Array) -> Self:
        data = copy(self)
        data.parts = [part.with_values(self.spread(k, y)) for k, part in enumerate(self.parts)]
        Several._hold(data)
        return data

    def with_response(self, response: int, y: Array) -> Array:
        """All the values, with these for one response. A row that it has lost is lost to all."""
        lost = np.isnan(y) & self.parts[response].present
        each = [y if k == response else part.y for k, part in enumerate(self.parts)]
        each = [np.where(lost, np.nan, own)[at] for own, at in zip(each, self.index, strict=True)]
        return np.concatenate(each)

    @lazy
    def _field_keys(self) -> dict[str, dict[int, str]]:
        """For each field, the responses that have it, and the key of their own like it."""
        found, each = {}, [_fields(part) for part in self.parts]
        for rank, k in enumerate(self._ranked):
            for kind, key in each[k].items():
                later = (j for j in self._ranked[rank:] if kind in each[j])
                found[self.prefixes[k] + key] = {j: each[j][kind] for j in later}
        return found

    @lazy
    def errors(self) -> list[Factor]:
        noisy, found = (
            [k for k in self._ranked if self.parts[k].family in ("normal", "censored")],
            [],
        )
        for rank, k in enumerate(noisy):
            counts = {
                j: np.intersect1d(self.index[k], self.index[j]).size for j in noisy[rank + 1 :]
            }
            if later := [j for j, count in counts.items() if count >= _LEAST_TOGETHER]:
                found.append(Factor(self.prefixes[k] + _ERROR, [k, *later]))
        return found

    def is_first(self, response: int) -> bool:
        """Whether it loads on no other response's field or error."""
        factors = [*map(list, self._field_keys.values()), *(f.responses for f in self.errors)]
        return all(response not in responses[1:] for responses in factors)

    def among(self, response: int, rows: Rows, numbers: Array) -> Rows:
        """One response's rows as rows of the whole model.

        ``numbers`` are their places in the table, or −1 for a new one, whose error is its own.
        """
        n, inputs, by = len(rows), {}, {}
        for k, (prefix, part) in enumerate(zip(self.prefixes, self.parts, strict=True)):
            for key, stand_in in part.rows.inputs.items():
                users = self._field_keys.get(prefix + key, {k: key})
                if (own := users.get(response)) is None:
                    values, by[prefix + key] = stand_in[self.index[k][:1]].repeat(n, 0), np.zeros(n)
                else:
                    values, by[prefix + key] = rows.inputs[own], rows.by.get(own, np.ones(n))
                inputs[prefix + key] = _slotted(values, list(users), response)
        places = rows.points if self._alike else np.empty((n, 0))
        for key, users_of in self.errors:
            weights = rows.weights if self.parts[response].family == "normal" else np.ones(n)
            inputs[key] = _slotted(np.column_stack([numbers, weights, places]), users_of, response)
            by[key] = 1.0 * (numbers >= 0) * (response in users_of)
        inputs[RESPONSE] = np.column_stack([np.full(n, response), places])
        design = np.zeros((n, sum(part.design.width for part in self.parts)))
        design[:, self.columns_of(response)] = rows.design
        sizes = rows.weights + SPAN * response * (self.family != "normal")
        offset = np.broadcast_to(rows.offset, n)
        return Rows(inputs, design, sizes, None, offset, by, usable=rows.usable)

    def awaiting(self, response: int, rows: Rows, y: Array) -> Array:
        """For new rows of a response, the row of the table that each one is, or −1.

        That is the only row at its place and time that has other responses' values, but not this.
        """
        part, numbers = self.parts[response], np.full(len(rows), -1)
        lacking = np.isnan([self.spread(k, y) for k in range(len(self.parts))])
        waiting = np.flatnonzero(lacking[response] & ~lacking.all(axis=0))
        if not (keys := list(_fields(part).values())) or not waiting.size:
            return numbers
        old, new = (np.hstack([r.inputs[key] for key in keys]) for r in (part.rows, rows))
        places = pd.MultiIndex.from_arrays(old[waiting].T)
        alone = ~places.duplicated(keep=False)
        found = places[alone].get_indexer(pd.MultiIndex.from_arrays(new.T))
        return np.append(waiting[alone], -1)[found]

    def owner(self, name: str) -> int | None:
        """The response that a parameter belongs to, by the start of its name."""
        starts = [k for k, prefix in enumerate(self.prefixes) if name.startswith(prefix)]
        return max(starts, key=lambda k: len(self.prefixes[k]), default=None)

    def own_settings(self, response: int, settings: Settings) -> Settings:
        def share(values: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name.removeprefix(self.prefixes[response]): value
                for name, value in values.items()
                if self.owner(name) == response and not name.endswith(("loadings", "_correlation"))
            }

        return replace(settings, fixed=share(settings.fixed), priors=share(settings.priors))

    def terms(self, settings: Settings, rng: np.random.Generator) -> Mapping[str, Term]:
        each = zip(self.prefixes, self.parts, strict=True)
        return {
            p + key: term for p, part in each for key, term in part.terms(settings, rng).items()
        }

    def _member(self, response: int, alone: AdditiveModel) -> Member:
        family: Observation = alone.observation
        names = [*family.rules, *["sigma_slopes"] * ("noise_slopes" in family.rules)]
        if self.family != "normal" and alone.family is None:
            family = Censored(self.parts[response])
        shares = any(factor.responses[0] == response for factor in self.errors)
        return Member(self.prefixes[response], family, names, 1 - SHARED_NOISE * shares)

    def model_of(
        self, terms: Mapping[str, Term], settings: Settings, dense: bool | None = None
    ) -> AdditiveModel:
        alone = []
        for k, (prefix, part) in enumerate(zip(self.prefixes, self.parts, strict=True)):
            with naming(part.name):
                own = {key: terms[prefix + key] for key in part.rows.inputs}
                alone.append(part.model_of(own, self.own_settings(k, settings)))
        members = [self._member(k, model) for k, model in enumerate(alone)]
        fields = [Factor(key, list(users)) for key, users in self._field_keys.items()]
        regional = {
            key: regional_shares(cast(Any, terms[key]), self.parts[k].rows.inputs[users[k]])
            for key, users in self._field_keys.items()
            for k in list(users)[:1]
        }
        terms = {**terms, **self._errors(alone, members)}
        scales = np.array([model.observation.scale(model.data) for model in alone])
        for key, (first, *others) in (*fields, *self.errors):
            if others:
                terms[key] = Loaded(cast(LocalTerm, terms[key]), scales[others] / scales[first])
        normal = self.family == "normal"
        solver = choose(terms, self, settings.engine, normal, dense)
        observation = Normals(members) if normal else Families(members)
        model = JointModel(self, terms, observation, solver, settings.engine)
        model.alone, model.fields, model.errors, model.regional = (
            alone,
            fields,
            self.errors,
            regional,
        )
        return self._with_parameters(model, settings)

    def _errors(self, alone: list[AdditiveModel], members: list[Member]) -> dict[str, Term]:
        found: dict[str, Term] = {}
        for key, (k, *_) in self.errors:
            noise = alone[k].observation if alone[k].family is None else Normal(self.parts[k], {})
            names = [name for name in members[k].names if name != "power"]
            found[key] = RowError(noise, names, self.prefixes[k])
        return found

    def _with_parameters(self, model: JointModel, settings: Settings) -> JointModel:
        """Those that each response has alone, and the loadings."""
        model.fixed, model.free, model.names = {}, [], []
        for prefix, own in zip(self.prefixes, model.alone, strict=True):
            model.fixed |= keyed(prefix, own.fixed)
            model.names += [prefix + name for name in own.names]
            model.free += [replace(p, name=prefix + p.name) for p in own.free]
        model.design, priors = with_given_priors(self.design, settings.priors, model.rules)
        given = [name for name in settings.fixed if not name.endswith("_correlation")]
        if unknown := [n for n in (*given, *priors) if self.owner(n) is None]:
            raise ValueError(
                f"With several responses, a parameter's name begins with its response's, as in "
                f"{model.names[0]!r}; got {unknown[0]!r}."
            )
        loadings = {name: settings.fixed[name] for name in given if name.endswith("loadings")}
        model.fixed |= check_constants(model.rules, loadings)
        for key, term in model.terms.items():
            if isinstance(term, Loaded):
                model.names.append(name := key + "loadings")
                model.free += [replace(term.loadings, name=name)] * (name not in loadings)
        return model

    def rows_at(
        self,
        X: Any,
        covariates: Any,
        support: Any = None,
        replicates: int | None = None,
        without: Any = None,
    ) -> Rows:
        raise self.needs_one()

    def needs_one(self) -> ValueError:
        return ValueError(
            f"This is for one response at a time. Choose one, as in fit[{self.names[0]!r}]."
        )

    @property
    def kind(self) -> type[Observation]:
        return Normals if self.family == "normal" else Families

    @property
    def skewed(self) -> bool:
        return any(part.skewed for part in self.parts)

    def typical(self) -> dict[str, Any]:
        return {}

    @property
    def description(self) -> dict[str, str]:
        each = {f"Model of {part.name}": part.title(None) for part in self.parts}
        return {"Formula": "; ".join(part.formula.text for part in self.parts), **each}

    def title(self, field: Any) -> str:
        return "; ".join(part.title(None) for part in self.parts)

    @property
    def labels(self) -> tuple[list[str], dict[str, str]]:
        return list(self.design.names), {}

    @property
    def slopes(self) -> dict[str, Array]:
        return {}

    @property
    def identity(self) -> tuple[Any, ...]:
        return tuple(value for part in self.parts for value in part.identity)

    def coordinates(self) -> dict[str, Any]:
        names = np.repeat(self.names, [at.size for at in self.index])
        return {"response": ("point", names), "row": ("point", np.concatenate(self.index))}


def _slotted(inputs: Array, responses: list[int], response: int) -> Array:
    """If the term is shared, with the response's place among those that have it."""
    if len(responses) == 1:
        return inputs
    slot = responses.index(response) if response in responses else 0
    return np.column_stack([np.full(len(inputs), slot), inputs])
