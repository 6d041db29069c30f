"""The families of an observation given its linear predictor, one in each file."""
