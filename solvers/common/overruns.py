"""Bounds checks for code that reaches past Numba's indexing. They compile to nothing unless NUMBA_BOUNDSCHECK=1."""

from typing import Any

from numba import types
from numba.core import cgutils

from cranbench.solvers.common.caching import intrinsic


def check_length(context: Any, builder: Any, needed: Any, available: Any) -> None:
    """For an intrinsic: write code that raises an IndexError unless 0 ≤ needed ≤ available."""
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, needed, builder.add(available, available.type(1)))


@intrinsic
def check_shape(_: Any, matrix: Any, rows: Any, columns: Any) -> Any:
    """For a kernel: `matrix` must have at least so many rows and columns, and its rows must be contiguous."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if not context.enable_boundscheck:
            return
        array = context.make_array(matrix)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, array.shape)
        for needed, available in zip(values[1:], shape, strict=True):
            check_length(context, builder, needed, available)
        # The step along a row matters only if a second entry is read.
        _, step = cgutils.unpack_tuple(builder, array.strides)
        steps = builder.icmp_signed(">", values[2], step.type(1))
        check_length(context, builder, builder.select(steps, step, array.itemsize), array.itemsize)

    return types.void(matrix, types.intp, types.intp), generate
