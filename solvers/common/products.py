"""Matrix products for kernels, real or complex.

BLAS first copies both factors into its own layout, which for our thin matrices takes as long as the arithmetic. Here a
small tile of the result is summed in vector registers, straight from the arrays.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import intrinsic, njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.overruns import check_length, check_shape
from cranbench.solvers.common.simd import DOUBLE, INDEX, Vectors
from cranbench.solvers.common.views import strided

PLAIN, CONJUGATE, ADD, SUBTRACT, UPPER_OUT, UPPER_B, LOWER_B = 0, 1, 2, 4, 8, 16, 32
"""Flags of `multiply`."""
LANES = 4
COMPLEX_TILE, REAL_TILE = (3, 4), (4, 12)
"""Rows and columns. Either tile takes twelve registers for its sums, which leaves four of AVX2's for the factors."""
DEPTH = 192
"""The terms of a sum that are taken in one pass, so that what they read stays in the cache."""


@intrinsic
def _tile(_: Any, a: Any, b: Any, out: Any, corner: Any, terms: Any, how: Any) -> Any:
    """The tile of `out` that begins at the row and column `corner`, from the first to the end of `terms`."""
    parts = 2 if out.dtype == types.complex128 else 1
    height, width = COMPLEX_TILE if parts == 2 else REAL_TILE
    numbers = range(width * parts // LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        left, right, result = (context.make_array(signature.args[i])(context, builder, values[i]) for i in range(3))
        (row, column), (first, end) = (cgutils.unpack_tuple(builder, each) for each in values[3:5])
        rows, columns = cgutils.unpack_tuple(builder, result.shape)

        def entry(matrix: Any, *index: Any) -> Any:
            for place, length in zip(index, cgutils.unpack_tuple(builder, matrix.shape), strict=True):
                check_length(context, builder, builder.add(place, place.type(1)), length)
            strides = cgutils.unpack_tuple(builder, matrix.strides)
            offset = builder.add(*map(builder.mul, index, strides))
            return cgutils.pointer_add(builder, matrix.data, offset, DOUBLE.as_pointer())

        def has(flags: int) -> Any:
            return builder.icmp_unsigned("!=", builder.and_(values[5], row.type(flags)), row.type(0))

        # Beyond the last row, the tile repeats that one.
        last = builder.sub(rows, row.type(1))
        own_rows = [builder.add(row, row.type(i)) for i in range(height)]
        own_rows = [builder.select(builder.icmp_signed("<", each, last), each, last) for each in own_rows]

        def write(vectors: Vectors) -> None:
            keys = [(i, part, number) for i in range(height) for part in range(parts) for number in numbers]
            sums = {key: cgutils.alloca_once_value(builder, vectors.zeros) for key in keys}
            with cgutils.for_range(builder, end, first) as loop:
                start = entry(right, loop.index, column)
                loaded = [vectors.load(start, number) for number in numbers]
                for i in range(height):
                    start = entry(left, own_rows[i], loop.index)
                    for part in range(parts):
                        factor = vectors.repeat(builder.load(builder.gep(start, [INDEX(part)])))
                        for number in numbers:
                            total = sums[i, part, number]
                            builder.store(vectors.multiply_add(factor, loaded[number], builder.load(total)), total)
            sign = builder.select(has(SUBTRACT), vectors.pairs(-1.0, -1.0), vectors.pairs(1.0, 1.0))
            times_i = builder.select(has(CONJUGATE), vectors.pairs(1.0, -1.0), vectors.pairs(-1.0, 1.0))
            finished = []
            for i in range(height):
                start = entry(result, own_rows[i], column)
                for number in numbers:
                    total = builder.load(sums[i, 0, number])
                    if parts == 2:
                        turned = vectors.swapped(builder.load(sums[i, 1, number]))
                        total = vectors.multiply_add(times_i, turned, total)
                    before = builder.select(has(ADD | SUBTRACT), vectors.load(start, number), vectors.zeros)
                    finished.append((vectors.multiply_add(sign, total, before), start, number))
            for each in finished:
                vectors.store(*each)

        room = builder.sub(columns, column)
        with builder.if_else(builder.icmp_signed(">=", room, row.type(width))) as (whole, edge):
            with whole:
                write(Vectors(builder, LANES))
            with edge:
                write(Vectors(builder, LANES, builder.mul(room, row.type(parts))))

    pair = types.UniTuple(types.intp, 2)
    return (types.void(a, b, out, pair, pair, types.intp), generate) if a.dtype == b.dtype == out.dtype else None


@njit(inline="always")
def multiply(a: Array, b: Array, out: Array, how: int) -> None:
    """out = a b. The rows of `b` and `out` must be contiguous, and `out` must not overlap what the sums read.

    `how` is PLAIN or any of these:
        CONJUGATE: take the conjugate of a.
        ADD, SUBTRACT: change `out` by the product.
        UPPER_OUT: only the upper triangle is needed. Entries near it may be written too.
        UPPER_B, LOWER_B: b is triangular, and holds its zeros.
    """
    _multiply(strided(a), strided(b), strided(out), np.int64(how))


@njit(**INNER)
def _multiply(a: Array, b: Array, out: Array, how: int) -> None:
    rows, columns = out.shape
    check_shape(b, len(b), columns)
    check_shape(out, rows, columns)
    height, width = COMPLEX_TILE if out.itemsize == 16 else REAL_TILE
    start = 0
    while start == 0 or start < len(b):
        stop = min(start + DEPTH, len(b))
        row = 0
        while row < rows:
            column = row - row % width if how & UPPER_OUT else 0
            while column < columns:
                first = max(start, column) if how & LOWER_B else start
                end = min(stop, column + width) if how & UPPER_B else stop
                _tile(a, b, out, (row, column), (first, end), how)
                column += width
            row += height
        start += DEPTH
        how |= ADD
