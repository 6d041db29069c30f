"""Pictures of a fit. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from bayesmr.plots.diagnostics import calibration, correlation, posterior, residuals
from bayesmr.plots.maps import contours, surface

__all__ = ["calibration", "contours", "correlation", "posterior", "residuals", "surface"]
