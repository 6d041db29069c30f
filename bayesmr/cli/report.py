"""``bayesmr report``."""

from collections.abc import Iterator
from types import SimpleNamespace

from bayesmr.cli.shared import cluster, fit_path, map_cells, open_fit, require_free


def run(given: SimpleNamespace) -> Iterator[str]:
    source = fit_path(given.fit)
    path = given.out or source.with_name("report.html")
    require_free(path, given.overwrite, source, given.grid)
    fit, surface = open_fit(given), None
    cells, volume = map_cells(given, fit.data), len(fit.data.coordinate_names) == 3
    if cells and (given.grid or not volume):  # of a volume, the report needs only a slice
        with cluster(given.scheduler) as executor:
            surface = fit.surface(*cells, executor=executor)
    yield f"Wrote {fit.report(path, title=given.title, surface=surface)}"
