"""Choosing and checking a grid that halves down to a coarse one."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from bayesmr.common.checks import as_count
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array

Shape = tuple[int, ...]

_NODES_PER_LOCATION, _MOST_NODES = 8, 2**18
_MOST_COUPLED = 1000
_BYTES_PER_NODE = 1500


def as_shape(name: str, value: Any, dim: int, least: int) -> Shape:
    lengths = [value] * dim if isinstance(value, Integral) else np.ravel(value).tolist()
    if len(lengths) != dim:
        raise ValueError(f"{name} must have one length for each of {dim} axes, got {value!r}.")
    return tuple(as_count(name, length, least) for length in lengths)


def choose_grid(points: Array, shape: Any, coarse: Any) -> tuple[Shape, int]:
    """The coarsest grid, and the number of doublings from it to the finest."""
    dim = points.shape[1]
    coarse = None if coarse is None else as_shape("coarse", coarse, dim, 2)
    shape = _own_grid(points, coarse) if shape is None else as_shape("shape", shape, dim, 4)
    if shape is None:
        sides = np.ptp(points, axis=0)
        coarse = coarse or tuple(round(min(3 * side / sides.min(), 12)) for side in sides)
        wanted = min(_NODES_PER_LOCATION * len(np.unique(points, axis=0)), _MOST_NODES)
        return coarse, max(math.ceil(math.log2(wanted / math.prod(coarse)) / dim - 0.25), 2)
    coarse = coarse or _coarsest(shape)
    levels = max(round(np.mean(np.log2(np.divide(shape, coarse)))), 1)
    if (nearest := tuple(n * 2**levels for n in coarse)) != shape:
        raise ValueError(
            f"shape {shape} does not halve down to coarse {coarse}: every axis must halve the same "
            f"number of times. The nearest shape that does is {nearest}."
        )
    nodes = math.prod(shape)
    require_memory(_BYTES_PER_NODE * float(nodes), f"A wavelet grid of {nodes:,} nodes")
    return coarse, levels


def _coarsest(shape: Shape) -> Shape:
    """Halve while every axis stays whole and at least three long, and at least once."""
    coarse = tuple((n + 1) // 2 for n in shape)
    while all(n % 2 == 0 and n >= 6 for n in coarse):
        coarse = tuple(n // 2 for n in coarse)
    return coarse


def _own_grid(points: Array, coarse: Shape | None) -> Shape | None:
    """The shape of the complete, regular grid that the points form, if it halves well."""
    axes = [np.unique(axis) for axis in points.T]
    shape = tuple(axis.size for axis in axes)
    regular = all(
        np.allclose(np.diff(a), np.ptp(a) / (a.size - 1), rtol=1e-3, atol=0) for a in axes
    )
    if not regular or math.prod(shape) != len(points) or min(shape) < 4:
        return None
    coarse = coarse or _coarsest(shape)
    ratios = set(np.divide(shape, coarse))
    halves = len(ratios) == 1 and min(ratios) >= 2 and math.log2(min(ratios)).is_integer()
    return shape if halves and math.prod(coarse) <= _MOST_COUPLED else None


def choose_coupled(sizes: list[int], coupled_levels: Any) -> int:
    levels = len(sizes) - 1
    if coupled_levels is None:
        return max(sum(size <= _MOST_COUPLED for size in sizes[:-1]) - 1, 0)
    if as_count("coupled_levels", coupled_levels, 0) > levels:
        raise ValueError(
            f"coupled_levels must be at most {levels} on this grid, got {coupled_levels}."
        )
    return int(coupled_levels)
