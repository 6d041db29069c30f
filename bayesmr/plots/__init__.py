"""Pictures of fits and tapers.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from bayesmr.plots.diagnostics import calibration, correlation, posterior, residuals
from bayesmr.plots.effects import effect
from bayesmr.plots.maps import contours, ellipses, residual_map, surface
from bayesmr.plots.tapers import neighbor_counts, neighborhoods, warped_grid

__all__ = [
    "calibration",
    "contours",
    "correlation",
    "effect",
    "ellipses",
    "neighbor_counts",
    "neighborhoods",
    "posterior",
    "residual_map",
    "residuals",
    "surface",
    "warped_grid",
]
