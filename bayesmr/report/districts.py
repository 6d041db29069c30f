"""The report's pictures of each district's risk."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import PatchCollection
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bayesmr.common.style import BAND, INK, REFERENCE, literal
from bayesmr.geometry.graph import Outlines
from bayesmr.report.figures import render
from bayesmr.results.districts import Risks, risks
from bayesmr.results.result import Fit

_LISTED, _MOST_OUTLINED, _SIZE = 15, 2000, (6.4, 6.0)
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")


def section(fit: Fit) -> dict[str, Any] | None:
    if (found := risks(fit)) is None:
        return None
    table, ratio = found.table, found.par == 1
    name, chance = "risk" if ratio else "mean", f"chance that it exceeds {found.par:.3g}"
    if found.outlines is None:
        caption = f"Each district's {name} and its 95% interval. With polygons, this is a map."
        images = [render(partial(_ranked, found, name), caption, (8.0, 3.6))]
    else:
        widest = np.exp(np.nanmax(np.abs(np.log(table["risk"])))) if ratio else 0.0
        norm = LogNorm(1 / widest, widest) if ratio else CenteredNorm(found.par)
        layers = ("risk", name, norm), ("exceedance", chance, Normalize(0, 1))
        images = [
            render(partial(_map, found.outlines, table[key], label, own), f"The {label}.", _SIZE)
            for key, label, own in layers
        ]
    top = table.dropna().sort_values(["exceedance", "risk"], ascending=False)[:_LISTED]
    top = top.drop(columns="sd").rename(columns={"risk": name, "exceedance": chance})
    return {
        "images": images,
        "meaning": f"A district's {name} is {found.meaning}.",
        "top": top.map("{:.3g}".format),
    }


def _map(outlines: Outlines, values: Any, label: str, norm: Normalize, ax: Any) -> None:
    paths = (
        Path.make_compound_path(*(Path(ring, closed=True) for ring in outlines.rings_of(i)))
        for i in range(len(values))
    )
    width = 0.3 * (len(values) <= _MOST_OUTLINED)
    patches = PatchCollection(map(PathPatch, paths), cmap="RdBu_r", norm=norm, linewidth=width)
    patches.set(array=np.ma.masked_invalid(values), edgecolor="0.35")
    patches.set_cmap(patches.get_cmap().with_extremes(bad="0.85"))
    ax.add_collection(patches)
    ax.autoscale_view()
    ax.set_aspect(1 / np.cos(np.radians(np.mean(ax.get_ylim()))) if outlines.degrees else 1.0)
    ax.set_axis_off()
    bar = ax.figure.colorbar(patches, ax=ax, label=literal(label), shrink=0.8)
    if isinstance(norm, LogNorm):
        _plain_logs(bar.ax.yaxis, norm.vmax)


def _plain_logs(axis: Any, most: Any) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if most > 2 else (1, 1.2, 1.5, 2, 5, 6, 8)))
    axis.set_major_formatter(_PLAIN)
    axis.set_minor_formatter(NullFormatter())


def _ranked(found: Risks, name: str, ax: Any) -> None:
    table = found.table.dropna().sort_values("risk")
    rank = np.arange(len(table)) + 1
    ax.vlines(rank, table["lower"], table["upper"], color=BAND, linewidth=2)
    ax.plot(rank, table["risk"], ".", color=INK, markersize=4)
    ax.axhline(found.par, color=REFERENCE, linewidth=0.8)
    ax.set(xlabel="districts, from the lowest to the highest", ylabel=name)
    if found.par == 1:
        ax.set_yscale("log")
        _plain_logs(ax.yaxis, table["upper"].max())
