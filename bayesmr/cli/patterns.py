"""For ``--family points``: the cells of the window, from --grid, or from --mask and any rasters."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from bayesmr.cli.places import Rasters, located
from bayesmr.cli.shared import read_options
from bayesmr.cli.survey import Survey
from bayesmr.geometry.frame import Frame
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.points import AREA, cell_areas
from bayesmr.io.headers import holds
from bayesmr.io.polygons import Polygons
from bayesmr.io.tables import Table

_CELLS, _FEWEST = 10_000, 4  # in the whole window, and in one of its polygons


def cells_of(
    given: SimpleNamespace, formula: Formula, frame: Frame, survey: Survey
) -> pd.DataFrame:
    coords = list(frame.user_names)
    covariates = [name for name in formula.predictors if name not in coords]
    rasters = Rasters(given.raster, covariates)
    others = [name for name in covariates if name not in rasters]
    if given.grid is not None:
        cells = _from_the_grid(given, formula, frame, others)
    elif given.mask is None or others:
        raise ValueError(
            "--family points needs the window: its cells by --grid, or its polygons by --mask with "
            "each covariate by --raster."
        )
    else:
        cells = _from_polygons(Polygons(given.mask, frame), coords)
    sampled = rasters.at(cells[coords].to_numpy(), frame.user_crs, formula.class_columns)
    cells = pd.concat([cells, sampled.set_axis(cells.index)], axis=1)
    survey.notes += list(rasters.notes)
    if lacking := int(cells.isna().any(axis=1).sum()):
        survey.notes.append(f"{lacking:,} cells lack a covariate, and are left out of the window.")
    return cells.dropna()


def _from_the_grid(
    given: SimpleNamespace, formula: Formula, frame: Frame, covariates: list[str]
) -> pd.DataFrame:
    coords = list(frame.user_names)
    table = Table(given.grid, coords + covariates, read_options(given))
    names = [name for name in covariates if name not in formula.time_columns]
    names += [AREA] * (AREA not in names and holds(table.columns, [AREA]))
    cells = table.values(names, formula.class_columns, covariates)
    cells[coords] = located(table, frame)[1]
    cells = cells.assign(**{name: table.times(name) for name in formula.time_columns})
    if given.mask is None:
        return cells
    cells[AREA] = cell_areas(str(given.grid), cells, coords, frame.geographic)
    return cells[Polygons(given.mask, frame).contain(cells[coords].to_numpy())]


def _from_polygons(window: Polygons, coords: list[str]) -> pd.DataFrame:
    sizes = np.array([shape.area for shape in window.shapes])
    counts = np.maximum(_CELLS * sizes / sizes.sum(), _FEWEST).astype(int)
    each = [window.cells(i, int(count)) for i, count in enumerate(counts)]
    points, areas = (np.concatenate(part) for part in zip(*each, strict=True))
    return pd.DataFrame(points, columns=coords).assign(**{AREA: areas})
