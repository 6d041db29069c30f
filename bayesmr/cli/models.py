"""From the flags of ``bayesmr fit`` to the model that they ask for."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesmr.api.model_data import Arguments
from bayesmr.cli.districts import adjacency
from bayesmr.cli.patterns import cells_of
from bayesmr.cli.responses import families
from bayesmr.cli.survey import Survey, dynamics
from bayesmr.families.registry import HURDLES, as_trials, has_log_link
from bayesmr.geometry.projection import MOST_DEGREES, enclosing
from bayesmr.inputs.arrays import Arrays
from bayesmr.inputs.formula import Formula, quoted
from bayesmr.inputs.geography import Degrees, Geography
from bayesmr.inputs.hurdle import tabular
from bayesmr.inputs.points import points_formula
from bayesmr.inputs.source import Source
from bayesmr.lattice.sphere import SphereLattice
from bayesmr.lattice.structure import Lattice
from bayesmr.model.structure import Structure
from bayesmr.taper.structure import Taper
from bayesmr.wavelet.structure import Wavelet

_ENOUGH = 10  # locations, and values at a typical one, to learn how their noise differs
_OWN_FLAGS = {
    "lattice": ("nodes", "levels", "anisotropic"),
    "wavelet": ("shape",),
    "taper": ("neighbors", "warp"),
}


def chosen_model(given: SimpleNamespace) -> str:
    """A lattice's flags, --fix and --time turn auto into the lattice."""
    chosen = str(given.model)
    lattice = any(getattr(given, flag) for flag in _OWN_FLAGS["lattice"])
    _check_family(given)
    replicates, written = given.time and not dynamics(given), given.formula or needs_formula(given)
    if chosen == "auto" and (lattice or replicates or (given.fix and not written)):
        chosen = "lattice"
    for model, flags in _OWN_FLAGS.items():
        for flag in flags:
            if model != chosen and getattr(given, flag):
                raise ValueError(f"--{flag} is for --model {model}, not {chosen}.")
    if given.method == "em" and chosen != "wavelet":
        raise ValueError("--method em is for --model wavelet.")
    if chosen != "auto" and dynamics(given):
        raise ValueError(f"A field in time is for --model auto, not {chosen}.")
    if dynamics(given) and (
        "by_location" in (given.noise, given.trend) or given.validate == "replicates"
    ):
        raise ValueError(
            "by_location and --validate replicates are for independent, normal replicates, so "
            "they cannot go with --family or --dynamics."
        )
    if given.validate == "future" and not (dynamics(given) or "time" in str(given.formula)):
        raise ValueError("--validate future needs a field in time: give --time and --dynamics.")
    if not replicates and (chosen == "wavelet" or given.validate == "replicates"):
        raise ValueError(
            "The wavelet model and --validate replicates need repeated fields: give --time."
        )
    if not replicates and "by_location" in (given.noise, given.trend):
        raise ValueError("by_location needs repeated fields: give --time.")
    return chosen


def needs_formula(given: SimpleNamespace) -> bool:
    return given.family != "normal" or bool(given.dynamics)


def _check_family(given: SimpleNamespace) -> None:
    if given.families and given.family != "normal":
        raise ValueError("Give --family, or --families with one for each --formula.")
    if given.family == "points" and not (given.formula and len(given.formula) == 1):
        raise ValueError("--family points needs one --formula, such as '~ height + field(x, y)'.")
    if ("binomial" in families(given)) != bool(given.trials):
        raise ValueError("--family binomial and --trials go together.")
    if given.family != "normal" and (given.log or given.weights):
        raise ValueError(f"--{'log' if given.log else 'weights'} is for --family normal.")
    if given.exposure and (given.family == "points" or not has_log_link(given.family)):
        raise ValueError(
            "--exposure is for --family poisson, negative_binomial, gamma or tweedie, or a hurdle."
        )
    if given.presence and not (given.family in HURDLES and given.formula):
        raise ValueError("--presence goes with --formula and a hurdle family.")
    if given.dynamics and not (given.time or given.formula):
        raise ValueError("--dynamics needs --time.")


def chosen_noise(given: SimpleNamespace, data: Source, fixed: dict[str, Any]) -> str:
    if given.noise != "auto":
        return str(given.noise)
    counts = np.sum(~np.isnan(data.replicates), axis=0)
    enough = min(counts.size, np.median(counts)) >= _ENOUGH
    return "by_location" if enough and "noise" not in fixed else "common"


def given_formulas(given: SimpleNamespace) -> list[Formula]:
    if not given.formula:
        if given.value is None:
            raise ValueError("Name the measurements with --value, or give --formula.")
        return []
    replaced = ("value", "coords", "covariates", "factors", "log", "time", "dynamics", "exposure")
    if flags := [name for name in replaced if getattr(given, name)] + ["trend"] * (
        given.trend != "linear"
    ):
        raise ValueError(f"--formula describes the whole model, so it cannot go with --{flags[0]}.")
    return list(map(points_formula if given.family == "points" else Formula, given.formula))


