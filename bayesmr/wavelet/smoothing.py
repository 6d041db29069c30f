"""Smoothing the diagonal levels of a root."""

import numpy as np

from bayesmr.common.types import Array
from bayesmr.geometry.splines import smooth_grid
from bayesmr.wavelet.transform import WaveletTransform


def smooth_fine_levels(transform: WaveletTransform, fine: Array, reference: Array) -> Array:
    """Smooth each block of the diagonal root, keeping its total variance.

    The filters at the edges differ from the rest, so what is smoothed is the ratio to a
    stationary ``reference``.
    """
    width, out = transform.size - fine.size, np.empty(fine.size)
    for block in transform.blocks():
        if block.span.start >= width:
            span = slice(block.span.start - width, block.span.stop - width)
            scale = np.where(reference[span] > 0, reference[span], 1.0)
            smooth = scale * np.abs(smooth_grid((fine[span] / scale).reshape(block.shape))).ravel()
            out[span] = smooth * np.linalg.norm(fine[span]) / (np.linalg.norm(smooth) or 1.0)
    return out
