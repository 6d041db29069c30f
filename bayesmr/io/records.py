"""A fit as plain values, and back. docs/files.md describes them, and they are the saved format."""

import shlex
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np

from bayesmr.common.compat import Trace
from bayesmr.common.parallel import Workers
from bayesmr.inference.estimate import Estimate, Resolution
from bayesmr.inputs.arrays import Arrays
from bayesmr.inputs.hurdle import PRESENCE, Hurdle
from bayesmr.inputs.several import Several
from bayesmr.inputs.source import Source
from bayesmr.inputs.table import Tabular
from bayesmr.io import formulas, structures
from bayesmr.model.checks import LeaveOneOut
from bayesmr.model.levels import NoiseLevels
from bayesmr.model.parameters import GivenPrior
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Learning, SpatialTerm
from bayesmr.model.term import keyed
from bayesmr.results.hurdle import HurdleFit, trace_of_part
from bayesmr.results.kinds import kind_of_fit
from bayesmr.results.result import Fit
from bayesmr.solvers.inverse_cholesky import InverseCholesky

_EXACT_IN_FORMAT_2 = 2000  # rows
_SETTINGS = ("method", "fixed", "options", "engine", "draws", "chains", "seed", "versions", "noise")


def describe(fit: Fit) -> dict[str, Any]:
    data, model = fit.data, fit.additive
    if isinstance(data, Hurdle):
        return {
            "hurdle": data.family,
            "presence": data.presence_text,
            "parts": [describe(fit.parts[key]) for key in (PRESENCE, "")],
            "provenance": fit.provenance,
        }
    settings = {name: getattr(fit.settings, name) for name in _SETTINGS}
    # The structure that was fitted holds this option already.
    settings["options"] = {n: v for n, v in fit.settings.options.items() if n != "nonstationary"}
    if isinstance(data, Several):
        source: dict[str, Any] = {"responses": list(map(formulas.describe, data.parts))}
    else:
        source = formulas.describe(data) if isinstance(data, Tabular) else _arrays(fit)
    return source | {
        "even_noise": data.even_noise,
        "extends_as_learned": data.extends_as_learned,
        "noise_levels": data.levels,
        "guide": model.solver.guide if isinstance(model.solver, InverseCholesky) else None,
        "recipe": settings,
        "priors": {name: prior[:3] for name, prior in fit.settings.priors.items()},
        "constants": {**model.fixed, **(model.field.learned() if model.field else {})},
        "learned": model.learning._asdict(),
        "estimate": {
            f.name: getattr(fit.estimate, f.name) for f in fields(Estimate) if f.name != "trace"
        },
        "provenance": fit.provenance,
    }


def _arrays(fit: Fit) -> dict[str, Any]:
    data = cast(Arrays, fit.data)
    arrays = {
        "sites": data.rows.inputs[""],
        "weights": data.rows.weights,
        "support": data.rows.support,
    }
    given = {n: getattr(data, n) for n in ("y", "covariates", "trend", "name", "named", "classes")}
    given["mean_scales"] = data.means and data.means.scales
    return {"structure": structures.describe(fit.structure), "data": arrays | given}


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """It had no classes among the covariates, and its noise never followed the field.

    Only its command tells the column of times.
    """
    words = shlex.split(saved["provenance"].get("command", ""))
    names = [word.removeprefix("--time=") for word in words if word.startswith("--time=")]
    return saved | {
        "provenance": saved["provenance"] | ({"time_column": names[0]} if names else {}),
        "data": saved["data"] | {"classes": {}},
        "even_noise": True,
        "noise_levels": None,
    }


def from_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """A varying coefficient multiplied its number as it was. A field kept all its levels. A
    truth value was a number. Rows without a value shaped the terms, and a smooth had no mean.

    With many rows it lay on splines or on knots, and splines held its anisotropy constant. Such a
    fit now gets the inverse Cholesky solver, or the dense one if that is affordable.
    """
    for term in saved.get("terms", {}).values():
        if term["kind"] == "Multiscale":
            term["settings"]["finest"] = 0.0
    constants, splines = dict(saved["constants"]), saved.pop("splines", {})
    for key, (_, shape) in splines.items():
        constants |= keyed(key, shape)
    many = (saved.pop("knots", {}) or splines) and len(saved["weights"]) > _EXACT_IN_FORMAT_2
    guide = constants | saved["estimate"]["free"] if many else None
    return saved | {"origins": {}, "constants": constants, "guide": guide}


def completed(saved: dict[str, Any]) -> dict[str, Any]:
    """With the keys that a file of any format may lack, and the meaning that it then has."""
    if "hurdle" in saved:
        return saved | {"parts": list(map(completed, saved["parts"]))}
    return {"logical": [], "early": True, "points": False, "extends_as_learned": True} | saved


def rebuild(saved: dict[str, Any], trace: Trace | None, workers: Workers) -> Fit:
    if "hurdle" in saved:
        whole = formulas.rebuild_hurdle(saved)
        presence, positive = (
            _rebuild(own, data, trace and trace_of_part(trace, key), workers)
            for own, data, key in zip(
                saved["parts"], (whole.presence, whole.positive), (PRESENCE, ""), strict=True
            )
        )
        return HurdleFit(whole, presence, positive, trace, saved["provenance"])
    if "responses" in saved:
        several = Several(list(map(formulas.rebuild, saved["responses"])))
        return _rebuild(saved, several, trace, workers)
    if "formula" in saved:
        return _rebuild(saved, formulas.rebuild(saved), trace, workers)
    data = Arrays(structures.rebuild(saved["structure"]), **saved["data"])
    return _rebuild(saved, data, trace, workers)


def _rebuild(saved: dict[str, Any], data: Source, trace: Trace | None, workers: Workers) -> Fit:
    priors = {
        name: GivenPrior(tuple(shape), *rest) for name, (shape, *rest) in saved["priors"].items()
    }
    # The engines agree to rounding, and the reader may have only the built-in one.
    settings = Settings(priors=priors, workers=workers, **saved["recipe"] | {"engine": "auto"})
    data.even_noise, data.extends_as_learned = saved["even_noise"], saved["extends_as_learned"]
    data = data.with_levels(saved["noise_levels"] and NoiseLevels(*saved["noise_levels"]))
    known = replace(settings, fixed=saved["constants"])  # so that nothing is learned again
    terms = dict(data.terms(known, np.random.default_rng(0)))
    if (learning := Learning(**saved["learned"])).happened:
        terms[""] = cast(SpatialTerm, terms[""]).changed(learning=learning)
    parts = saved["estimate"] | {
        "errors": LeaveOneOut(*saved["estimate"]["errors"]),
        "trace": trace,
    }
    parts["resolution"] = parts["resolution"] and Resolution(*parts["resolution"])
    model = data.model_of(terms, known, dense=saved["guide"] is None).guided(saved["guide"] or {})
    return kind_of_fit(data)(data, settings, model, Estimate(**parts), saved["provenance"])
