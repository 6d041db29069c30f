"""The Matérn covariance, its simulation on grids, and a quick fit of it."""
