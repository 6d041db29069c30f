"""The two ways to a fit, and the `Fit` that both return."""
