"""A Gaussian given by its sparse precision, which is observed without noise."""

from typing import Any

import numpy as np

from bayesmr.common.ranges import REAL, Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.precision import PrecisionGaussian
from bayesmr.linalg import Factor, Pattern, analyze
from bayesmr.model.rows import Rows
from bayesmr.model.term import Solver, Term


class Precision(Term, Solver):
    """Its one parameter, ``tau``, is the values of Q on the pattern. It has no new rows."""

    def __init__(self, pattern: Pattern, engine: str, constant: Array | None = None) -> None:
        """If Q is ``constant`` it is factorised here, once."""
        self._analysis, self._constant = analyze(pattern, engine), constant
        self._factor = None if constant is None else self._analysis.factorize(constant)
        self.size = pattern.size

    @property
    def rules(self) -> dict[str, Rule]:
        return {"tau": Rule(REAL, ((self._analysis.pattern.nnz,),))}

    def alone(self, rows: Rows, engine: str) -> Solver:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_factor": None}  # a CHOLMOD factor cannot be pickled

    def gaussian(self, params: Params, noise: Array) -> PrecisionGaussian:
        if self._constant is None:
            return self._member(params["tau"], self._analysis.factorize(params["tau"]))
        self._factor = self._factor or self._analysis.factorize(self._constant)
        return self._member(self._constant, self._factor)

    def _member(self, values: Array, factor: Factor) -> PrecisionGaussian:
        return PrecisionGaussian(self._analysis, np.array(values), factor)

    @property
    def factor_bytes(self) -> int:
        return self._analysis.factor_bytes

    @property
    def identity(self) -> tuple[Any, ...]:
        pattern = self._analysis.pattern
        return type(self._analysis).__name__, pattern.indptr, pattern.indices, self._constant
