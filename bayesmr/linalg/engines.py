"""Choosing an engine."""

from importlib.util import find_spec

from bayesmr.common.checks import one_of
from bayesmr.common.threads import limited_blas
from bayesmr.linalg.interface import Analysis
from bayesmr.linalg.pattern import Pattern
from bayesmr.linalg.supernodal import SupernodalAnalysis


def available_engines() -> tuple[str, ...]:
    return ("builtin", "cholmod") if find_spec("sksparse") else ("builtin",)


def resolve_engine(engine: str) -> str:
    """The engine that a user's choice stands for. docs/benchmarks.md has the reason for "auto"."""
    if one_of("engine", engine, ("auto", "builtin", "cholmod")) == "auto":
        return "builtin"
    if engine not in available_engines():
        raise ImportError(
            "engine='cholmod' needs scikit-sparse. Install SuiteSparse's headers and then the "
            "'cholmod' extra, or use engine='builtin'."
        )
    return engine


def analyze(pattern: Pattern, engine: str = "auto") -> Analysis:
    """Order and analyse a pattern, once for all the matrices that share it."""
    if resolve_engine(engine) == "builtin":
        return SupernodalAnalysis(pattern)
    from bayesmr.linalg.cholmod import CholmodAnalysis

    limited_blas.find_libraries()  # CHOLMOD may bring a BLAS of its own
    return CholmodAnalysis(pattern)
