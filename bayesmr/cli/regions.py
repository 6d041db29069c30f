"""The mean and the total in each polygon of --polygons."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.cli.maps import Map
from bayesmr.cli.predict import renamed
from bayesmr.common.types import Array
from bayesmr.geometry.projection import nearest_turn
from bayesmr.inputs.source import Source
from bayesmr.inputs.table import Tabular
from bayesmr.io.rasters import nearest_cell
from bayesmr.results.result import Fit
from bayesmr.results.totals import Effort, group_totals, summarized
from bayesmr.results.units import logged

# Joint draws cost the cube of their points, and a hundred already give a good mean.
_POINTS, _FEWEST_POINTS, _MOST_POINTS = 12_000, 100, 2500
_DRAWS, _DRAWS_OF_REPLICATES, _POSTERIOR_DRAWS = 2000, 400, 24


class Regions:
    """Each polygon is a grid of points. Its figures are for the part that has the covariates."""

    def __init__(self, path: Path, data: Source, mapped: Map) -> None:
        assert data.structure is not None
        if data.structure.dim != 2:
            raise ValueError("--polygons needs a map in two dimensions.")
        if isinstance(data, Tabular) and not (
            (left := data.formula.response).plain or left.logged or len(left.columns) > 1
        ):
            raise ValueError(
                f"A total of {left.text} has no meaning. For --polygons, fit the column itself."
            )
        if lacking := [
            n for n in data.covariate_names if n not in [*mapped.covariates, *data.optional_names]
        ]:
            raise ValueError(
                f"--polygons needs {lacking[0]!r} everywhere: give it by --raster or --grid."
            )
        self.polygons, self._times = (
            mapped.polygons(path),
            mapped.times if data.time_names else None,
        )
        count = int(
            np.clip(_POINTS // (n := len(self.polygons.shapes)), _FEWEST_POINTS, _MOST_POINTS)
        )
        each = [self.polygons.cells(i, count) for i in range(n)]
        points, self._areas = (np.concatenate(part) for part in zip(*each, strict=True))
        self._owner = np.repeat(np.arange(n), [len(areas) for _, areas in each])
        self._tables = [
            _covariates(data, mapped, points, i) for i in range(len(self._times or [0]))
        ]
        known = np.all([table.notna().all(axis=1) for table in self._tables], axis=0)
        if (projection := data.structure.projection) is not None:
            known &= projection.reaches(points)
        if known.any():
            known[known] = data.structure.contains(
                data.structure.frame.locations("polygons", points[known])
            )
        if not known.any():
            raise ValueError(f"No polygon of {path} lies where the model and its covariates are.")
        self._points, self._known = points, known

    def table(self, fit: Fit, seed: int, executor: Any) -> pd.DataFrame:
        known, count = self._known, len(self.polygons.shapes)
        reached, group = np.unique(self._owner[known], return_inverse=True)
        draws, parts = _DRAWS if fit.data.y.ndim < 2 else _DRAWS_OF_REPLICATES, []
        workers = fit.settings.workers.on(executor)
        effort = Effort(draws, _POSTERIOR_DRAWS, np.random.default_rng(seed), workers)
        for table in self._tables:
            rows = fit.data.rows_at(self._points[known], table[known] if table.shape[1] else None)
            found = group_totals(fit, rows, group, self._areas[known], bool(logged(fit)), effort)
            parts.append(summarized(*found, 0.025))
        totals = pd.concat(parts)
        layers = len(totals) // reached.size
        totals = totals.set_axis((count * np.arange(layers)[:, None] + reached).ravel()).reindex(
            range(count * layers)
        )
        area, covered = (
            np.tile(np.bincount(self._owner, self._areas * w, count), layers) for w in (1, known)
        )
        added: dict[str, Any] = {"area": area, "covered": covered / np.maximum(area, 1e-300)}
        if times := self._times or fit.provenance.get("times"):
            added = {"time": np.repeat(times, count), **added}
        for name, figures in ("mean", totals.div(covered, axis=0)), ("total", totals):
            added |= {name + f"_{n}" * (n != "mean"): c.to_numpy() for n, c in figures.items()}
        own = self.polygons.attributes
        return renamed(own.iloc[np.tile(np.arange(count), layers)], added).assign(**added)


def _covariates(data: Source, mapped: Map, points: Array, time: int) -> pd.DataFrame:
    """From the rasters, or else from the nearest cell of the map."""
    assert data.structure is not None
    table = mapped.rasters.at(points, data.structure.frame.user_crs, data.class_names)
    axes, places = mapped.grid.axes, points.copy()
    if data.structure.frame.geographic:
        places[:, 0] = nearest_turn(places[:, 0], axes[0].mean())
    cells = np.array([nearest_cell(axis, v) for axis, v in zip(axes, places.T, strict=True)])
    for name, typical in data.typical().items() if data.covariate_names else ():
        if name in data.time_names and mapped.times:
            table[name] = mapped.times[time]
        elif name not in mapped.covariates:
            table[name] = typical
        elif name not in table:
            if (
                (values := mapped.covariates[name]).ndim > 2
                and not data.time_names
                and not pd.DataFrame(values.reshape(len(values), -1)).nunique().le(1).all()
            ):
                raise ValueError(
                    f"--polygons cannot follow {name!r} from one replicate to the next: give "
                    "--dynamics."
                )
            values = values[time] if values.ndim > 2 else values
            table[name] = pd.Series(values[*cells]).where((cells >= 0).all(axis=0))
    return table
