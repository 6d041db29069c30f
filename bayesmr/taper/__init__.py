"""Tapered Matérn covariances, with the warped taper of Anderes, Huser, Nychka and Coram (2013)."""
