"""One call from data to a fitted model, for any structure."""
