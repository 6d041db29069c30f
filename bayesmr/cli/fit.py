"""``bayesmr fit``."""

import hashlib
import json
import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesmr import __version__
from bayesmr.cli.shared import cluster, map_cells, require_free
from bayesmr.cli.survey import Survey
from bayesmr.common.files import replacing, require_writable
from bayesmr.common.parallel import Workers
from bayesmr.fitting.entry import checked_settings
from bayesmr.fitting.result import Fit
from bayesmr.geometry.projection import MOST_DEGREES, enclosing
from bayesmr.inputs.arrays import Arrays
from bayesmr.io.fits import write_netcdf
from bayesmr.lattice.sphere import SphereLattice
from bayesmr.lattice.structure import Lattice
from bayesmr.model.structure import Structure
from bayesmr.report.verdict import verdicts
from bayesmr.taper.structure import Taper
from bayesmr.wavelet.structure import Wavelet

_OUTPUTS = ("fit.nc", "summary.json", "surface.nc", "report.html")
_OWN_FLAGS = {
    "lattice": ("nodes", "levels", "anisotropic"),
    "wavelet": ("shape",),
    "taper": ("neighbors", "warp"),
}
_NOT_REPEATED = ("file", "overwrite", "quiet", "cores", "scheduler")
_NEGATIONS = {"lonlat": "--planar", "day_first": "--month-first"}


def run(given: SimpleNamespace) -> Iterator[str]:
    fixed = _check(given)
    survey = Survey(given)
    structure = _structure(given, survey)
    yield from (f"Note: {note}" for note in survey.notes)
    cells = map_cells(given, structure, survey.covariate_names, len(np.atleast_2d(survey.y)))
    saved, summary, gridded, page = (given.out / name for name in _OUTPUTS)
    workers = Workers(given.cores, not given.quiet)
    settings = checked_settings(
        structure.methods, str(given.method), fixed, None, given.draws, given.chains, "auto",
        given.seed, workers, {},
    )  # fmt: skip
    arrays = survey.X, survey.y, survey.covariates, str(given.trend), survey.weights
    data = Arrays.of(structure, *arrays, None)
    with cluster(given.scheduler) as executor:
        found = Fit.of(data, settings, given.seed, executor, survey.provenance | _origin(given))
        given.out.mkdir(parents=True, exist_ok=True)
        found.save(saved, overwrite=given.overwrite)  # first, so that a later failure loses little
        for stale in summary, gridded, page:
            stale.unlink(missing_ok=True)
        yield f"\n{found}\n"
        if given.validate:
            scheme = str(given.validate)
            checked = found.cross_validate(
                scheme, given.folds, random_seed=given.seed, executor=executor
            )
            found.provenance["validation"] = [checked.heading, checked.summary()]
            found.save(saved, overwrite=True)
            yield f"{checked}\n"
        with replacing(summary) as draft:
            draft.write_text(json.dumps(_plain(_summary(found, given)), indent=2) + "\n")
        surface = found.surface(*cells, executor=executor)
    write_netcdf({"/": surface}, gridded)
    found.report(page, title=given.title, surface=surface)
    yield from (f"{v.question} {v.answer} {v.detail}" for v in verdicts(found))
    if "comment" in surface.attrs:
        yield f"{surface.attrs['comment']} --grid gives them on a grid."
    yield f"Wrote {', '.join(_OUTPUTS)} in {given.out}"


def _check(given: SimpleNamespace) -> dict[str, Any]:
    """Whatever can be refused before the file is read. Returns the fixed parameters."""
    out: Path = given.out
    if out.is_dir():
        for name in _OUTPUTS:
            require_free(out / name, given.overwrite, given.file, given.grid)
    elif out.exists() or out.is_symlink():
        raise NotADirectoryError(f"Cannot write in {out}: it is not a folder.")
    else:
        require_writable(next(p for p in (out, *out.parents) if p.parent.exists()))
    for model, flags in _OWN_FLAGS.items():
        for flag in flags:
            if model != given.model and getattr(given, flag):
                raise ValueError(f"--{flag} is for --model {model}, not {given.model}.")
    if given.method == "em" and given.model != "wavelet":
        raise ValueError("--method em is for --model wavelet.")
    if not given.time and (given.model == "wavelet" or given.validate == "replicates"):
        raise ValueError(
            "The wavelet model and --validate replicates need repeated fields: give --time."
        )
    fixed = {}
    for setting in given.fix or ():
        name, _, text = setting.partition("=")
        values = _numbers("--fix", text, float, "nu=1.5 or alpha=0.7,0.3")
        fixed[name.strip()] = values if len(values) > 1 else values[0]
    return fixed


def _numbers(flag: str, text: str, kind: type, example: str) -> list[Any]:
    try:
        return [kind(part) for part in text.replace("x", ",").split(",")]
    except ValueError:
        raise ValueError(f"{flag} must be like {example}, got {text!r}.") from None


def _structure(given: SimpleNamespace, survey: Survey) -> Structure:
    X, projection = survey.X, (given.crs or "auto") if survey.geographic else None
    if projection == "auto" and enclosing(X.to_numpy())[1] > MOST_DEGREES:
        if given.model != "lattice" or given.nodes or given.anisotropic:
            raise ValueError(
                "The locations spread over too much of the globe for one flat map. Use the lattice "
                "with no more than --levels, which then lies on the sphere, or give --crs."
            )
        survey.notes.append(
            "The locations spread over much of the globe, so the model is on the sphere."
        )
        return SphereLattice(X, levels=given.levels)
    if given.model == "taper":
        return Taper(X, given.neighbors, warp=given.warp, projection=projection)
    if given.model == "wavelet":
        shape = given.shape and _numbers("--shape", given.shape, int, "48,48")
        return Wavelet(X, shape[0] if shape and len(shape) == 1 else shape, projection=projection)
    return Lattice(
        X, given.nodes, given.levels, anisotropic=given.anisotropic, projection=projection
    )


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


def _summary(found: Fit, given: SimpleNamespace) -> dict[str, Any]:
    known, projection = found.provenance, found.structure.projection
    return {
        "n": found.data.count,
        "locations": len(found.data.points),
        "replicates": len(found.data.replicates),
        "rows_read": known["rows_read"],
        "rows_dropped": known["rows_dropped"],
        "model": given.model,
        "method": found.method,
        "value": found.data.name,
        "structure": repr(found.structure),
        "crs": projection and projection.crs.to_string(),
        "params": {
            name: v for name, v in found.params.items() if isinstance(v, float | np.ndarray)
        },
        "beta": dict(zip(found.data.design.names, found.beta, strict=True)),
        "loglik": found.loglik,
        "edf": found.edf,
        "table": found.summary().to_dict("index"),
        "verdict": {v.topic: {"good": v.good, "text": v.detail} for v in verdicts(found)},
        "cross_validation": known["validation"][1].to_dict("index") if given.validate else None,
        "notes": known["notes"],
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
