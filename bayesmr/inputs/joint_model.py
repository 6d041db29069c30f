"""The model of several responses, and the correlations that follow from its loadings."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.spatial.distance import pdist

from bayesmr.common.transforms import Transform
from bayesmr.common.types import Array, Params
from bayesmr.families.several import Families, Normals, own_rows
from bayesmr.gaussian.mixture import Link
from bayesmr.geometry.points import evenly_spaced
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.checks import Checks, LeaveOneOut, family_checks
from bayesmr.model.term import own
from bayesmr.terms.multiscale.levels import Multiscale
from bayesmr.terms.shared import SHARED_NOISE, Loaded

_SAMPLE = 200  # places, at which a field's variance over the region is measured


class Factor(NamedTuple):
    """A field or an error: its key, and the responses that have it, its own first."""

    key: str
    responses: list[int]


def regional_shares(field: Multiscale, inputs: Array) -> Array:
    """How much of each level's variance shows as variation among these places.

    The rest is nearly constant there, and so the data cannot tell it from the mean.
    """
    places = np.unique(field.units(inputs), axis=0)
    squares = pdist(places[evenly_spaced(len(places), _SAMPLE)], "sqeuclidean")
    return -np.expm1(-np.outer(4.0 ** np.arange(field.levels), squares) / 2).mean(axis=1)


class JointModel(AdditiveModel):
    """``alone`` has each response's model without the others, whose parameters it keeps."""

    stacks = False
    alone: Sequence[AdditiveModel]
    fields: Sequence[Factor]
    errors: Sequence[Factor]
    regional: Mapping[str, Array]  # the `regional_shares` of each of the fields
    observation: Normals | Families

    def piece(self, response: int, params: Params) -> tuple[Array, Transform]:
        """A response's rows, and what leads from its terms and its shared error to its values."""
        at, rows = own_rows(self.rows, response)
        member = self.observation.members[response]
        return at, member.family.transform(member.params(params), rows)

    def checks(self, errors: LeaveOneOut, params: Params, values: Array) -> Checks:
        found = np.empty((4, *values.shape))
        for k in range(len(self.alone)):
            at, transform = self.piece(k, params)
            mine, y = LeaveOneOut(*(part[..., at] for part in errors)), values[..., at]
            found[..., at] = (
                mine.checks(y, transform)
                if self.family is None
                else family_checks(cast(Link, transform), mine, y)
            )
        return Checks(*found)

    def _added(self, factors: Sequence[Factor], variances: list[Array], samples: Params) -> Array:
        """The responses' covariance, for stacked parameters."""
        total = np.zeros((len(variances[0]), *[len(self.alone)] * 2))
        for (key, responses), variance in zip(factors, variances, strict=True):
            loads, term = np.zeros(total.shape[:2]), self.terms[key]
            shared = isinstance(term, Loaded) and term.multipliers(own(key, term, samples))
            loads[:, responses] = 1.0 if shared is False else shared
            total += variance[:, None, None] * loads[:, :, None] * loads[:, None]
        return total

    def _correlations(self, samples: Params) -> dict[str, Array]:
        found: dict[str, Array] = {}
        members = self.observation.members
        if self.fields:
            variances = []
            for key, _ in self.fields:
                field: Any = getattr(self.terms[key], "term", self.terms[key])
                params = own(key, field, samples)
                variances.append(params["sigma"] ** 2 * (field.shares(params) @ self.regional[key]))
            found |= self._named("field", self.fields, self._added(self.fields, variances, samples))
        if self.errors:
            noises = [samples.get(m.prefix + "noise", np.zeros(1)) ** 2 for m in members]
            shared = [SHARED_NOISE * noises[factor.responses[0]] for factor in self.errors]
            total = self._added(self.errors, shared, samples)
            for k, member in enumerate(members):
                total[:, k, k] += member.kept * noises[k]
            found |= self._named("error", self.errors, total)
        return found

    def _named(self, kind: str, factors: Sequence[Factor], total: Array) -> dict[str, Array]:
        pairs = {pair for f in factors for pair in combinations(sorted(f.responses), 2)}
        return {
            self.correlation_name(kind, a, b): total[:, a, b]
            / np.sqrt(total[:, a, a] * total[:, b, b])
            for a, b in sorted(pairs)
        }

    def correlation_name(self, kind: str, first: int, second: int) -> str:
        members = self.observation.members
        return f"{members[first].prefix}{members[second].prefix}{kind}_correlation"

    def reported(self, free: Params) -> dict[str, Array]:
        params = super().reported(free)
        each = self._correlations({name: value[None] for name, value in params.items()})
        return params | {name: value[0, ...] for name, value in each.items()}

    def reported_each(self, samples: Params) -> dict[str, Array]:
        each = super().reported_each(samples)
        return each | self._correlations(each)
