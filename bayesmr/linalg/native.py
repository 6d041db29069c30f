"""What numba loops are made of: raw pointers, and SciPy's BLAS and LAPACK.

The routines are bound by symbol name, not by address, which keeps numba's disk cache usable.
Matrices are column-major, as in Fortran. Option letters are the constants below.
"""

from typing import Any

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from bayesmr.linalg.cache import cached

Pointer = Any

LOWER, UPPER, LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LULRNT")

# Loops get all their arrays from the caller. Without reference counting they compile faster.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
compiled = cached(numba.njit(nogil=True, **_OPTIONS))
# Lets sums be reordered, so that they vectorise. NaN and infinity keep their meaning.
vectorized = cached(numba.njit(nogil=True, fastmath={"reassoc", "contract"}, **_OPTIONS))
helper = numba.njit(no_cpython_wrapper=True, **_OPTIONS)  # for what only loops call
inlined = numba.njit(
    inline="always", **_OPTIONS
)  # the same, but compiled with its caller's options


@intrinsic
def at(_context: Any, array: Any, offset: Any) -> Any:
    """A pointer to a flat offset in a contiguous array.

    Indexing it skips numba's test for negative indices. It does not keep the array alive, so use
    it only on a compiled function's arguments.
    """
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.gep(data, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


def _by_reference(dtype: Any) -> Any:
    @intrinsic
    def reference(_context: Any, value: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return cgutils.alloca_once_value(builder, args[0])

        return types.CPointer(dtype)(dtype), generate

    return reference


_TYPES = {"c": types.uint8, "i": types.int32, "d": types.float64}
_c, _i, _d = (_by_reference(dtype) for dtype in _TYPES.values())


def _bind(library: str, name: str, arguments: str) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"bayesmr_{name}", address)
    pointers = (types.CPointer(_TYPES[letter]) for letter in arguments)
    return types.ExternalFunction(f"bayesmr_{name}", types.void(*pointers))


_dgemm = _bind("blas", "dgemm", "cciiiddididdi")
_dsymm = _bind("blas", "dsymm", "cciiddididdi")
_dsyrk = _bind("blas", "dsyrk", "cciiddiddi")
_dtrsm = _bind("blas", "dtrsm", "cccciiddidi")
_dtrmm = _bind("blas", "dtrmm", "cccciiddidi")
_dpotrf = _bind("lapack", "dpotrf", "cidii")
_dtrtri = _bind("lapack", "dtrtri", "ccidii")
_dlauum = _bind("lapack", "dlauum", "cidii")


# fmt: off
@helper
def gemm(op_a: int, op_b: int, m: int, n: int, k: int, alpha: float, a: Pointer, lda: int,
         b: Pointer, ldb: int, beta: float, c: Pointer, ldc: int) -> None:
    """C = alpha op(A) op(B) + beta C, where C is m × n."""
    _dgemm(_c(op_a), _c(op_b), _i(m), _i(n), _i(k), _d(alpha), a, _i(lda), b, _i(ldb),
           _d(beta), c, _i(ldc))


@helper
def symm(triangle: int, m: int, n: int, alpha: float, a: Pointer, b: Pointer, c: Pointer,
         ldc: int) -> None:
    """C = alpha A B, for a symmetric m × m A and an m × n B, both without padding."""
    _dsymm(_c(LEFT), _c(triangle), _i(m), _i(n), _d(alpha), a, _i(m), b, _i(m), _d(0.0), c, _i(ldc))


@helper
def syrk(triangle: int, n: int, k: int, alpha: float, a: Pointer, lda: int, c: Pointer) -> None:
    """One triangle of C = alpha A Aᵀ, for an n × k A."""
    _dsyrk(_c(triangle), _c(PLAIN), _i(n), _i(k), _d(alpha), a, _i(lda), _d(0.0), c, _i(n))


@helper
def trsm(op: int, m: int, n: int, a: Pointer, lda: int, b: Pointer, ldb: int) -> None:
    """B = B op(A)⁻¹, for a lower triangular A and an m × n B."""
    _dtrsm(_c(RIGHT), _c(LOWER), _c(op), _c(PLAIN), _i(m), _i(n), _d(1.0), a, _i(lda), b, _i(ldb))


@helper
def trmm(m: int, n: int, a: Pointer, lda: int, b: Pointer) -> None:
    """B = B A, for a lower triangular A and an m × n B without padding."""
    _dtrmm(_c(RIGHT), _c(LOWER), _c(PLAIN), _c(PLAIN), _i(m), _i(n), _d(1.0), a, _i(lda), b, _i(m))
# fmt: on


@helper
def potrf(n: int, a: Pointer, lda: int) -> bool:
    """Overwrite a lower triangle by its Cholesky factor. False if a pivot is not positive."""
    status = _i(0)
    _dpotrf(_c(LOWER), _i(n), a, _i(lda), status)
    return status[0] == 0


@helper
def trtri(n: int, a: Pointer, lda: int) -> None:
    """Invert a lower triangular matrix in place."""
    _dtrtri(_c(LOWER), _c(PLAIN), _i(n), a, _i(lda), _i(0))


@helper
def lauum(n: int, a: Pointer, lda: int) -> None:
    """Overwrite a lower triangular A by the lower triangle of AᵀA."""
    _dlauum(_c(LOWER), _i(n), a, _i(lda), _i(0))
