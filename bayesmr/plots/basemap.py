"""What tells a reader where a map is: coasts and borders, a scale bar, and legible axes."""

import json
import lzma
from collections import Counter
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayesmr.common.types import Array
from bayesmr.geometry.projection import EARTH_RADIUS, nearest_turn
from bayesmr.geometry.systems import WGS84, as_crs, transformed

_LEAST_KM = 40  # the outlines are good to about a kilometre, so they would mislead on a smaller map
_KM_PER_DEGREE = np.radians(EARTH_RADIUS)
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


@cache
def _outlines() -> tuple[Array, Array]:
    """Natural Earth's coasts and borders, in degrees, with a row of NaN after each line."""
    topology = json.loads(
        lzma.decompress(files(__package__).joinpath("countries-10m.json.xz").read_bytes())
    )
    countries, grid = topology["objects"]["countries"]["geometries"], topology["transform"]
    polygons = [
        p for c in countries for p in ([c["arcs"]] if c["type"] == "Polygon" else c["arcs"])
    ]
    uses = Counter(max(arc, ~arc) for polygon in polygons for ring in polygon for arc in ring)
    found: tuple[list[Array], list[Array]] = [], []
    for i, steps in enumerate(topology["arcs"]):
        line = np.cumsum([*steps, [np.nan] * 2], axis=0) * grid["scale"] + grid["translate"]
        line[np.abs(line[:, 0]) > 179.999] = np.nan  # where land is cut at the date line
        found[uses[i] > 1].append(line)
    return np.concatenate(found[0]), np.concatenate(found[1])


class View:
    """How a map's coordinates are drawn. Degrees that surround a pole are seen from above it."""

    def __init__(
        self, x: Array, y: Array, degrees: bool, crs: Any = None, from_above: bool = True
    ) -> None:
        self._centre, self._degrees = (np.min(x) + np.max(x)) / 2, degrees
        self.polar = bool(
            from_above
            and degrees
            and np.ptp(x) > 300
            and np.abs(y).min() > 25
            and np.ptp(np.sign(y)) == 0
        )
        self._crs = WGS84 if degrees else crs
        if self.polar:
            self._crs = f"+proj=stere +lat_0={90 * np.sign(y[0]):g} +datum=WGS84 +units=km"
        middle = np.clip((np.min(y) + np.max(y)) / 2, -80, 80)
        self.aspect = 1 / np.cos(np.radians(middle)) if degrees and not self.polar else 1.0

    def placed(self, points: Array) -> Array:
        if self.polar:
            return transformed(points, WGS84, self._crs)
        if not self._degrees:
            return points
        return np.column_stack([nearest_turn(points[:, 0], self._centre), points[:, 1]])

    def finish(self, ax: Axes) -> None:
        """Once the axes have their limits."""
        box = np.array([ax.get_xlim(), ax.get_ylim()]).T
        sides, flat = np.abs(box[1] - box[0]), self.polar or not self._degrees
        scaled = flat or sides[1] < 70  # a map of the globe has no one scale
        box[0, 1] -= scaled * 0.07 * max(sides[1], 0.8 * sides[0] / self.aspect)  # room for its bar
        ax.set(aspect=self.aspect, xlim=box[:, 0], ylim=box[:, 1])
        counts = (
            5 * np.minimum(1, (sides * [1, self.aspect]) / (sides * [1, self.aspect]).max()) ** 0.7
        )
        for axis, count, letters in zip((ax.xaxis, ax.yaxis), counts, ("WE", "SN"), strict=True):
            axis.set_major_locator(
                MaxNLocator(
                    max(round(count), 2), steps=[1, 2, 5, 10] if flat else [1, 2, 3, 5, 6, 10]
                )
            )
            axis.set_major_formatter(
                FuncFormatter(_plain if flat else lambda v, _, s=letters: _angle(v, s))
            )
        if self._degrees:
            ax.set(xlabel="km from the pole" * self.polar, ylabel="km from the pole" * self.polar)
        km = None
        if self._crs is not None:
            km = (
                as_crs(self._crs).axis_info[0].unit_conversion_factor / 1000
                if flat
                else _KM_PER_DEGREE / self.aspect
            )
            if km * sides.max() > _LEAST_KM:
                self._draw_outlines(ax, np.sort(box, axis=0), flat)
        if scaled:
            self._draw_scale(ax, box, km)

    def _draw_outlines(self, ax: Axes, box: Array, flat: bool) -> None:
        wide = box + np.outer([-0.2, 0.2], box[1] - box[0])
        for lines, width, colour in zip(
            _outlines(), (0.6, 0.5), ("#222222", "#555555"), strict=True
        ):
            if flat:
                cells = np.stack(
                    np.meshgrid(*np.linspace(wide[0], wide[1], 30).T), axis=-1
                ).reshape(-1, 2)
                lines = transformed(
                    _within(lines, transformed(cells, self._crs, WGS84), 2.0), WGS84, self._crs
                )
            else:
                lines = self.placed(lines)
            lines = _within(lines, wide, 0.0).copy()
            lines[1:][np.abs(np.diff(lines[:, 0])) > np.ptp(box[:, 0]) / 2 + 100 * (not flat)] = (
                np.nan
            )  # across a seam
            ax.plot(*lines.T, color=colour, linewidth=width, zorder=2, scalex=False, scaley=False)

    def _draw_scale(self, ax: Axes, box: Array, km: float | None) -> None:
        """In degrees, it is true at its own latitude."""
        start = box[0] + [0.03, 0.02] * (box[1] - box[0])
        if self._degrees and not self.polar:
            km = _KM_PER_DEGREE * np.cos(np.radians(start[1]))
        most = abs(box[1, 0] - box[0, 0]) * (km or 1.0) / 4
        length = max(step * 10 ** np.floor(np.log10(most / step)) for step in (1, 2, 5))
        ax.plot(
            [start[0], start[0] + length / (km or 1.0)],
            [start[1]] * 2,
            color="black",
            linewidth=2,
            solid_capstyle="butt",
            path_effects=[patheffects.withStroke(linewidth=4, foreground="white")],
            zorder=5,
        )
        text = (
            f"{length:g}"
            if km is None
            else f"{length:,.0f} km"
            if length >= 1
            else f"{1000 * length:g} m"
        )
        ax.annotate(
            text,
            tuple(start),
            (0, 4),
            textcoords="offset points",
            fontsize="small",
            path_effects=_HALO,
            zorder=5,
        )


def _within(lines: Array, corners: Array, margin: float) -> Array:
    """The parts of some lines in the box about some points, still with NaN between them."""
    corners = corners[np.isfinite(corners).all(axis=1)]
    low, high = (
        corners.min(axis=0, initial=np.inf) - margin,
        corners.max(axis=0, initial=-np.inf) + margin,
    )
    inside = np.all((lines >= low) & (lines <= high), axis=1)
    return np.where(inside[:, None], lines, np.nan)[inside | np.roll(inside, 1)]


def _plain(value: float, _: Any) -> str:
    return f"{round(value, 9) + 0.0:,.10g}".replace("-", "−")


def _angle(value: float, letters: str) -> str:
    value = round((value + 180) % 360 - 180, 9)
    return f"{abs(value):.9g}°" + letters[int(value > 0)] * (abs(value) not in (0, 180))
