"""``bayesmr fit``."""

import hashlib
import json
import math
import shlex
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr import __version__
from bayesmr.api.arrays import checked_settings
from bayesmr.api.model import METHODS
from bayesmr.cli.districts import write_risks
from bayesmr.cli.maps import Map, planned
from bayesmr.cli.models import (
    chosen_model,
    chosen_noise,
    columns_formula,
    given_formulas,
    number_list,
    source,
)
from bayesmr.cli.places import Rasters
from bayesmr.cli.regions import Regions
from bayesmr.cli.shared import cluster, output, output_folder
from bayesmr.cli.survey import Survey
from bayesmr.common.files import replacing
from bayesmr.common.parallel import Workers
from bayesmr.inputs.arrays import Arrays
from bayesmr.inputs.cautions import cautions
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.source import Source
from bayesmr.io import geotiffs
from bayesmr.io.fits import write_netcdf
from bayesmr.io.tables import write_csv
from bayesmr.report import write_report
from bayesmr.report.verdict import verdicts
from bayesmr.results.cells import is_even
from bayesmr.results.conventions import for_gdal
from bayesmr.results.kinds import kind_of_fit
from bayesmr.results.result import Fit

_OF_THE_FIT = ("fit.nc", "summary.json", "report.html")
# With several responses, each has its own of these, whose names begin with the response's.
_OF_A_RESPONSE = (
    "surface.nc",
    "surface.tif",
    "surface.tif.aux.xml",
    "polygons.csv",
    "districts.csv",
    "districts.gpkg",
)
_NOT_REPEATED = ("file", "suggest", "overwrite", "quiet", "cores", "scheduler")
_NEGATIONS = {"lonlat": "--planar", "day_first": "--month-first"}


def _prefixes(given: SimpleNamespace) -> list[str]:
    several = len(given.formula or ()) > 1
    return [formula.prefix for formula in given_formulas(given)] if several else [""]


def _outputs(given: SimpleNamespace) -> list[str]:
    own = [prefix + name for prefix in _prefixes(given) for name in _OF_A_RESPONSE]
    return [*_OF_THE_FIT[:2], *dict.fromkeys(own), _OF_THE_FIT[2]]


def run(given: SimpleNamespace) -> Iterator[str]:
    files = given.file, given.grid, given.mask, given.polygons, given.adjacency
    inputs = *files, *Rasters(given.raster).paths.values()
    with output_folder(given.out), ExitStack() as stack:
        for name in _outputs(given):
            stack.enter_context(output(given.out / name, given.overwrite, *inputs))
        yield from _fit(given)


def _fit(given: SimpleNamespace) -> Iterator[str]:
    fixed, model, formulas = _check(given)
    survey = Survey(given, columns_formula(given, formulas))
    data = source(given, model, survey, formulas)
    plans = [_Plan.of(given, own, survey, data) for own in data.responses]
    yield from (f"Note: {note}" for note in dict.fromkeys(survey.notes))
    saved, summary, *_, page = paths = [given.out / name for name in _outputs(given)]
    method, methods = str(given.method), METHODS
    if isinstance(data, Arrays):
        method, methods = method.replace("auto", "bayes"), data.structure.methods
    workers = Workers(given.cores, not given.quiet)
    settings = checked_settings(
        methods, method, fixed, None, given.draws, given.chains, "auto", given.seed, workers, {}
    )
    settings, surfaces = replace(settings, noise=chosen_noise(given, data, fixed)), {}
    with cluster(given.scheduler) as executor:
        found = kind_of_fit(data).of(
            data, settings, given.seed, executor, survey.provenance | _origin(given)
        )
        found.save(saved, overwrite=given.overwrite)  # first, so that a later failure loses little
        for stale in paths[1:]:
            stale.unlink(missing_ok=True)
        yield f"\n{found}\n"
        if given.validate:
            yield from _validated(given, found, executor)
            found.save(saved, overwrite=True)
        with replacing(summary) as draft:
            draft.write_text(json.dumps(_plain(_summary(found, model)), indent=2) + "\n")
        each = zip(found.responses.items(), plans, _prefixes(given), strict=True)
        for (name, own), plan, prefix in each:
            gridded, image, _, by_polygon, *risks = (
                given.out / (prefix + n) for n in _OF_A_RESPONSE
            )
            if plan.map is not None:
                surfaces[name] = plan.map.surface(own, executor)
                write_netcdf({"/": for_gdal(surfaces[name])}, gridded)
                yield from _as_image(surfaces[name], image)
            if plan.regions is not None:
                write_csv(plan.regions.table(own, given.seed, executor), by_polygon)
            write_risks(own, *risks)
    write_report(found, page, given.title, None, surfaces, None, given.suggest)
    yield from (f"{v.question} {v.answer} {v.detail}" for v in verdicts(found))
    for comment in dict.fromkeys(
        s.attrs["comment"] for s in surfaces.values() if "comment" in s.attrs
    ):
        yield comment + " --grid or --raster gives them on the map." * ("held at" in comment)
    yield f"Wrote {', '.join(path.name for path in paths if path.exists())} in {given.out}"


