"""BLAS and LAPACK for compiled code: in place, on row-major views, without temporaries.

Numba's own bindings allocate and have no conjugate, Hermitian or triangular forms. These call the
library that SciPy ships. Fortran reads a row-major matrix as its transpose, which each wrapper
allows for. Rows must be contiguous. Hermitian matrices and factors use the lower triangle.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.overruns import check_shape

N, C, LEFT, UPPER = (np.int64(ord(letter)) for letter in "NCLU")


def _routine(library: str, name: str) -> Any:
    """A routine that takes a tuple of scalars and arrays, and returns its last argument afterwards.

    It is linked by name, not address, so that compiled callers can be cached.
    """
    symbol = f"cranbench_{name}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)

    def call(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
                if isinstance(kind, types.Array):
                    pointers.append(context.make_array(kind)(context, builder, value).data)
                else:
                    # A little-endian int64 also reads correctly as a char or an int32.
                    pointers.append(cgutils.alloca_once_value(builder, value))
            shape = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, shape, symbol)
            builder.call(function, [builder.bitcast(each, cgutils.voidptr_t) for each in pointers])
            return builder.load(pointers[-1])

        return types.int64(arguments), generate

    return intrinsic(call)


_zgemm, _zherk, _ztrsm = (_routine("blas", name) for name in ("zgemm", "zherk", "ztrsm"))
_zpotrf, _zpotri = (_routine("lapack", name) for name in ("zpotrf", "zpotri"))


@njit(**INNER)
def _lead(a: Array) -> int:
    return max(a.strides[0] // 16, a.shape[1], 1)


@njit(**INNER)
def times_adjoint(a: Array, b: Array, out: Array) -> None:
    """out = a bᴴ. `products.multiply` would need a transposed copy of b."""
    rows, columns = out.shape
    terms = a.shape[1]
    check_shape(a, rows, terms)
    check_shape(b, columns, terms)
    check_shape(out, rows, columns)
    _zgemm((C, N, columns, rows, terms, 1 + 0j, b, _lead(b), a, _lead(a), 0j, out, _lead(out)))


@njit(**INNER)
def gram(a: Array, op: int, out: Array) -> None:
    """out = a aᴴ if op is N, and aᴴa if it is C."""
    size = len(out)
    check_shape(out, size, size)
    if op == N:
        other, terms = C, a.shape[1]
        check_shape(a, size, terms)
    else:
        other, terms = N, a.shape[0]
        check_shape(a, terms, size)
    _zherk((UPPER, other, size, terms, 1.0, a, _lead(a), 0.0, out, _lead(out)))


@njit(**INNER)
def cholesky(a: Array) -> bool:
    """Overwrite a with R, where a = R Rᴴ. False if a is not positive definite."""
    check_shape(a, len(a), len(a))
    return _zpotrf((UPPER, len(a), a, _lead(a), 0)) == 0


@njit(**INNER)
def invert(root: Array) -> None:
    """Overwrite R with the whole of (R Rᴴ)⁻¹."""
    check_shape(root, len(root), len(root))
    _zpotri((UPPER, len(root), root, _lead(root), 0))
    for a in range(len(root)):
        for b in range(a):
            root[b, a] = root[a, b].conjugate()


@njit(**INNER)
def divide_right(b: Array, op: int, root: Array) -> None:
    """b ← b op(R)⁻¹, where op is N or C."""
    rows, size = b.shape
    check_shape(b, rows, size)
    check_shape(root, size, size)
    _ztrsm((LEFT, UPPER, op, N, size, rows, 1 + 0j, root, _lead(root), b, _lead(b)))
