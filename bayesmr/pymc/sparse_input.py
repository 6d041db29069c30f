"""Turning a user's sparse precision into a fixed pattern and a vector of values on it."""

from typing import Any

import numpy as np
import pytensor.sparse as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import Assert
from scipy import sparse

from bayesmr.common.checks import as_finite
from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.linalg import Pattern
from bayesmr.pymc.arguments import as_tensor
from bayesmr.pymc.graphs import evaluate_at_generic_values
from bayesmr.terms.precision import Precision


def precision_term(tau: Any, engine: str) -> tuple[Precision, Any]:
    """The term on the pattern of ``tau``, and its values there."""
    if isinstance(tau, Constant):
        tau = tau.data
    if isinstance(tau, Variable):
        pattern, values = _from_variable(tau)
    elif isinstance(tau, list | tuple):
        pattern, values = _from_terms(tau)
    else:
        pattern, values = _from_terms([(1.0, tau)])
    if isinstance(values, Variable):
        return Precision(pattern, engine), values
    try:
        return Precision(pattern, engine, values), values
    except NotPositiveDefiniteError:
        raise ValueError("tau must be positive definite, but is indefinite or singular.") from None


def _symmetric(matrix: Any) -> sparse.csr_array:
    if not sparse.issparse(matrix):
        raise TypeError(f"tau must be a sparse matrix, got {type(matrix).__name__}.")
    matrix = sparse.csr_array(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"tau must be square, got shape {matrix.shape}.")
    as_finite("tau.data", matrix.data)
    if (gap := abs(matrix - matrix.T).max()) > 1e-10 * abs(matrix).max():
        raise ValueError(
            f"tau must be symmetric, with both triangles stored, but it differs from its "
            f"transpose by up to {gap:g}."
        )
    return matrix


def _from_terms(terms: Any) -> tuple[Pattern, Any]:
    if not terms or not all(isinstance(term, list | tuple) and len(term) == 2 for term in terms):
        raise TypeError("tau must be a sparse matrix or a list of (coefficient, sparse matrix).")
    matrices = [_symmetric(matrix) for _, matrix in terms]
    if len(shapes := {matrix.shape for matrix in matrices}) > 1:
        raise ValueError(f"The terms of tau must have one shape, got {sorted(shapes)}.")
    pattern, values = Pattern.of(sum(abs(matrix) for matrix in matrices)), 0.0
    for (coefficient, _), matrix in zip(terms, matrices, strict=True):
        tensor = as_tensor(coefficient)
        factor = as_finite("A coefficient of tau", coefficient) if tensor is None else tensor
        if factor.ndim:
            raise ValueError(f"A coefficient of tau must be a scalar, got {factor.ndim} axes.")
        matrix.eliminate_zeros()
        values = factor * pattern.values_of(matrix) + values
    return pattern, values


def _from_variable(tau: Any) -> tuple[Pattern, Any]:
    """SciPy drops entries that happen to be zero, so they are looked up by row and column."""
    if not isinstance(tau.type, ps.SparseTensorType):
        raise TypeError("tau must be sparse. For a dense precision, use pm.MvNormal.")
    pattern = Pattern.of(_symmetric(evaluate_at_generic_values(tau)))
    rows, columns = pattern.rows(), pattern.indices
    # Two look-ups: the gradient of one would count a repeated diagonal entry only once.
    lower = ps.basic.get_item_2lists(tau, rows, columns)
    values = (lower + ps.basic.get_item_2lists(tau, columns, rows)) / 2
    total = pt.abs(ps.basic.csm_data(tau)).sum()
    on_pattern = pt.abs(values) * pattern.fold(np.ones(pattern.nnz))
    unchanged = Assert("tau must stay symmetric and keep its pattern of non-zero entries.")
    return pattern, unchanged(values, ~(pt.abs(total - on_pattern.sum()) > 1e-6 * total))
