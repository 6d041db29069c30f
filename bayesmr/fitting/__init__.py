"""Only the released path of `Bootstrap`, which lives in `results`."""
