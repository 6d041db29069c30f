"""Data tapers and the periodogram."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from bayesmr.common.checks import as_share, one_of
from bayesmr.common.gridded import as_gridded
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.spectral import pictures

_TAPERED_SHARES = {"none": 0.0, "cosine": 0.2, "hann": 1.0}
_RINGS = 30


def data_taper(shape: tuple[int, ...], taper: str | float) -> Array:
    """The product of split cosine bells. Each leaves a share of its axis at 1."""
    if isinstance(taper, str):
        taper = _TAPERED_SHARES[one_of("taper", taper, list(_TAPERED_SHARES))]
    share, bells = as_share("taper", taper), []
    for n in shape:
        from_edge = 1 - np.abs(2 * (np.arange(n) + 0.5) / n - 1)
        bells.append(np.sin(np.pi / 2 * np.minimum(from_edge / max(share, 1e-12), 1)) ** 2)
    return reduce(np.multiply.outer, bells)


@dataclass(frozen=True, eq=False, repr=False)
class Periodogram(Result):
    """The result of `periodogram`.

    Attributes
    ----------
    values : ndarray
        In the field's shape, with the frequency zero in the middle.
    frequencies : list of ndarray
        The angular frequencies along each axis, ascending.

    Examples
    --------
    >>> bmr.spectral.periodogram([1.0, 3, 2, 5]).frequencies[0].round(2)
    array([-3.14, -1.57,  0.  ,  1.57])
    """

    values: Array
    frequencies: list[Array]
    _picture = pictures.periodogram

    @property
    def heading(self) -> str:
        return f"Periodogram of {' × '.join(map(str, self.values.shape))} values, by ring"

    @property
    def radii(self) -> Array:
        return np.sqrt(reduce(np.add.outer, [axis**2 for axis in self.frequencies]))

    def summary(self) -> pd.DataFrame:
        """The mean ``density`` and the ``count`` of values in rings of like ``frequency``."""
        radii = self.radii
        table = pd.DataFrame({"frequency": radii[radii > 0], "density": self.values[radii > 0]})
        rings = table.groupby(pd.cut(np.log(table["frequency"]), _RINGS), observed=True)
        return rings.mean().assign(count=rings.size()).reset_index(drop=True)


def from_half(half: Array, shape: tuple[int, ...], spacing: Array) -> Periodogram:
    """From variances on the half of the frequencies that a real transform gives."""
    rest = half[..., (shape[-1] - 1) // 2 : 0 : -1]
    for axis in range(half.ndim - 1):
        rest = np.roll(np.flip(rest, axis), 1, axis)
    values = fft.fftshift(np.concatenate([half, rest], axis=-1)) * np.prod(spacing / (2 * np.pi))
    axes = [
        2 * np.pi * fft.fftshift(fft.fftfreq(*axis)) for axis in zip(shape, spacing, strict=True)
    ]
    return Periodogram(values, axes)


def periodogram(field: Any, *, spacing: Any = None, taper: str | float = "cosine") -> Periodogram:
    """The squared Fourier transform of a field about its mean, on the scale of a density.

    Parameters
    ----------
    field : array_like, with one to three axes
        A full, even grid. The axes of a DataArray or a pandas object give the spacing.
    spacing : float or one for each axis, optional
        The default is that of the labelled axes, or 1.
    taper : {"cosine", "hann", "none"} or float
        The share of each axis that is tapered: 0.2, 1 and 0. More tapering lets less power leak
        from low frequencies to high ones, and wastes more data.

    Returns
    -------
    Periodogram

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> found = bmr.spectral.periodogram(np.sin(0.5 * np.arange(200)))
    >>> abs(found.frequencies[0][found.values.argmax()]).round(2).item()
    0.5
    """
    grid = as_gridded("field", field, spacing, (1, 2, 3))
    window = data_taper(grid.values.shape, taper)
    centred = grid.values - np.average(grid.values, weights=window)
    half = np.abs(fft.rfftn(window * centred)) ** 2 / np.sum(window**2)
    return from_half(half, window.shape, grid.spacing)
