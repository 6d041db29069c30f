"""``bayesmr report``."""

from collections.abc import Iterator
from types import SimpleNamespace

from bayesmr.cli.maps import planned
from bayesmr.cli.shared import cluster, fit_path, open_fit, require_free


def run(given: SimpleNamespace) -> Iterator[str]:
    source = fit_path(given.fit)
    path = given.out or source.with_name("report.html")
    require_free(path, given.overwrite, source, given.grid)
    fit, surface = open_fit(given), None
    mapped = planned(given, fit.data, fit.provenance.get("time_column"))
    asked = given.grid or given.raster or given.mask or given.exceed is not None
    if mapped and (asked or fit.structure.dim < 3):  # of a volume, the report needs only a slice
        yield from (f"Note: {note}" for note in mapped.notes)
        with cluster(given.scheduler) as executor:
            surface = mapped.surface(fit, executor)
    yield f"Wrote {fit.report(path, title=given.title, surface=surface)}"
