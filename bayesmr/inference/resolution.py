"""Testing whether a model is too coarse for its data.

Variation that the model cannot represent is treated as independent noise, but neighbours share
it. So the leave-one-out errors of nearest neighbours are more alike than in data simulated from
the fitted model.
"""

import numpy as np
from scipy import spatial, special

from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import missing_patterns
from bayesmr.inference.estimate import Resolution
from bayesmr.inputs.geography import named_as_degrees
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.checks import LeaveOneOut
from bayesmr.model.structure import SpatialTerm

# Strict, since every fit is tested and a false warning sends its user to a slower model.
_LEVEL = 0.002
# An excess correlation r costs about r² / 2 of log score a value: this one, 3% of the predictive
# standard deviation. Real data are never quite stationary, and show smaller ones at any resolution.
_LEAST_EXCESS = 0.25
_LEAST_POINTS, _CROWDED_SHARE = 20, 0.25
_MANY_COPIES, _UNEQUAL_SIDES = 0.1, 20


def advice(model: AdditiveModel, field: SpatialTerm, resolution: Resolution) -> str:
    return (
        f"The leave-one-out errors of neighbours have the correlation {resolution.observed:.2f}, "
        f"where the model expects {resolution.expected:.2f}. "
        + (
            _other_cause(model, field)
            or f"Fine detail is being treated as noise. {field.refinement}"
        )
    )


def _other_cause(model: AdditiveModel, field: SpatialTerm) -> str | None:
    """What no finer model would mend."""
    points, y = model.data.points[model.data.present], np.atleast_2d(model.y)[:, model.data.present]
    copies = len(points) - len(np.unique(np.column_stack([points, np.nan_to_num(y.T)]), axis=0))
    if copies > _MANY_COPIES * len(points):
        return f"{copies:,} rows repeat the place and the value of another. Remove the copies."
    if field.penalized:
        return None
    if (
        named_as_degrees(field.frame.names)
        and not field.frame.geographic
        and np.ptp(points, axis=0).max() > 180
    ):
        return "The date line may cut the region in two. Give projection='auto', or --lonlat."
    if (sides := np.ptp(points, axis=0)).max() > _UNEQUAL_SIDES * sides.min():
        return (
            f"The axes span {' and '.join(f'{side:.4g}' for side in sides)}. If their "
            "units differ, convert them. If one is depth, use bmr.Model, which learns its scale."
        )
    return None


def _nearest(points: Array) -> tuple[Array, Array]:
    """The distance to each point's nearest other, and its index."""
    distance, two = spatial.KDTree(points).query(points, 2)
    return distance[:, 1], np.where(two[:, 0] == np.arange(len(points)), two[:, 1], two[:, 0])


def check_resolution(
    model: AdditiveModel, field: SpatialTerm, params: Params, errors: LeaveOneOut
) -> Resolution | None:
    """Uses the replicates with the pattern of missing values that holds the most data."""
    patterns = missing_patterns(np.atleast_2d(model.y))
    rows, present = max(patterns, key=lambda pattern: pattern[0].size * pattern[1].sum())
    points = model.data.points[present]
    if len(points) < _LEAST_POINTS or model.rows.support is not None:
        return None
    distance, neighbour = _nearest(points)
    unresolved = distance < field.resolution  # no refinement helps other pairs
    if not unresolved.any():
        return Resolution(np.nan, np.nan, 1.0, False)
    sd = np.sqrt(errors.variance[rows[0], present])

    count = int(np.clip(2e6 // present.size, 10, 40))
    gaussian = model.gaussian(params)
    # A fixed seed: whether a fit warns should depend on the data alone.
    simulated = gaussian.draw(np.random.default_rng(0), count) * present[:, None]
    solved = gaussian.observe(present).solve(simulated).dual[: present.size][present]

    def among(judged: Array, least: float, neighbour: Array = neighbour) -> Resolution:
        near = np.linalg.norm(points - points[neighbour], axis=1) < field.resolution

        def correlation(standard: Array) -> Array:
            # Clipped, so that one outlier and its neighbour do not decide.
            z = np.clip(
                standard / standard[:, judged].std(axis=1, keepdims=True).clip(1e-300), -3, 3
            )
            return (z * z[:, neighbour]) @ (near & judged) / ((z * z) @ judged).clip(1e-300)

        null, observed = (
            correlation(solved.T * sd),
            correlation(errors.error[rows][:, present] / sd).mean(),
        )
        spread = null.std(ddof=1) * np.sqrt(1 / rows.size + 1 / count)
        pvalue = special.stdtr(count - 1, (null.mean() - observed) / spread)
        too_coarse = pvalue < _LEVEL and observed - null.mean() > least
        return Resolution(float(observed), float(null.mean()), float(pvalue), bool(too_coarse))

    overall = among(everywhere := np.ones(len(points), bool), _LEAST_EXCESS)
    sides = np.ptp(points, axis=0)
    if sides.max() > _UNEQUAL_SIDES * sides.min() > 0 and not overall.too_coarse:
        # If the axes are in different units, the true neighbours are others.
        rescaled = among(everywhere, _LEAST_EXCESS, _nearest(points / sides)[1])
        overall = rescaled if rescaled.too_coarse else overall
    # A town is a small part of the map, and the rest would dilute its errors. For a quarter of the
    # values to cost as much, their excess must be twice as large.
    reach = spatial.KDTree(points).query(points, [5])[0][:, 0]
    crowded = unresolved & (reach <= np.quantile(reach, _CROWDED_SHARE))
    if overall.too_coarse or crowded.sum() < _LEAST_POINTS:
        return overall
    return local if (local := among(crowded, 2 * _LEAST_EXCESS)).too_coarse else overall
