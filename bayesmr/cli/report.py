"""``bayesmr report``."""

from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

from bayesmr.cli.maps import planned
from bayesmr.cli.places import Rasters
from bayesmr.cli.shared import cluster, fit_path, open_fit, output


def run(given: SimpleNamespace) -> Iterator[str]:
    source = fit_path(given.fit)
    path = given.out or source.with_name("report.html")
    inputs = source, given.grid, given.mask, *Rasters(given.raster).paths.values()
    with output(path, given.overwrite, *inputs):
        yield from _report(given, path)


def _report(given: SimpleNamespace, path: Path) -> Iterator[str]:
    fit, surface = open_fit(given), None
    mapped = planned(given, fit.data, fit.provenance)
    asked = given.grid or given.raster or given.mask or given.exceed is not None
    if mapped and (asked or fit.structure.dim < 3):  # of a volume, the report needs only a slice
        yield from (f"Note: {note}" for note in mapped.notes)
        with cluster(given.scheduler) as executor:
            surface = mapped.surface(fit, executor)
    yield f"Wrote {fit.report(path, title=given.title, surface=surface)}"
