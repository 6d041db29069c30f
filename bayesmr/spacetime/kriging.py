"""Dense universal kriging of a few quantities known at the stations."""

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.model.design import Design
from bayesmr.stationary.estimation import fit_stationary
from bayesmr.stationary.kriging import universal


def krige(
    points: Array, rows: Array, targets: Array, matrix: Array, new_matrix: Array
) -> tuple[Array, Array]:
    """The mean and variance of each row at the targets. A new site has a nugget of its own."""
    n, design = len(points), Design(matrix)
    if n < design.width + 4:
        raise ValueError(f"Too few stations to krige: {design.width + 4} are needed, got {n}.")
    require_memory(40.0 * n * (n + len(targets)), "Kriging", "Predict at fewer points at a time.")
    among, toward = cdist(points, points), cdist(points, targets)
    new_basis, moments = new_matrix @ design.to_user, []
    for row in rows:
        residuals = row - design.basis @ (design.basis.T @ row)
        fitted = fit_stationary(points, residuals[None], np.ones(n), "likelihood", 0.5, False)
        covariance = fitted.covariance(among) + fitted.noise**2 * np.eye(n)
        found = universal(covariance, fitted.covariance(toward.T), design.basis, new_basis)
        moments.append((found.weights @ row, fitted.sigma**2 + fitted.noise**2 + found.change))
    means, variances = np.swapaxes(moments, 0, 1)
    return means, variances
