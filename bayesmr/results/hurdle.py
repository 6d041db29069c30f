"""A hurdle's fit: one of the presences and one of the positive values, which act as one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_response, require_all
from bayesmr.common.compat import RESPONSE, Trace
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.mixture import Distribution
from bayesmr.inference.assembly import assemble
from bayesmr.inference.groups import left_out_dataset
from bayesmr.inference.run import chosen_method, estimate
from bayesmr.inputs.hurdle import PRESENCE, Hurdle
from bayesmr.inputs.new_rows import joined
from bayesmr.inputs.source import Source
from bayesmr.inputs.table import Tabular
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.hurdle import HurdlePredictor, HurdleValues, product_moments
from bayesmr.model.prediction import USUAL, Aim, Aimed, Predictor, Scenario
from bayesmr.model.response import FamilyMixture
from bayesmr.model.rows import Rows
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure
from bayesmr.model.term import keyed
from bayesmr.results.result import Fit

PART_TITLES = {PRESENCE: "presence", "": "positive values"}
_CHECK_DRAWS = 24
_SAMPLE_DIMS = ("chain", "draw")


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(f"In the model of the {PART_TITLES[key]}: {error}") from error


def _share(values: Mapping[str, Any], key: str) -> dict[str, Any]:
    """One part's, under its own names for them."""
    return {
        n.removeprefix(key): v for n, v in values.items() if n.startswith(PRESENCE) == bool(key)
    }


def assembled_parts(
    data: Hurdle, settings: Settings, rng: np.random.Generator
) -> dict[str, tuple[AdditiveModel, Settings]]:
    found = {}
    for key, part in ("", data.positive), (PRESENCE, data.presence):
        own = replace(
            settings, fixed=_share(settings.fixed, key), priors=_share(settings.priors, key)
        )
        with _naming(key):
            found[key] = assemble(part, own, rng), own
    return found


def _joint_trace(presence: Fit, positive: Fit) -> Trace | None:
    """The parts are independent, so any pairing of their draws is a draw of both."""
    found: dict[str, xr.Dataset] = {}
    for name in "posterior", "prior", "sample_stats":
        first, second = (part.groups.get(name, xr.Dataset()) for part in (presence, positive))
        own = {*first.variables, *first.dims} - set(_SAMPLE_DIMS)
        first = first.rename({old: PRESENCE + str(old) for old in own})
        if first or second:
            both = second.assign(first.data_vars)
            found[name] = both.assign_attrs(keyed(PRESENCE, first.attrs))
    if not found:
        return None
    y = np.where(presence.data.y == 0, 0.0, positive.data.y)
    found["observed_data"] = xr.Dataset({RESPONSE: ("point", y)}, {"point": np.arange(y.size)})
    if sampled := [p for p in (presence, positive) if "log_likelihood" in p.groups]:
        draws = sampled[0].groups["log_likelihood"]["draw"].values
        terms = 0 * y + sum(_left_out_terms(part) for part in (presence, positive))
        found["log_likelihood"] = left_out_dataset(presence.additive, terms, draws)
    return Trace(found)


def _left_out_terms(part: Fit) -> Array:
    """At each draw, with 0 for a value that the part does not have."""
    if "log_likelihood" not in part.groups:  # all its parameters are fixed
        return np.nan_to_num(part.leave_one_out()["log_density"].values)
    own = part.groups["log_likelihood"][RESPONSE].values
    terms = np.zeros((*own.shape[:2], part.data.y.size))
    terms[..., part.data.present] = own
    return terms


def trace_of_part(trace: Trace, key: str) -> Trace | None:
    """As much of a part's own as its report needs."""
    found = {}
    for name in {"posterior", "prior"} & trace.groups.keys():
        group = trace.groups[name]
        if variables := _share({str(n): v for n, v in group.data_vars.items()}, key):
            found[name] = xr.Dataset(variables, attrs=_share(group.attrs, key))
    return Trace(found) if found else None


