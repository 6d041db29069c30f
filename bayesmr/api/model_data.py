"""From the arguments of `Model` to its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.frames import as_pandas
from bayesmr.families.registry import FAMILIES, HURDLES, require_family
from bayesmr.geometry.systems import has_geometry
from bayesmr.inputs.adjacency import Shapes
from bayesmr.inputs.columns import as_frame, as_table, numbers
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import Geography, placed, with_geometry
from bayesmr.inputs.hurdle import tabular
from bayesmr.inputs.points import PointPattern, coordinates_of, counted, cut_up, points_formula
from bayesmr.inputs.responses import as_sides
from bayesmr.inputs.several import Several, naming
from bayesmr.inputs.source import Source, require_same_index
from bayesmr.inputs.table import Tabular
from bayesmr.model.structure import Structure, require_structure

_FOR_EACH = ("family", "trials", "censored", "censored_above")  # may be a list, by response


@dataclass(frozen=True)
class Arguments:
    """Those of `Model`, after the formula and the table."""

    family: Any = "normal"
    presence: str | None = None
    trials: Any = None
    weights: Any = None
    censored: Any = None
    censored_above: Any = None
    adjacency: Any = None
    cells: Any = None
    structure: Structure | None = None
    crs: Any = None
    lonlat: bool | None = None
    transform: str | None = "auto"

    def read(self, formula: Any, table: Any) -> Source:
        table = as_pandas(table)
        if (self.family == "points") != (self.cells is not None):
            raise ValueError(
                "The family points and cells= go together. The cells cover the window."
            )
        if self.cells is not None:
            return self._points(points_formula(formula), table)
        several = isinstance(formula, list | tuple)
        formulas = [Formula(text) for text in (formula if several else [formula])]
        if not formulas:
            raise ValueError("formula is an empty list.")
        self._check(formulas)
        table, geography = self._located(formulas, table)
        if not several:
            return self.one(formulas[0], table, geography)
        return self._several(formulas, as_frame("table", table), geography)

    def _check(self, formulas: Sequence[Formula]) -> None:
        if self.presence is not None and str(self.family) not in HURDLES:
            raise ValueError(f"presence is for a hurdle family, not {self.family}.")
        if self.transform is not None and self.transform != "auto":
            raise ValueError(
                f"transform must be 'auto' or None, got {self.transform!r}. For another, "
                "write it in the formula, as log(zinc)."
            )
        if self.lonlat not in (None, True, False):
            raise ValueError(f"lonlat must be True, False or None, got {self.lonlat!r}.")
        placing = self.crs is not None or self.lonlat is not None
        if self.structure is not None:
            require_structure(self.structure)
            if placing:
                raise ValueError(
                    "A structure has its own projection, so it takes no crs or lonlat."
                )
        formulas = self._with_presence(formulas)
        if (placing or self.structure is not None) and not any(f.main_field for f in formulas):
            raise ValueError(
                "structure, crs and lonlat are for a field(...), and the formula has none."
            )
        if self.adjacency is not None and not any(f.has_districts for f in formulas):
            raise ValueError("adjacency is for a bym2(...), and the formula has none.")

    def _with_presence(self, formulas: Sequence[Formula]) -> list[Formula]:
        return [*formulas, formulas[0].for_presence(self.presence)]

    def _located(self, formulas: Sequence[Formula], table: Any) -> tuple[Any, Geography]:
        """A GeoDataFrame's points become columns, and its polygons tell the neighbours."""
        crs, adjacency, formulas = self.crs, self.adjacency, self._with_presence(formulas)
        districts = has_geometry(table) and any(formula.has_districts for formula in formulas)
        if districts and table.geom_type.str.contains("Polygon").any():
            adjacency = Shapes.of(table, adjacency)
            table = table.set_geometry(table.geometry.representative_point())
        if has_geometry(table) and (mains := [f.main_field for f in formulas if f.main_field]):
            columns = [argument.text for argument in mains[0].arguments]
            if self.structure is None:
                table, crs = placed(table, columns, crs)
            else:
                table = with_geometry("table", table, columns, self.structure.frame.user_crs)
        return table, Geography(crs, self.lonlat, adjacency)

    def one(self, formula: Formula, table: Any, geography: Geography) -> Tabular:
        family, trials, limits = self.family, self.trials, (self.censored, self.censored_above)
        require_family(family, trials, FAMILIES)
        if family != "normal" and self.weights is not None:
            raise ValueError(
                "weights are for the normal family. For an exposure, use offset(log(...))."
            )
        sizes = self.weights if trials is None else trials
        if isinstance(sizes, str):
            sizes = numbers(as_table("table", table, [sizes])[sizes])
        require_same_index(table=table, weights=sizes, censored=limits[0], above=limits[1])
        if any(limit is not None for limit in limits):
            if family != "normal" or self.weights is not None:
                raise ValueError("censored is for the normal family, without weights.")
            family, sizes = "censored", as_sides(table, *limits, len(as_frame("table", table)))
        given = geography, self.structure, self.transform is not None
        column = trials if isinstance(trials, str) else None
        return tabular(
            formula, table, sizes, *given, family=family, trials=column, presence=self.presence
        )

    def _of_each(self, count: int) -> list["Arguments"]:
        each: list[dict[str, Any]] = [{} for _ in range(count)]
        for name in _FOR_EACH:
            given = getattr(self, name)
            listed = isinstance(given, list | tuple)
            if listed and len(given) != count:
                raise ValueError(f"{name} has {len(given)} entries, for {count} formulas.")
            if name.startswith("censored") and not (listed or given is None):
                raise ValueError(f"{name} must be a list, with a column or None for each formula.")
            for own, value in zip(each, given if listed else [given] * count, strict=True):
                own[name] = value
        if not isinstance(self.trials, list | tuple) and any(
            o["family"] == "binomial" for o in each
        ):
            each = [o if o["family"] == "binomial" else o | {"trials": None} for o in each]
        return [replace(self, **own) for own in each]

    def _several(self, formulas: list[Formula], table: pd.DataFrame, where: Geography) -> Source:
        each = self._of_each(len(formulas))
        if self.structure is not None or any(own.family in HURDLES for own in each):
            raise ValueError(
                "Several responses take the default field, and no hurdle family. For amounts with "
                "zeros, use tweedie."
            )
        columns = [column for formula in formulas for column in formula.response.columns]
        measured = as_table("table", table, columns).notna().any(axis=1).to_numpy()
        parts = []
        for own, formula in zip(each, formulas, strict=True):
            with naming(formula.response.text):
                parts.append(own.one(formula, table, replace(where, places=table[measured])))
        if self.weights is not None and any(part.family != "normal" for part in parts):
            raise ValueError("weights are for normal responses without limits.")
        return Several(parts)

    def _points(self, formula: Formula, points: Any) -> Source:
        if any(getattr(self, name) is not None for name in ("weights", *_FOR_EACH[1:])):
            raise ValueError("The family points takes no weights, trials or limits.")
        self._check([formula])
        cells, crs, lonlat = as_pandas(self.cells), self.crs, self.lonlat
        columns = coordinates_of(formula, points, cells)
        if has_geometry(cells):
            cells = cells if hasattr(cells, "columns") else cells.to_frame()
            if np.all(cells.geom_type.str.contains("Polygon")):
                crs = crs or cells.crs
                lonlat = (
                    lonlat if crs is None else cells.crs is not None and cells.crs.is_geographic
                )
                cells = cut_up(cells, columns)
            else:
                cells, crs = placed(cells, columns, crs)
        if has_geometry(points):
            points = points if hasattr(points, "columns") else points.to_frame()
            system = getattr(crs, "system", crs)
            crs = crs or points.crs
            points = with_geometry("table", points, columns, system or points.crs)
        table, areas = counted(formula, as_frame("table", points), as_frame("cells", cells), lonlat)
        geography = Geography(crs, lonlat, self.adjacency)
        return PointPattern(
            formula, table, areas, geography, self.structure, False, None, "poisson"
        )
