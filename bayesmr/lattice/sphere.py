"""The public `SphereLattice`."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from bayesmr.common.checks import as_count
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.geometry.frame import longitude_first
from bayesmr.geometry.projection import require_on_globe, unit_vectors
from bayesmr.lattice.base import LatticeBase
from bayesmr.lattice.meshes import Icosahedral

_MOST_SPLITS = 15


class SphereLattice(LatticeBase):
    """A multiresolution lattice over the whole globe, on the nodes of a subdivided icosahedron.

    It serves wherever a `Lattice` does. Locations are longitude and latitude in degrees, with
    longitudes from −180 to 180 or from 0 to 360. Spacings and ranges are in degrees of arc. A
    linear trend is linear in the point's unit vector, so it has no seam.

    Parameters
    ----------
    X : array_like, shape (n, 2)
        Longitude first, unless the columns' names say otherwise.
    subdivisions : int
        Halvings of the icosahedron's edges on the coarsest level, which has 10 × 4^subdivisions + 2
        nodes: 2 gives 162, about 17° apart.
    levels : int, optional
        The default gives the finest level about one node for each location, and at most 40,962.
    normalize, per_level, nonstationary
        As for `Lattice`.

    References
    ----------
    Nychka, Bandyopadhyay, Hammerling, Lindgren and Sain (2015), "A multi-resolution Gaussian
    process model for the analysis of large spatial data sets".

    Examples
    --------
    >>> globe = bmr.SphereLattice([[0, 0], [120, 40], [-120, -40]], subdivisions=1, levels=1)
    >>> globe.n_basis
    42
    >>> globe.covariance([[-180, 0]], [[180, 0]], sigma=1, kappa=1, nu=1).round(6)  # one place
    array([[1.]])
    """

    subdivisions: int

    def __init__(
        self,
        X: Any,
        subdivisions: int = 2,
        levels: int | None = None,
        *,
        normalize: bool = True,
        per_level: Collection[str] = (),
        nonstationary: Any = False,
    ) -> None:
        points = self._start(longitude_first(X))
        if self.dim != 2:
            raise ValueError(f"X must have two columns, longitude and latitude, got {self.dim}.")
        require_on_globe("X", points)
        names = ("longitude", "latitude") if self.frame.names == ("x", "y") else self.frame.names
        self._set(frame=replace(self.frame, names=names, spherical=True))
        first = as_count("subdivisions", subdivisions, 0)
        if levels is None:
            levels = max(min(round(math.log(len(points) / 10, 4)), 6) - first + 1, 1)
        last = first + as_count("levels", levels) - 1
        size = 10.0 * 4.0 ** min(last, _MOST_SPLITS)
        require_memory(3000 * size, f"A lattice of {size:,.0f} nodes or more", "Use fewer levels.")
        self._set(subdivisions=first)
        self._finish(Icosahedral(first, levels), normalize, per_level, nonstationary)

    def __repr__(self) -> str:
        size = f"subdivisions={self.subdivisions}, levels={self.levels}"
        return f"SphereLattice({size}, {self._settings()})"

    def linear_terms(self, points: Array) -> tuple[Array, tuple[str, ...]]:
        return unit_vectors(points), ("towards 0°E", "towards 90°E", "towards the north pole")

    @property
    def refinement(self) -> str:
        call = f"SphereLattice(X, subdivisions={self.subdivisions}, levels={self.levels + 1})"
        return f"Try {call}, or --levels {self.levels + 1}."
