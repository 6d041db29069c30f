"""The released path of `Bootstrap`."""

from bayesmr.results.resampling import Bootstrap

__all__ = ["Bootstrap"]
