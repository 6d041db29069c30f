"""``bayesmr report``."""

from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

from bayesmr.cli.maps import planned
from bayesmr.cli.places import Rasters
from bayesmr.cli.shared import cluster, fit_path, open_fit, output
from bayesmr.inputs.points import PointPattern
from bayesmr.report import write_report


def run(given: SimpleNamespace) -> Iterator[str]:
    source = fit_path(given.fit)
    path = given.out or source.with_name("report.html")
    inputs = source, given.grid, given.mask, *Rasters(given.raster).paths.values()
    with output(path, given.overwrite, *inputs):
        yield from _report(given, path)


def _report(given: SimpleNamespace, path: Path) -> Iterator[str]:
    fit, surfaces = open_fit(given), {}
    asked = given.grid or given.raster or given.mask or given.exceed is not None
    for name, own in fit.responses.items():
        mapped = planned(given, own.data, fit.provenance, fit.data)
        # Of a volume the report needs only a slice, and a pattern's cells have its covariates.
        if mapped and (asked or (own.structure.dim < 3 and not isinstance(own.data, PointPattern))):
            yield from (f"Note: {note}" for note in mapped.notes)
            with cluster(given.scheduler) as executor:
                surfaces[name] = mapped.surface(own, executor)
    yield f"Wrote {write_report(fit, path, given.title, None, surfaces, None, given.suggest)}"
