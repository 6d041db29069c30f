"""How a model is to be fitted."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

from bayesmr import __version__
from bayesmr.common.parallel import Workers
from bayesmr.model.parameters import GivenPrior

_PACKAGES = ("pymc", "pytensor", "arviz", "numpy", "scipy", "numba", "pyproj")


@cache
def _versions() -> dict[str, str]:
    return {"bayesmr": __version__, "Python": platform.python_version()} | {
        name: version(name) for name in _PACKAGES
    }


@dataclass(frozen=True, eq=False)
class Settings:
    """The keyword arguments of `fit`, checked. A refit runs them again on other values."""

    method: str
    fixed: Mapping[str, Any]
    priors: Mapping[str, GivenPrior]
    options: Mapping[str, Any]
    engine: str
    draws: int
    chains: int
    workers: Workers
    announce: bool = True
    noise: str = "common"
    seed: int | None = None  # if the user gave a number
    versions: Mapping[str, str] = field(default_factory=_versions)
