"""Things about the data that are often mistakes, or that the chosen model handles badly."""

import numpy as np
from scipy import spatial, special

from bayesmr.common.types import Array
from bayesmr.families.registry import has_log_link
from bayesmr.geometry.points import extent
from bayesmr.geometry.projection import unit_vectors
from bayesmr.inputs.arrays import Arrays
from bayesmr.inputs.classes import Classes, two_spellings
from bayesmr.inputs.dates import written_as_dates
from bayesmr.inputs.formula import quoted
from bayesmr.inputs.geography import named_as_degrees
from bayesmr.inputs.several import Several
from bayesmr.inputs.source import Source
from bayesmr.inputs.table import Tabular
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure
from bayesmr.terms.multiscale.dynamics import Dynamics

_SAME_TIME = 0.02  # of the gap between visits to a location
_STRAY = 1.5  # times the extent of the locations, from the nearest other
_THIN_LINE, _THIN_LAYER = 0.05, 0.1  # the narrow spread over the wide one
_FEW_FOR_ML, _MOST_CODES = 30, 10
_MASS, _LEAST_MASS = 0.1, 5  # of zeros: their share, and their number
# An offset is suspect if it multiplies the mean by over a hundred million, or if its logarithm
# foretells the values better by so much in the mean log-likelihood of where their sum falls.
_WIDEST_OFFSET, _CLEAR_GAIN = 18.5, 0.1


def cautions(data: Source, settings: Settings) -> list[str]:
    if isinstance(data, Several):
        each = (cautions(part, data.own_settings(k, settings)) for k, part in enumerate(data.parts))
        return list(dict.fromkeys(note for notes in each for note in notes))
    found = _class_codes(data) + _unlogged_offsets(data) + _of_the_columns(data)
    if (family := family_for_zeros(data)) is not None:
        found.append(
            f"{np.mean(data.y[data.present] == 0):.0%} of the values of {data.name} are zero. The "
            f"{data.family} family cannot describe that, so its means, totals and chances of a "
            f"zero will be off. Give Model family={family!r}, which is --family {family}."
        )
    if data.times is not None and _uneven_clocks(
        data.times[data.present], data.points[data.present]
    ):
        found.append(
            "The locations are visited at slightly different times, and each time gets its own "
            "field. If they belong together, as on one day, round the times."
        )
    if data.separated:
        found.append(
            "Some fixed effects separate the values perfectly, as when a class has only zeros, so "
            "the data set no limit on their coefficients. A wide normal prior keeps them finite: "
            "trust their sign, but not their size."
        )
    if (structure := data.structure) is None:
        return found
    points = data.points[data.present]
    found += _strays(structure, np.unique(points, axis=0))
    if getattr(structure, "penalized", False):  # the default field needs none of the rest
        return found
    if (
        settings.method in ("ml", "reml")
        and data.count < _FEW_FOR_ML
        and not {"sigma", "noise"} <= set(settings.fixed)
    ):
        found.append(
            f"{data.count} values are too few for method={settings.method!r}: its intervals will "
            "be too narrow. Use method='bayes', or bmr.Model."
        )
    if isinstance(data, Arrays) and data.trend == "linear":
        found += _thin_line(structure.linear_terms(points)[0])
    return found + [text for text in (degrees_as_planar(structure), unequal_axes(points)) if text]


def _of_the_columns(data: Source) -> list[str]:
    if not isinstance(data, Tabular):
        return []
    found, table = [], data.table[data.present]
    for name in data.class_names:
        for one, other in two_spellings(Classes.of(table[name]).levels)[:3]:
            found.append(
                f"{name} has both {one!r} and {other!r}, which are fitted as two classes. If they "
                "are one, spell them alike."
            )
        declared = any(name in formula.class_columns for formula in data.formulas)
        if not declared and written_as_dates(table[name]):
            found.append(
                f"{name} holds dates as text, so each of its {table[name].nunique():,} dates is a "
                f"class. For a trend, convert it with pd.to_datetime. For classes, write C({name})."
            )
    if len(summed := data.formula.response.columns) > 1 and data.formula.response.text.split(
        " + "
    ) == list(map(quoted, summed)):
        first, second = map(quoted, summed[:2])
        found.append(
            f"The model is of the sum {data.name}. To model each of them, with correlated fields, "
            f"give a list of formulas: ['{first} ~ ...', '{second} ~ ...']."
        )
    if names := data.left_out:
        found.append(
            f"The data cannot tell {', '.join(names[:5])}{', …' * (len(names) > 5)} from the other "
            "fixed effects, as when two classes never occur together. Such columns are left out, "
            "and a new row that would need them has no prediction."
        )
    return found


