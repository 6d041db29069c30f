"""The ways to compute with a Gaussian, and the choice among them."""
