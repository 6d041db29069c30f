"""Compactly supported correlations, each valid up to three dimensions."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from bayesmr.common.types import Array


class Shape(NamedTuple):
    """(1 − r)^power times a polynomial in r, for r < 1. Its coefficients ascend."""

    power: int
    coefficients: tuple[float, ...]

    def __call__(self, r: Array) -> Array:
        gap, out = np.maximum(1 - r, 0.0), np.full(np.shape(r), self.coefficients[-1])
        for coefficient in self.coefficients[-2::-1]:
            out *= r
            out += coefficient
        for _ in range(self.power):
            out *= gap
        return out

    @property
    def slope(self) -> "Shape":
        inner = polynomial.polymul([1, -1], polynomial.polyder(self.coefficients))
        terms = polynomial.polysub(inner, self.power * np.array(self.coefficients))
        return Shape(self.power - 1, tuple(terms))


SHAPES = {
    "wendland0": Shape(2, (1.0,)),
    "wendland1": Shape(4, (1.0, 4.0)),
    "wendland2": Shape(6, (1.0, 6.0, 35 / 3)),
    "spherical": Shape(2, (1.0, 0.5)),
}
