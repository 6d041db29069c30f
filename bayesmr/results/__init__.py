"""A `Fit`: its predictions, totals and checks."""
