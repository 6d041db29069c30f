"""Coordinates, projections and splines. It knows no model."""