class _Plan(NamedTuple):
    """What is to be mapped and added up for one response."""

    map: Map | None
    regions: Regions | None

    @classmethod
    def of(cls, given: SimpleNamespace, data: Source, survey: Survey, whole: Source) -> "_Plan":
        mapped = planned(given, data, survey.provenance, whole)
        regions = Regions(given.polygons, data, mapped) if mapped and given.polygons else None
        more = [*(mapped.notes if mapped else ()), *(regions.polygons.notes if regions else ())]
        survey.notes += [note for note in more if note not in survey.notes]
        return cls(mapped, regions)


def _validated(given: SimpleNamespace, fit: Fit, executor: Any) -> Iterator[str]:
    """With several responses, the rows of the table begin with each one's name."""
    tables = {}
    for name, own in fit.responses.items():
        checked = own.cross_validate(
            str(given.validate), given.folds, random_seed=given.seed, executor=executor
        )
        tables[name] = checked.summary().add_prefix(f"{name} " * (own is not fit), axis=0)
        yield f"{name}: " * (own is not fit) + f"{checked}\n"
    fit.provenance["validation"] = [checked.heading, pd.concat(tables.values())]


def _as_image(surface: xr.Dataset, path: Path) -> Iterator[str]:
    axes = [c.values for c in surface.coords.values() if c.attrs.get("axis") in ("X", "Y", "Z")]
    if "crs" not in surface or len(axes) != 2 or not all(map(is_even, axes)):
        return
    if find_spec("rasterio"):
        yield from (f"Note: {note}" for note in geotiffs.write(surface, path))
    else:
        yield "Note: for the map as a GeoTIFF too, install bayesmr's extra 'gis'."


def _check(given: SimpleNamespace) -> tuple[dict[str, Any], str, list[Formula]]:
    """Whatever can be refused before the file is read. Returns what is fixed, and the model."""
    model, formulas = chosen_model(given), given_formulas(given)
    if given.exceed is not None and not (
        math.isfinite(given.exceed) and (given.exceed > 0 or not given.log)
    ):
        raise ValueError(
            f"--exceed must be a value that the measurements can have, got {given.exceed}."
        )
    fixed = {}
    for setting in given.fix or ():
        name, _, text = setting.partition("=")
        values = number_list("--fix", text, float, "nu=1.5 or alpha=0.7,0.3")
        fixed[name.strip()] = values if len(values) > 1 else values[0]
    return fixed, model, formulas


def _origin(given: SimpleNamespace) -> dict[str, Any]:
    words = ["bayesmr", "fit", str(given.file)]
    for name, value in vars(given).items():
        flag = "--" + name.replace("_", "-")
        if name in _NOT_REPEATED or value is None:
            continue
        if isinstance(value, bool):
            words += [flag] if value else [_NEGATIONS[name]] if name in _NEGATIONS else []
        else:
            words += [f"{flag}={part}" for part in (value if isinstance(value, list) else [value])]
    with given.file.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    found = {"command": shlex.join(words), "file": given.file.name, "sha256": digest}
    return found | ({"log": given.value} if given.log else {})


def _summary(found: Fit, model: str) -> dict[str, Any]:
    known, structure = found.provenance, found.data.structure and found.structure
    projection = structure and structure.projection
    return {
        "n": found.data.count,
        "locations": len(found.data.points),
        "replicates": len(found.data.replicates),
        "rows_read": known["rows_read"],
        "rows_dropped": known["rows_dropped"],
        "model": model,
        "method": found.method,
        "value": found.data.name,
        "family": found.data.family,
        "formula": found.data.description.get("Formula"),
        "structure": structure and repr(structure),
        "crs": projection.crs.to_string() if projection else structure and structure.frame.crs,
        "params": {
            name: v for name, v in found.params.items() if isinstance(v, float | np.ndarray)
        },
        "beta": {
            key + name: value
            for key, part in found.parts.items()
            for name, value in zip(part.data.design.names, part.beta, strict=True)
        },
        "loglik": found.loglik,
        "edf": found.edf,
        "table": found.summary().to_dict("index"),
        "verdict": {v.topic: {"good": v.good, "text": v.detail} for v in verdicts(found)},
        "cross_validation": known["validation"][1].to_dict("index")
        if "validation" in known
        else None,
        "notes": known["notes"] + cautions(found.data, found.settings),
        "command": known["command"],
        "version": __version__,
    }


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
