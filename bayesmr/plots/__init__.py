"""Pictures of a fit. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from bayesmr.plots.diagnostics import calibration, correlation, posterior, residuals
from bayesmr.plots.maps import surface

__all__ = ["calibration", "correlation", "posterior", "residuals", "surface"]
