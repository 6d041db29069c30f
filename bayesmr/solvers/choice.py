"""Which solver computes a model. The size of the data may decide this, but never the model."""

from collections.abc import Mapping
from typing import cast

from bayesmr.model.basis import BasisTerm
from bayesmr.model.data import Data
from bayesmr.model.kernel import KernelTerm, LocalTerm
from bayesmr.model.term import Solver, Term
from bayesmr.solvers.dense_sum import DenseSum
from bayesmr.solvers.inverse_cholesky import InverseCholesky, has_neighbours
from bayesmr.solvers.neighbours import FAMILY, NORMAL, SHARED
from bayesmr.solvers.sum import Sum

MOST_DENSE = 500
"""Rows. About here the two solvers take the same time, so one more row never saves any."""


def choose(
    terms: Mapping[str, Term], data: Data, engine: str, normal: bool, dense: bool | None = None
) -> Solver:
    """``normal`` tells whether the errors are. ``dense`` repeats the choice of a saved fit."""
    rows = data.rows
    if not (others := [term for term in terms.values() if not isinstance(term, BasisTerm)]):
        return Sum(cast(Mapping[str, BasisTerm], terms), rows, engine)
    if all(isinstance(term, KernelTerm) for term in terms.values()):
        kernels = cast(Mapping[str, KernelTerm], terms)
        if (len(rows) <= MOST_DENSE if dense is None else dense) or not has_neighbours(terms):
            return DenseSum(kernels, data, engine)
        shared = any(isinstance(term, LocalTerm) and term.is_shared for term in terms.values())
        effort = SHARED if shared else NORMAL if normal else FAMILY
        return InverseCholesky.of(kernels, data, effort, engine)
    title = getattr(others[0], "title", "sparse precision")
    if rows.support is not None:
        raise ValueError(f"Observations with a support need a Lattice, not a {title}.")
    if len(terms) > 1 or rows.by:
        raise ValueError(
            f"A {title} must be the model's only field, smooth or group, and takes no by=. Use a "
            "Lattice."
        )
    return others[0].alone(rows, engine)
