"""One step of a wavelet transform along one axis, as sparse matrices."""

from functools import cache
from typing import Any

import numpy as np
import pywt
from scipy import sparse

from bayesmr.common.types import Array

W_TRANSFORM = "w"
_TEMPLATE = 12


def check_basis(basis: Any) -> str:
    if basis != W_TRANSFORM and not (
        basis in pywt.wavelist(kind="discrete")
        and pywt.Wavelet(basis).orthogonal
        and basis != "dmey"
    ):  # the discrete Meyer wavelet is only nearly orthogonal
        raise ValueError(
            f"basis must be 'w' or an orthogonal wavelet of PyWavelets, such as 'sym4', "
            f"got {basis!r}."
        )
    return basis


@cache
def step(basis: str, n: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The analysis matrix, with its smooth rows over its detail rows, and its inverse."""
    if basis != W_TRANSFORM:
        analysis = _periodic(basis, n)
        return analysis, sparse.csr_array(analysis.T)
    small = _w_analysis(min(n, _TEMPLATE))
    inverse = np.round(np.linalg.inv(small) * 64) / 64  # its entries are exactly such fractions
    return _stretch(small, n), sparse.csr_array(_stretch(inverse.T, n).T)


def _w_analysis(n: int) -> Array:
    """The scaling matters: the root, and so its threshold, depend on it."""
    smooth, detail = matrix = np.zeros((2, n // 2, n))
    smooth[0, :3], detail[0, :3] = (2, 3, -1), (2, -3, 1)
    for k in range(1, n // 2 - 1):
        smooth[k, 2 * k - 1 : 2 * k + 3] = -1, 3, 3, -1
        detail[k, 2 * k - 1 : 2 * k + 3] = -1, 3, -3, 1
    smooth[-1, -3:], detail[-1, -3:] = (-1, 3, 2), (-1, 3, -2)
    return matrix.reshape(n, n)


def _stretch(template: Array, n: int) -> sparse.csr_array:
    """Lengthen a step's matrix by repeating its middle rows, shifted."""
    half, k = len(template) // 2, np.arange(n // 2)
    source = np.where(k < half // 2, k, np.maximum(k - (n // 2 - half), half // 2))
    rows = sparse.coo_array(template[np.append(source, source + half)])
    shifts = np.tile(2 * (k - source), 2)
    return sparse.csr_array((rows.data, (rows.row, rows.col + shifts[rows.row])), shape=(n, n))


def _periodic(basis: str, n: int) -> sparse.csr_array:
    """Each row is the first of its kind, rotated."""
    halves, k = [], np.arange(n // 2)[:, None]
    for unit in np.eye(2)[:, :, None] * (k.T == 0):
        first = pywt.idwt(unit[0], unit[1], basis, mode="periodization")
        taps = np.flatnonzero(first)
        rows, columns, values = np.broadcast_arrays(k, (taps + 2 * k) % n, first[taps])
        halves.append(
            sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (n // 2, n))
        )
    return sparse.vstack(halves, format="csr")
