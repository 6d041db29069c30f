"""Any fitted field in the words of kriging: its range, sill and nugget, and its variogram."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial

from bayesmr.common.style import ACCENT, INK, axes
from bayesmr.common.types import Array
from bayesmr.geometry.points import evenly_spaced
from bayesmr.geometry.projection import EARTH_RADIUS, unit_vectors
from bayesmr.geometry.systems import as_crs
from bayesmr.model.term import own
from bayesmr.report.figures import Image, render
from bayesmr.results.dependence import Member
from bayesmr.results.result import Fit
from bayesmr.stationary.estimation import bin_pairs

_AT_RANGE = 0.14  # the correlation there, as for the default field's `range`
_MEMBERS, _SITES, _STEPS = 80, 100, 36
_ROWS, _LEAST_PAIRS = 700, 10  # of the variogram, which needs a dense covariance


def _number(value: float) -> str:
    """A ratio close to 1 needs more digits to show its effect."""
    digits = 3 if abs(value - 1) > 0.02 else 5
    return f"{float(f'{value:.{digits}g}'):,.10g}".replace("-", "−")


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """From the columns estimate, lower and upper."""

    def shown(value: Any) -> str:
        return value if isinstance(value, str) else _number(value)

    rows = [
        (shown(v), "" if pd.isna(a) or a == b == v else f"{shown(a)} to {shown(b)}")
        for v, a, b in table.to_numpy()
    ]
    return pd.DataFrame(rows, table.index, ["estimate", "95% interval"])


def length_unit(fit: Fit) -> str:
    if (frame := fit.structure.frame).geographic:
        return " (km)"
    return (
        f" ({as_crs(frame.crs).axis_info[0].unit_name.replace('metre', 'm')})" if frame.crs else ""
    )


def parameters(fit: Fit) -> pd.DataFrame:
    """Medians over the data. The range is a mean over directions, from a central location."""
    (first, *others), points, model = fit.members, fit.data.points, fit.additive
    points = points if fit.data.rows.support is not None else points[fit.data.present]
    origin = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    sites, (distances, rays, inside) = (
        points[evenly_spaced(len(points), _SITES)],
        _rays(fit, origin),
    )

    def described(member: Member) -> list[float]:
        field, params = member
        there = np.vstack([origin, rays[inside]])
        sd, curves = np.sqrt(field.variance(there, params)), np.ones(inside.shape)
        curves[inside] = field.between(there, there[:1], params)[1:, 0] / sd[0] / sd[1:]
        ranges = np.array([_crossing(distances, curve) for curve in curves])
        partial = np.median(field.variance(sites, params))
        nugget = 0.0 if model.family else np.median(model.observation.variance(params, model.rows))
        return [np.exp(np.log(ranges).mean()), partial + nugget, nugget, partial]

    found = np.array(
        [described(m) for m in (first, *(others[i] for i in evenly_spaced(len(others), _MEMBERS)))]
    )
    ends = (
        np.quantile(found[1:], [0.025, 0.975], axis=0, method="nearest")
        if others
        else np.full((2, 4), np.nan)
    )
    names = [f"Range{length_unit(fit)}", "Sill", "Nugget", "Partial sill"]
    table = pd.DataFrame(np.vstack([found[0], ends]).T, names).astype(object)
    table.iloc[0] = [
        f"over {_number(distances[inside.all(axis=0)].max(initial=0))}" if np.isinf(v) else v
        for v in table.iloc[0]
    ]
    if "range" in (summary := fit.summary()).index:  # so that the report has one range for it
        table.iloc[0] = summary.loc["range", ["estimate", "lower", "upper"]].to_numpy()
    return with_intervals(table.iloc[:2] if model.family else table)


def _rays(fit: Fit, origin: Array) -> tuple[Array, Array, Array]:
    """Some distances, the points at them in a few horizontal directions, and which are usable."""
    structure, angles = fit.structure, np.radians([0, 45, 90, 135])
    directions = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])[:, : structure.dim]
    directions = (
        directions[2:3]
        if structure.frame.spherical
        else directions[: 1 if structure.dim == 1 else 4]
    )
    sides = np.ptp(structure.bounds, axis=0)[:2]
    steps = np.geomspace(1e-4, 1, _STEPS) ** 0.8 * (
        90 if structure.frame.spherical else 3 * sides.max()
    )
    rays = origin + np.multiply.outer([1, -1], directions)[:, :, None] * steps[:, None]
    inside = structure.contains(rays.reshape(-1, structure.dim)).reshape(rays.shape[:3])
    if structure.frame.spherical:
        inside &= np.abs(rays[..., 1]) <= 90
        steps = np.radians(steps) * EARTH_RADIUS
    longer = inside.sum(axis=-1).argmax(axis=0), np.arange(len(directions))
    return steps, rays[longer], inside[longer]


def _crossing(distances: Array, correlations: Array) -> float:
    if not (below := np.flatnonzero(correlations < _AT_RANGE)).size:
        return np.inf
    near = [below[0], max(below[0] - 1, 0)]
    return float(
        np.interp(np.log(_AT_RANGE), np.log(correlations[near].clip(1e-3)), distances[near])
    )


def variogram(fit: Fit) -> Image | None:
    """Both curves average over the same pairs, so they are comparable for any covariance."""
    data, model, params = fit.data, fit.additive, fit.estimated
    if model.family is not None or data.rows.support is not None:
        return None
    rows = model.rows.take(chosen := _sample(fit))
    y = model.observation.transform(params).forward(data.replicates) - model.rows.offset
    y, covariance = (
        (y - data.design.matrix @ fit.beta)[:, chosen],
        np.diag(
            np.broadcast_to(model.observation.variance(params, model.rows), len(model.rows))[chosen]
        ),
    )
    for key, term in model.terms.items():
        inputs, mine = rows.inputs[key], own(key, term, params)
        root = term.unseen(inputs, mine)
        covariance += (
            (term.apply(inputs, inputs, np.eye(len(rows)), mine) + root @ root.T)
            * rows.factor(key)
            * rows.factor(key).T
        )
    points = (
        EARTH_RADIUS * unit_vectors(rows.points) if fit.structure.frame.spherical else rows.points
    )
    distance, reach = spatial.distance.cdist(points, points), np.ptp(points, axis=0).max() / 2
    if data.times is not None:
        distance[np.not_equal.outer(*[data.times[chosen]] * 2)] = reach
    expected = np.add.outer(*[covariance.diagonal()] * 2) / 2 - covariance
    binned = bin_pairs(distance, y, reach, expected)
    if (kept := binned.pairs >= _LEAST_PAIRS).sum() < 2:
        return None

    def draw(ax: Any) -> None:
        lags = binned.distance[kept]
        axes(ax).plot(lags, binned.semivariance[kept], "o", color=INK, label="measured")
        ax.plot(lags, binned.other[kept], color=ACCENT, label="fitted")
        ax.set(
            xlabel=f"distance{length_unit(fit)}",
            ylabel="semivariance",
            xlim=(0, None),
            ylim=(0, None),
        )
        ax.legend(frameon=False, loc="lower right")

    return render(
        draw,
        "The variogram about the trend and the covariates. The fit matters most at short "
        "distances. "
        "At long ones, a single field's variogram is erratic, and lowered by the trend.",
    )


def _sample(fit: Fit) -> Array:
    """Pairs of neighbours, so that short distances are seen; or with times, whole times."""
    rows, times, rng = np.flatnonzero(fit.data.present), fit.data.times, np.random.default_rng(0)
    if rows.size <= _ROWS:
        return rows
    if times is not None:
        codes = np.unique(times[rows], return_inverse=True)[1]
        return rows[
            np.lexsort((rng.random(rows.size), rng.permutation(codes.max() + 1)[codes]))[:_ROWS]
        ]
    points = fit.data.points[rows]
    return rows[
        np.unique(
            spatial.KDTree(points).query(points[rng.choice(rows.size, _ROWS // 2, False)], 2)[1]
        )
    ]
