"""The small terms of a model, one in each file."""