class HurdleFit(Fit):
    """What a `Fit` tells of its main field is here of the positive part's."""

    data: Hurdle

    def __init__(
        self,
        data: Hurdle,
        presence: Fit,
        positive: Fit,
        trace: Trace | None,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        first, second = presence.settings, positive.settings
        settings = replace(
            second,
            fixed={**second.fixed, **keyed(PRESENCE, first.fixed)},
            priors={**second.priors, **keyed(PRESENCE, first.priors)},
        )
        super().__init__(data, settings, positive.additive, positive.estimate, provenance)
        self._presence, self._positive, self._joint = presence, positive, trace

    @classmethod
    def estimate_from(cls, data: Source, settings: Settings, rng: np.random.Generator) -> Fit:
        parts, fits = assembled_parts(cast(Hurdle, data), settings, rng), []
        method = chosen_method(settings.method, [model for model, _ in parts.values()])
        for key in PRESENCE, "":
            model, own = parts[key][0], replace(parts[key][1], method=method)
            with _naming(key):
                fits.append(Fit(cast(Source, model.data), own, model, estimate(model, own, rng)))
        return cls(cast(Hurdle, data), fits[0], fits[1], _joint_trace(*fits))

    @property
    def parts(self) -> dict[str, Fit]:
        return {"": self._positive, PRESENCE: self._presence}

    @property
    def _trace(self) -> Trace | None:
        return self._joint

    @property
    def structure(self) -> Structure:
        return (self._positive if self._positive.data.structure else self._presence).structure

    @property
    def params(self) -> dict[str, Any]:
        return self._positive.params | keyed(PRESENCE, self._presence.params)

    @property
    def beta(self) -> Array:
        return np.concatenate([self._positive.beta, self._presence.beta])

    @property
    def loglik(self) -> float:
        return self._positive.loglik + self._presence.loglik

    @lazy
    def edf(self) -> float:
        return self._positive.edf + self._presence.edf

    def summary(self) -> pd.DataFrame:
        table = pd.concat(
            [self._positive.summary(), self._presence.summary().add_prefix(PRESENCE, 0)]
        )
        return table[[*table.columns.drop("note"), "note"]]

    def aimed(self, rows: Rows, posterior_draws: int, how: Aim = USUAL) -> Aimed:
        first = how._replace(quiet=how.quiet or bool(self._positive.data.structure))
        first, second = first._replace(checked=False), how._replace(checked=False)
        if how.values is not None:
            first = first._replace(values=self.data.presence.modelled(how.values))
            second = second._replace(values=self.data.positive.modelled(how.values))
        positive = self._positive.aimed(rows, posterior_draws, second)  # it refuses a support
        others = replace(cast(Rows, rows.presence), placed=rows.placed)
        presence = self._presence.aimed(others, posterior_draws, first)
        return HurdlePredictor(cast(Predictor, presence), cast(Predictor, positive), how.checked)

    def contributions(
        self,
        X_new: Any,
        covariates: Any = None,
        *,
        posterior_draws: int = 100,
        executor: Any = None,
    ) -> xr.Dataset:
        table = joined(self.data, X_new, covariates)
        second, first = (
            part.contributions(table, posterior_draws=posterior_draws, executor=executor)
            for part in (self._positive, self._presence)
        )
        first = first.assign_coords(term=[f"presence: {term}" for term in first["term"].values])
        return xr.concat([second, first], "term", coords="minimal", compat="override")

    def log_density(self, y: Any, *, covariates: Any = None, posterior_draws: int = 100) -> Array:
        values = as_response("y", y, self.data.y.size)
        require_all("y", values, ~(values < 0), "zero or more")
        first, second = (
            part.log_density(
                cast(Tabular, part.data).modelled(values),
                covariates=covariates,
                posterior_draws=posterior_draws,
            )
            for part in (self._presence, self._positive)
        )
        return first + second

    def drawn_again(self, rng: np.random.Generator) -> Array:
        return self._presence.drawn_again(rng) * self._positive.drawn_again(rng)

    @lazy
    def _checks(self) -> dict[str, Array]:
        """A zero is no value of the positive part, so its plain prediction there leaves it out."""
        first, second = self._presence.leave_one_out(), self._positive.leave_one_out()
        y, chance, zero = self.data.y, first["mean"].values, self.data.y == 0
        mean, sd = second["mean"].values, second["sd"].values
        aimed = self._positive.aimed(self.data.rows.take(zero), _CHECK_DRAWS, Aim(checked=False))
        at_zeros = aimed.predict(replace(self._workers, progressbar=False))
        mean[zero], sd[zero] = at_zeros["mean"].values, at_zeros["sd_obs"].values
        both = product_moments(chance, 0 * chance, mean, sd, sd)
        found = {
            "error": y - both["mean"],
            "sd": both["sd_obs"],
            "pit": np.where(zero, first["pit"], 1 - chance * (1 - second["pit"].values)),
            "log_density": first["log_density"].values + np.where(zero, 0, second["log_density"]),
        }
        if shapes := [part["pareto_k"].values for part in (first, second) if "pareto_k" in part]:
            found["pareto_k"] = np.fmax.reduce(shapes)
        return found

    @lazy
    def left_out(self) -> Distribution:
        positive, zero = cast(FamilyMixture, self._positive.left_out), self.data.y == 0
        at_params = [Scenario(self.estimated, self._positive.data.y)]
        predictor = Predictor(self.additive, self.data.rows.take(zero), at_params, checked=False)
        at_zeros = cast(FamilyMixture, predictor.new_values(self._workers))
        means, sd = positive.means.copy(), positive.sd.copy()
        means[:, zero], sd[:, zero] = at_zeros.means, at_zeros.sd
        chance = self._presence.left_out.moments()[0]
        return HurdleValues(chance, FamilyMixture(means, sd, positive.transform))
