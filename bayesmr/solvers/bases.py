"""The bases of all the terms of a sum, at some rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesmr.common.types import Array
from bayesmr.gaussian.blocks import Blocks
from bayesmr.model.basis import BasisTerm, Coefficients
from bayesmr.model.rows import Rows


class Bases:
    def __init__(self, terms: Mapping[str, BasisTerm], rows: Rows) -> None:
        self.each = [term.basis(rows.inputs[key]) for key, term in terms.items()]
        self.by = [rows.factor(key) for key in terms]
        self.blocks = Blocks.beside([basis.blocks for basis in self.each])
        self.missing = self.each[0].missing
        if len(terms) > 1 and any(basis.missing is not None for basis in self.each):
            zeros = (np.zeros((b.blocks.shape[0], b.blocks.groups)) for b in self.each)
            pairs = zip(self.each, zeros, strict=True)
            self.missing = np.hstack([z if b.missing is None else b.missing for b, z in pairs])

    def scales(self, priors: Sequence[Coefficients]) -> list[Array]:
        return [prior.scale(basis) for prior, basis in zip(priors, self.each, strict=True)]

    def joined(self, scales: Sequence[Array]) -> Array:
        each = [times(scale, by) for scale, by in zip(scales, self.by, strict=True)]
        return np.hstack(each) if len(each) > 1 else each[0]

    def remainder(self, scale: Array) -> Array:
        """The variance of what the basis lacks, which is independent of the data."""
        if self.missing is None:
            return np.zeros(())
        return np.einsum("ij,ij,ij->i", scale, scale, self.missing)


def times(scale: Array, by: Array) -> Array:
    """Without a copy if there is nothing to multiply by."""
    return scale if by.size == 1 and by.item() == 1 else scale * by
