"""One response of a fit of several: what ``fit["name"]`` gives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr

from bayesmr.common.compat import Trace
from bayesmr.common.lazy import lazy
from bayesmr.common.parallel import Workers
from bayesmr.common.transforms import Transform
from bayesmr.common.types import Array, Params, Seed
from bayesmr.families.censored import Censored, Limited, sides
from bayesmr.gaussian.mixture import Distribution, NormalMixture, new_values
from bayesmr.inference.estimate import Estimate
from bayesmr.inputs.joint_model import JointModel
from bayesmr.inputs.several import Several
from bayesmr.inputs.table import Tabular
from bayesmr.model.checks import LeaveOneOut
from bayesmr.model.extrapolation import check_floor, check_reach
from bayesmr.model.linearised import Linearised
from bayesmr.model.prediction import USUAL, Aim, Points, Predictor, Scenario
from bayesmr.model.rows import Rows
from bayesmr.model.term import own
from bayesmr.results.resampling import Bootstrap
from bayesmr.results.result import Fit

if TYPE_CHECKING:
    from bayesmr.results.several import JointFit


class ResponsePredictor(Predictor):
    """The whole model, aimed at new rows of one response."""

    def __init__(
        self, model: JointModel, response: int, own: Rows, whole: Rows,
        scenarios: Sequence[Scenario], how: Aim,
    ) -> None:  # fmt: skip
        super().__init__(model, whole, scenarios, how.quiet, how.checked)
        self._joint, self._response, self._own = model, response, own
        self._alone, self._member = model.alone[response], model.observation.members[response]
        field = self._alone.field if own.placed else None
        self._where = Points(field, own.points, how.quiet, own.usable)

    def _check(self, mean: Array, floored: Array) -> None:
        if self._checked:
            self._checked = False
            check_reach(self._alone, self._own, mean)
            check_floor(floored)

    def _noise(self, scenario: Scenario) -> Array:
        """With the shared errors, but for a row of the data, where they are predicted."""
        params, family = self._member.params(scenario.params), self._member.family
        found = family.variance(params, self._own)
        found = found + params["noise"] ** 2 if isinstance(family, Censored) else found
        for key, responses in self._joint.errors:
            if self._response in responses:
                term: Any = self._joint.terms[key]
                shared = term.variance(self.rows.inputs[key], own(key, term, scenario.params))
                found = found + np.where(self.rows.by[key], 0.0, shared)
        return found

    def _transform(self, scenario: Scenario) -> Transform:
        params, family = self._member.params(scenario.params), self._member.family
        if isinstance(family, Censored):
            return family.normalizing(params)
        return family.transform(params, self._own)

    def linearised(self) -> list[Linearised]:
        spread = partial(cast(Several, self._joint.data).spread, self._response)
        return [replace(part, spread=spread) for part in super().linearised()]

    def drawn(self, values: Array, scenario: Scenario) -> Array:
        """From draws of its terms to those of its expected values."""
        return self._expected(values, scenario._replace(new_mean=self.scenarios[0].new_mean))

    def new_values(self, workers: Workers) -> Distribution:
        found = cast(NormalMixture, super().new_values(workers))
        if not isinstance(self._alone.family, Censored):
            return found
        return Limited(found.means, found.sd, found.transform, sides(self._own.weights))


class ResponseFit(Fit):
    """Its predictions draw on all the responses. Its parameters are those of its own terms."""

    data: Tabular

    def __init__(self, whole: "JointFit", response: int) -> None:
        self.whole, self._response = whole, response
        self._prefix, alone = whole.data.prefixes[response], whole.additive.alone[response]
        settings = whole.data.own_settings(response, whole.settings)
        self.additive = alone
        data = whole.data.parts[response]
        super().__init__(data, settings, alone, self._own_estimate(), whole.provenance)

    def _own(self, values: Params) -> dict[str, Any]:
        return {p.name: values[self._prefix + p.name] for p in self.additive.free}

    def _spread(self, values: Array) -> Array:
        return self.whole.data.spread(self._response, values)

    def _own_estimate(self) -> Estimate:
        found, data = self.whole.estimate, self.whole.data
        columns, names = data.columns_of(self._response), self.additive.design.names
        ours = [name for name in found.table.index if data.owner(name) == self._response]
        rows = {name: name.removeprefix(self._prefix) for name in ours}
        rows = {old: new for old, new in rows.items() if not old.endswith("_correlation")}
        pairs = zip(data.design.names[columns], names, strict=True)
        rows = {f"beta[{old}]": f"beta[{new}]" for old, new in pairs} | rows
        return replace(
            found,
            free=self._own(found.free),
            samples=self._own(found.samples) if found.samples else {},
            beta=found.beta[columns],
            errors=LeaveOneOut(*map(self._spread, found.errors)),
            table=found.table.loc[list(rows)].rename(rows),
            trace=found.trace and self._own_trace(found.trace),
            checks=None,
            nodes=found.nodes and self._own(found.nodes),
        )

    def _own_trace(self, trace: Trace) -> Trace:
        """As much as the plots need."""
        found = {}
        for name in {"posterior", "prior"} & trace.groups.keys():
            group = trace.groups[name]
            names = (name for name in self.additive.names if self._prefix + name in group)
            found[name] = xr.Dataset({n: group[self._prefix + n] for n in names}, attrs=group.attrs)
        return Trace(found)

    @property
    def stands_alone(self) -> bool:  # type: ignore[override]
        return self.whole.data.is_first(self._response)

    @property
    def idata(self) -> Any:
        return self.whole.idata

    @property
    def model(self) -> Any:
        return self.whole.model

    @property
    def edf(self) -> float:
        return self.whole.edf

    def scenarios(self, posterior_draws: int) -> list[Scenario]:
        return self.whole.scenarios(posterior_draws)

    def coefficients(self, scenario: Scenario) -> tuple[Array, Array]:
        columns = self.whole.data.columns_of(self._response)
        beta, root = self.whole.coefficients(scenario)
        return beta[columns], root[columns]

    def aimed(self, rows: Rows, posterior_draws: int, how: Aim = USUAL) -> ResponsePredictor:
        if rows.support is not None:
            raise ValueError("With several responses, use total in place of support.")
        data, scenarios = self.whole.data, self.scenarios(posterior_draws)
        y = data.y if how.values is None else data.with_response(self._response, how.values)
        scenarios = [scenario._replace(data=y) for scenario in scenarios]
        if how.at_estimate:
            scenarios = [Scenario(self.whole.estimated, y)]
        if how.new_field:
            scenarios = [each._replace(new_mean=rows.design @ self.beta) for each in scenarios]
        numbers = data.awaiting(self._response, rows, y)
        numbers = np.where(how.new_field or how.one_term, -1, numbers)
        whole = data.among(self._response, rows, numbers)
        return ResponsePredictor(self.whole.additive, self._response, rows, whole, scenarios, how)

    def refitted(self, y: Array, workers: Workers, rng: np.random.Generator) -> Fit:
        whole = self.whole.refitted(self.whole.data.with_response(self._response, y), workers, rng)
        return ResponseFit(cast("JointFit", whole), self._response)

    @lazy
    def _checks(self) -> dict[str, Array]:
        found = self.whole.leave_one_out()
        found["error"] = found["observed"] - found["mean"]
        return {
            str(n): self._spread(v.values) for n, v in found.drop_vars(["observed", "mean"]).items()
        }

    @lazy
    def left_out(self) -> Distribution:
        joint, (error, variance) = self.whole.additive, self.estimate.errors
        member = joint.observation.members[self._response]
        transform = member.family.transform(member.params(self.whole.estimated), self.data.rows)
        means = error if joint.family else transform.forward(self.data.replicates) - error
        return new_values(
            np.nan_to_num(means), np.nan_to_num(variance, nan=1.0), np.zeros(()), transform
        )

    def log_density(self, y: Any, *, covariates: Any = None, posterior_draws: int = 100) -> Array:
        raise ValueError("log_density is for a model of one response. Use predictive.")

    def bootstrap(
        self, samples: int = 50, *, random_seed: Seed = None, executor: Any = None
    ) -> Bootstrap:
        return self.whole.bootstrap(samples, random_seed=random_seed, executor=executor)

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        return self.whole.save(path, overwrite=overwrite)
