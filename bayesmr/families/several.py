"""The families of several responses as one, for their rows one after another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from bayesmr.common.ranges import Rule
from bayesmr.common.transforms import Transform
from bayesmr.common.types import Array, Params
from bayesmr.model.family import NONE, Family, Slopes
from bayesmr.model.rows import Rows
from bayesmr.model.term import Observation, keyed

RESPONSE = "response"
"""Among the rows' inputs, the key of each row's response, which is followed by its place."""
SPAN = 2.0**40
"""Under `Families`, a row's size is its own plus this times its response's number."""


class Member(NamedTuple):
    """One response. Its family keeps the share ``kept`` of its noise's variance, and a term has
    the rest. ``names`` are those of the parameters that its family reads."""

    prefix: str
    family: Any
    names: Sequence[str]
    kept: float

    def params(self, params: Params) -> dict[str, Array]:
        own = {name: params[self.prefix + name] for name in self.names}
        return own | ({"noise": own["noise"] * np.sqrt(self.kept)} if self.kept < 1 else {})

    def pulled(self, name: str, slope: Any) -> Any:
        """From a derivative in one of those to a derivative in the model's parameter."""
        return slope * np.sqrt(self.kept) if name == "noise" else slope


class _Several(Observation):
    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self.minor = tuple(m.prefix + name for m in members for name in m.family.minor)

    @property
    def rules(self) -> Mapping[str, Rule]:
        return {m.prefix + n: rule for m in self.members for n, rule in m.family.rules.items()}

    @property
    def identity(self) -> tuple[Any, ...]:
        return tuple(v for m in self.members for v in (m.prefix, m.kept, *m.family.identity))


def own_rows(rows: Rows, response: int) -> tuple[Array, Rows]:
    """Which rows are a response's, and as much of them as its family reads."""
    chosen = np.flatnonzero(rows.inputs[RESPONSE][:, 0] == response)
    places, sizes = rows.inputs[RESPONSE][chosen, 1:], rows.weights[chosen] % SPAN
    return chosen, Rows({"": places}, np.empty((chosen.size, 0)), sizes)


@dataclass(frozen=True, eq=False)
class _Piecewise(Transform):
    """For each response: the start of its parameters' names, its rows, and its transform."""

    pieces: Sequence[tuple[str, Array, Transform]]

    def _each(self, method: str, y: Array) -> Array:
        found = np.empty(y.shape)
        for _, rows, transform in self.pieces:
            found[..., rows] = getattr(transform, method)(y[..., rows])
        return found

    def forward(self, y: Array) -> Array:
        return self._each("forward", y)

    def inverse(self, z: Array) -> Array:
        return self._each("inverse", z)

    def log_slope(self, y: Array) -> Array:
        return self._each("log_slope", y)

    def by_parameter(self, y: Array) -> dict[str, tuple[Array, Array]]:
        found = {}
        for prefix, rows, transform in self.pieces:
            for name, slopes in transform.by_parameter(y[..., rows]).items():
                both = np.zeros((2, *y.shape))
                both[..., rows] = slopes
                found[prefix + name] = both[0], both[1]
        return found


class Normals(_Several):
    """Every response has normal errors, after its own transform."""

    additive = True

    def _each(self, rows: Rows) -> Iterator[tuple[Member, Array, Rows]]:
        return ((member, *own_rows(rows, k)) for k, member in enumerate(self.members))

    def transform(self, params: Params, rows: Rows | None = None) -> Transform:
        each = self._each(cast(Rows, rows))
        return _Piecewise(
            [(m.prefix, at, m.family.transform(m.params(params))) for m, at, _ in each]
        )

    def variance(self, params: Params, rows: Rows) -> Array:
        found = np.empty(len(rows))
        for member, at, own in self._each(rows):
            found[at] = member.family.variance(member.params(params), own)
        return found

    def pullback(self, params: Params, rows: Rows, variance: Array) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for member, at, own in self._each(rows):
            slopes = member.family.pullback(member.params(params), own, variance[at])
            found |= {member.prefix + n: member.pulled(n, slope) for n, slope in slopes.items()}
        return found

    def add_changes(
        self, params: Params, rows: Rows, nearby: Sequence[Params], columns: Array, out: Array
    ) -> None:
        for member, at, own in self._each(rows):
            part, others = out[at], [member.params(p) for p in nearby]
            member.family.add_changes(member.params(params), own, others, columns[at], part)
            out[at] = part


