"""Simulated surveys."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tests import dense


def field(points, ranges, rng):
    covariance = dense.matern(cdist(points / ranges, points / ranges), 1.0, 1.5)
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(points))) @ rng.normal(
        size=len(points)
    )


def simulated(n, seed=0, ranges=0.2, noise=0.2):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    rows["field"] = field(rows.to_numpy(), np.array(ranges), rng)
    return rows.assign(v=rows["field"] + noise * rng.normal(size=n))
