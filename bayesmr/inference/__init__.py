"""Estimating a model's parameters: by maximising, or by sampling."""
