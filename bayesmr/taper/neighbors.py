"""Neighbours within a bandwidth, by k-d tree. A location counts as its own neighbour."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayesmr.common.checks import as_probability, one_of
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.linalg import Pattern

_BYTES_PER_PAIR = 60  # with the analysis, and counting each pair twice
_JUST_OVER = 1 + 1e-6
_MOST_PROBED = 20_000


def counts(points: Array, at: Array, bandwidth: float) -> Array:
    return KDTree(points).query_ball_point(at, np.nextafter(bandwidth, 0), return_length=True)


def bandwidth_for(points: Array, at: Array, neighbors: int, rule: Any) -> float:
    """The bandwidth at which the points ``at`` have that many neighbours, by the rule."""
    if isinstance(rule, str):
        one_of("rule", rule, ("median", "at_least", "at_most"))
    share = (
        {"median": 0.5, "at_least": 1.0, "at_most": 0.0}.get(rule)
        if isinstance(rule, str)
        else as_probability("rule", rule)
    )
    if neighbors >= len(points):  # all of them, with room for the taper to fall
        return 2 * float(np.linalg.norm(np.ptp(np.vstack([points, at]), axis=0)))
    distance = KDTree(points).query(at, [neighbors + (rule == "at_most")])[0]
    bandwidth = float(np.quantile(distance, share or 0.0))
    if bandwidth == 0:
        raise ValueError(
            f"The rule gives a bandwidth of 0, because {neighbors} or more locations coincide. "
            "Ask for more neighbors."
        )
    return bandwidth / _JUST_OVER if rule == "at_most" else bandwidth * _JUST_OVER


def unevenness(points: Array, neighbors: int = 60) -> float:
    """The coefficient of variation of the counts, when their median is ``neighbors``."""
    points = np.unique(points, axis=0)
    at = points[:: 1 + len(points) // _MOST_PROBED]
    k = max(min(neighbors, len(points) // 5), 2)
    found = counts(points, at, bandwidth_for(points, at, k, "median"))
    return float(found.std() / found.mean())


def require_affordable(first: KDTree, second: KDTree, bandwidth: float) -> None:
    """Count the pairs from a sample, which is quick however many there are."""
    step = 1 + first.n // 500
    pairs = step * float(
        second.query_ball_point(first.data[::step], bandwidth, return_length=True).sum()
    )
    what = f"A bandwidth of {bandwidth:.4g} gives about {pairs:,.0f} pairs of neighbours, which"
    require_memory(_BYTES_PER_PAIR * pairs, what, "Use a smaller bandwidth, or fewer points.")


def pattern_within(placements: list[Array], bandwidth: float) -> Pattern:
    """The pairs that are within the bandwidth in any of several placements of the same points."""
    n = len(placements[0])
    union = sparse.csr_array((n, n), dtype=bool)
    for points in placements:
        tree = KDTree(points)
        require_affordable(tree, tree, bandwidth)
        low, high = tree.query_pairs(bandwidth, output_type="ndarray").astype(np.int32).T
        union = union + sparse.csr_array((np.ones(low.size, bool), (high, low)), (n, n))
    return Pattern.of(union)


def distances_within(first: Array, second: Array, bandwidth: float) -> tuple[Array, Array, Array]:
    """The row, the column and the distance of each pair."""
    trees = KDTree(first), KDTree(second)
    require_affordable(*trees, bandwidth)
    found = trees[0].sparse_distance_matrix(
        trees[1], np.nextafter(bandwidth, 0), output_type="ndarray"
    )
    return found["i"], found["j"], found["v"]
