"""The seam: a model is a sum of terms, seen through an observation family."""