def family_for_zeros(data: Source) -> str | None:
    """The one to use instead, if a family for continuous values is given a mass of zeros."""
    if not data.kind.additive or data.y.ndim > 1 or data.sides is not None:
        return None
    y = data.y[data.present]
    zeros, positive = np.sum(y == 0), y[y > 0]
    # With many negative values too, zero is no limit, but a value like any other.
    if zeros < max(_MASS * y.size, _LEAST_MASS) or np.sum(y < 0) > zeros / 4 or not positive.size:
        return None
    if np.all(positive == 1):
        return "bernoulli"
    return "hurdle_gamma" if np.any(positive % 1) else "negative_binomial"


def _unlogged_offsets(data: Source) -> list[str]:
    """Those that look like an effort itself, where a log link needs its logarithm."""
    if not (isinstance(data, Tabular) and has_log_link(data.family)):
        return []
    found, rows = [], data.table[data.present]
    shares = data.y[data.present] / data.y[data.present].sum()
    for offset in (e for e in data.formula.offsets if "log" not in e.text):
        values = offset.values(rows, data.reference)
        gain = 0.0
        if values.min() > 0:
            gain = shares @ (np.log(values / values.sum()) - special.log_softmax(values))
        if np.ptp(values) > _WIDEST_OFFSET or gain > _CLEAR_GAIN:
            found.append(
                f"offset({offset.text}) runs from {values.min():.4g} to {values.max():.4g}, and is "
                "added to the logarithm of the mean. If it is an effort or an area, write "
                f"offset(log({offset.text}))."
            )
    return found


def _uneven_clocks(times: Array, points: Array) -> bool:
    step, distinct = Dynamics.over("iid", times, points, "").step, np.unique(times)
    return bool(np.median(np.diff(distinct)) < _SAME_TIME * step)


def _class_codes(data: Source) -> list[str]:
    found = []
    for name, column in data.slopes.items():
        codes = np.unique(column)
        small = codes.min() >= 0 and codes.max() <= _MOST_CODES and np.all(codes == codes.round())
        if small and 2 < codes.size <= column.size / 4:
            found.append(
                f"{name} holds only the whole numbers {', '.join(f'{c:.0f}' for c in codes)}, and "
                "is fitted as one slope. If they are classes, make it a pandas category, write "
                f"C({name}) in a formula, or give --factors."
            )
    return found


def _strays(structure: Structure, points: Array) -> list[str]:
    if len(points) < 10:
        return []
    flat = unit_vectors(points) if structure.frame.spherical else points
    gaps, size = spatial.KDTree(flat).query(flat, [2])[0][:, 0], extent(flat)[1]
    if not (far := np.flatnonzero(gaps > _STRAY * size)).size:
        return []
    places = structure.frame.to_user(points[far[:3]])
    listed = "; ".join(", ".join(f"{value:.7g}" for value in place) for place in places)
    return [
        f"{far.size} location{'s lie' if far.size > 1 else ' lies'} far from all the others "
        f"({listed}). It is in the fit, but check for a typing error."
    ]


def _thin_line(terms: Array) -> list[str]:
    """A map covers the bounding box, so the spreads are compared within it."""
    if terms.shape[1] < 2 or not np.ptp(terms, axis=0).all():
        return []
    spread = np.linalg.svd((terms - terms.mean(axis=0)) / np.ptp(terms, axis=0), compute_uv=False)
    if spread[-1] > _THIN_LINE * spread[0]:
        return []
    return [
        "The locations lie almost along a line or a plane, so the trend across it is barely "
        "determined, and predictions off it can be wild. Use trend='constant', or bmr.Model."
    ]


def degrees_as_planar(structure: Structure) -> str | None:
    frame = structure.frame
    if (
        frame.geographic
        or frame.planar
        or not named_as_degrees(frame.names)
        or any(getattr(structure, "periodic", ()))
    ):
        return None
    return (
        f"{' and '.join(frame.names[:2])} are taken as planar coordinates, which stretches "
        "distances and cuts the map at the date line. If they are degrees, give the structure "
        "projection='auto'; if not, projection=False."
    )


def unequal_axes(points: Array) -> str | None:
    sides = np.ptp(points, axis=0)
    if sides.size < 3 or sides[2] > _THIN_LAYER * sides[:2].max():
        return None
    return (
        f"The third axis spans {sides[2]:.4g} and the others {sides[:2].max():.4g}, but this "
        "structure has one range in every direction. Use bmr.Model, which learns a vertical scale."
    )