def columns_formula(given: SimpleNamespace, formulas: list[Formula]) -> Formula | None:
    """One that names every column to read."""
    if len(formulas) > 1:
        predictors = {name for formula in formulas for name in formula.predictors}
        left = dict.fromkeys(n for f in formulas for n in f.response.columns if n not in predictors)
        return Formula(f"{' + '.join(map(quoted, left))} ~ {' + '.join(f.right for f in formulas)}")
    if (formula := next(iter(formulas), None)) is None or given.presence is None:
        return formula
    formula.for_presence(given.presence)  # so that a fault is shown in the user's own text
    return Formula(f"{formula.text} + {given.presence.lstrip()[1:]}")


def source(given: SimpleNamespace, model: str, survey: Survey, formulas: list[Formula]) -> Source:
    formula, crs = next(iter(formulas), None), survey.crs
    crs = Degrees(crs, survey.projection) if survey.projection else crs
    geography = Geography(
        crs, survey.geographic if survey.coords else None, adjacency(given, formulas)
    )
    if len(formulas) > 1 or given.family == "points":
        return _through_arguments(given, model, survey, formulas[0], geography)
    if survey.limited and given.time and not dynamics(given):
        raise ValueError("Values that are limits cannot be replicates. Give --dynamics iid.")
    family: dict[str, Any] = {"family": families(given)[0], "trials": given.trials}
    family["presence"] = given.presence
    sizes = survey.weights
    if given.trials:
        sizes = as_trials(
            given.trials, survey.table[given.trials], len(survey.table), survey.table.index
        )
    if model == "auto":
        return tabular(formula or _formula(given, survey), survey.table, sizes, geography, **family)
    if not survey.coords:
        raise ValueError(f"--model {model} is for a field(...), and the formula has none.")
    structure = _structure(given, model, survey)
    if survey.crs is not None:
        structure = structure.changed(frame=replace(structure.frame, crs=survey.crs))
    if formula is not None or needs_formula(given) or survey.limited:
        formula = formula or _formula(
            given, survey, survey.coords * (given.trend == "linear" and not survey.geographic)
        )
        return tabular(
            formula,
            survey.table,
            sizes,
            Geography(adjacency=geography.adjacency),
            structure,
            **family,
        )
    return Arrays.of(
        structure, survey.X, survey.y, survey.covariates, str(given.trend), survey.weights, None
    )


def _through_arguments(
    given: SimpleNamespace, model: str, survey: Survey, first: Formula, where: Geography
) -> Source:
    """Several responses, or a point pattern."""
    if model != "auto" or (not survey.coords and given.family == "points"):
        raise ValueError("Several formulas and --family points take the default field(...).")
    arguments = Arguments(
        families(given), given.presence, given.trials, given.weights, adjacency=where.adjacency,
        crs=where.crs, lonlat=where.lonlat,
    )  # fmt: skip
    if given.family != "points":
        return arguments.read(given.formula, survey.table)
    cells = cells_of(given, first, where.frame(survey.table[survey.coords]), survey)
    return replace(arguments, family="points", cells=cells).read(given.formula[0], survey.table)


def _formula(given: SimpleNamespace, survey: Survey, slopes: Sequence[str] = ()) -> Formula:
    value, options = quoted(given.value), ["trend=False"] * (given.trend != "linear")
    terms = [*["0"] * (given.trend == "none"), *map(quoted, [*slopes, *survey.covariate_names])]
    terms += [f"offset(log({quoted(given.exposure)}))"] if given.exposure else []
    terms.append(f"field({', '.join([*map(quoted, survey.coords), *options])})")
    if kind := dynamics(given):
        where = ", ".join(map(quoted, survey.coords))
        terms.append(f"field({where}, time={quoted(given.time)}, dynamics='{kind}')")
    return Formula(f"{f'log({value})' if given.log else value} ~ {' + '.join(terms)}")


def number_list(flag: str, text: str, kind: type, example: str) -> list[Any]:
    try:
        return [kind(part) for part in text.replace("x", ",").split(",")]
    except ValueError:
        raise ValueError(f"{flag} must be like {example}, got {text!r}.") from None


def _structure(given: SimpleNamespace, model: str, survey: Survey) -> Structure:
    X, projection = survey.X, (survey.projection or "auto") if survey.geographic else False
    if projection == "auto" and enclosing(X.to_numpy())[1] > MOST_DEGREES:
        if model != "lattice" or given.nodes or given.anisotropic:
            raise ValueError(
                "The locations spread over too much of the globe for one flat map. Use the lattice "
                "with no more than --levels, which then lies on the sphere, or give --crs."
            )
        survey.notes.append(
            "The locations spread over much of the globe, so the model is on the sphere."
        )
        return SphereLattice(X, levels=given.levels)
    if model == "taper":
        return Taper(X, given.neighbors, warp=given.warp, projection=projection)
    if model == "wavelet":
        shape = given.shape and number_list("--shape", given.shape, int, "48,48")
        return Wavelet(X, shape[0] if shape and len(shape) == 1 else shape, projection=projection)
    return Lattice(
        X, given.nodes, given.levels, anisotropic=given.anisotropic, projection=projection
    )
