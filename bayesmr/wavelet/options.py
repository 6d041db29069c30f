"""The settings of the wavelet estimators."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from bayesmr.common.checks import as_count, as_share, one_of
from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, Rule, check_constants

SOFTNESS = 0.25


@dataclass(frozen=True)
class Options:
    """`Wavelet` describes them."""

    decimation: float = 0.9
    iterations: int | str = "auto"
    e_step: str = "auto"
    ensemble: int = 30
    smooth: bool = True
    shrinkage: float = 0.0
    taper: bool | None = None
    start: str = "likelihood"
    start_nu: float = 0.5
    sd_surface: bool = False
    softness: float = SOFTNESS
    pilot: Any = None

    def __post_init__(self) -> None:
        as_share("decimation", self.decimation)
        as_share("shrinkage", self.shrinkage)
        if self.iterations != "auto":
            as_count("iterations, unless it is 'auto',", self.iterations, 0)
        one_of("e_step", self.e_step, ("auto", "exact", "monte_carlo"))
        one_of("start", self.start, ("likelihood", "variogram"))
        as_count("ensemble", self.ensemble)
        rules = {"start_nu": Rule(POSITIVE), "softness": Rule(NON_NEGATIVE)}
        check_constants(rules, {"start_nu": self.start_nu, "softness": self.softness})

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"Unknown option {unknown[0]!r}: a Wavelet takes {', '.join(known)}.")
        return cls(**options)
