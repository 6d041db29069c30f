"""Sparse Cholesky: analyse a pattern once, then factorise any values on it."""

from bayesmr.linalg.engines import analyze, available_engines, resolve_engine
from bayesmr.linalg.interface import Analysis, Factor
from bayesmr.linalg.pattern import Pattern

__all__ = ["Analysis", "Factor", "Pattern", "analyze", "available_engines", "resolve_engine"]