class Families(_Several, Family):
    """Some response is not normal. Those that are have a censored family with no limits."""

    name = "several"

    def __init__(self, members: Sequence[Member]) -> None:
        super().__init__(members)
        families = [member.family for member in members]
        self.least_weight = min(family.least_weight for family in families)
        self.follows_start = all(family.follows_start for family in families)
        self.propagates = all(family.propagates for family in families)
        self.matches_moments = all(family.matches_moments for family in families)

    def other_starts(self) -> list[Params]:
        each = [keyed(m.prefix, start) for m in self.members for start in m.family.other_starts()]
        return [{name: value for start in each for name, value in start.items()}] * bool(each)

    def for_prediction(self) -> Family:
        return Families([m._replace(family=m.family.for_prediction()) for m in self.members])

    def _split(self, params: Params, size: Array) -> Iterator[tuple[Member, Params, Array, Array]]:
        for k, member in enumerate(self.members):
            if (at := size // SPAN == k).any():
                yield member, member.params(params) if params else NONE, at, size[at] % SPAN

    def split(self, params: Params, size: Array) -> list[tuple[Family, Params, Any, Array]]:
        return [(member.family, *rest) for member, *rest in self._split(params, size)]  # type: ignore[misc]

    def _each(self, find: Callable[..., Any], params: Params, size: Array, *arrays: Array) -> Any:
        """``find`` takes a family, its parameters, its rows' sizes and their part of the arrays."""
        size, *whole = np.broadcast_arrays(size, *arrays)
        found = None
        for member, own, at, sizes in self._split(params, size):
            part = find(member.family, own, sizes, *(array[at] for array in whole))
            part = np.array(np.broadcast_arrays(*part) if isinstance(part, tuple) else part)
            found = np.empty((*part.shape[:-1], *size.shape)) if found is None else found
            found[..., at] = part
        return found

    def _of_values(self, method: str, params: Params, y: Array, size: Array, *rest: Array) -> Any:
        def find(family: Family, own: Params, sizes: Array, y: Array, *rest: Array) -> Any:
            found = getattr(family, method)(own, y, sizes, *rest)
            return np.zeros(y.shape) if found is None else found

        return self._each(find, params, size, y, *rest)

    def _named(self, method: str, params: Params, y: Array, size: Array, *rest: Array) -> Any:
        """Derivatives in each parameter, which are zero at the other responses' rows."""
        found = {}
        for member, own, at, sizes in self._split(params, size):
            each = getattr(member.family, method)(own, y[at], sizes, *(v[at] for v in rest))
            for name, slopes in each.items():
                parts = np.broadcast_arrays(*slopes) if isinstance(slopes, tuple) else [slopes]
                whole = np.zeros((len(parts), y.size, *parts[0].shape[1:]))
                whole[:, at] = member.pulled(name, np.array(parts))
                found[member.prefix + name] = tuple(whole) if len(parts) > 1 else whole[0]
        return found

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {}  # each response has checked its own

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        return self._each(lambda f, p, size, mean: f.link(mean, size, p), params, size, mean)

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return self._each(lambda f, p, size, eta: f.mean(eta, size, p), params, size, eta)

    def start(self, y: Array, size: Array) -> Array:
        return self._each(lambda family, _, size, y: family.start(y, size), NONE, size, y)

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return self._of_values("kernel", params, y, size, eta)

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        return self._of_values("constant", params, y, size)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        return tuple(self._of_values("slopes", params, y, size, eta))

    def added_curvature(self, params: Params, y: Array, size: Array, eta: Array) -> Array | None:
        added = self._of_values("added_curvature", params, y, size, eta)
        return added if added.any() else None

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        return self._named("by_parameter", params, y, size, eta)

    def predictive_slopes(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> dict[str, Array]:
        return self._named("predictive_slopes", params, y, size, mean, variance)

    def log_predictive(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> Array:
        return self._of_values("log_predictive", params, y, size, mean, variance)

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return self._of_values("below", params, y, size, eta)

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return self._each(lambda f, p, size, eta: f.draw(p, size, eta, rng), params, size, eta)

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        return tuple(self._each(lambda f, *given: f.moments(*given), params, size, mean, variance))
