"""``bayesmr report``."""

from collections.abc import Iterator
from types import SimpleNamespace

from bayesmr.cli.shared import cluster, fit_path, map_cells, open_fit, require_free


def run(given: SimpleNamespace) -> Iterator[str]:
    source = fit_path(given.fit)
    path = given.out or source.with_name("report.html")
    require_free(path, given.overwrite, source, given.grid)
    fit, surface = open_fit(given), None
    data, structure = fit.data, fit.structure
    if given.grid or structure.dim < 3:  # of a volume, the report needs only a slice
        cells = map_cells(given, structure, list(data.covariate_names), len(data.replicates))
        with cluster(given.scheduler) as executor:
            surface = fit.surface(*cells, executor=executor)
    yield f"Wrote {fit.report(path, title=given.title, surface=surface)}"
