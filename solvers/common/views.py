"""Views of contiguous arrays, for kernels. With Numba's `view` and `reshape`, a subproblem takes a tenth longer."""

from typing import Any

from numba import types
from numba.core import cgutils

from cranbench.solvers.common.caching import intrinsic
from cranbench.solvers.common.overruns import check_length


def _view(context: Any, builder: Any, signature: Any, source: Any, shape: list[Any]) -> Any:
    kind = signature.return_type
    view = context.make_array(kind)(context, builder)
    itemsize = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
    strides = [itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(source.data, view.data.type)
    context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
    check_length(context, builder, builder.mul(view.nitems, itemsize), builder.mul(source.nitems, source.itemsize))
    return view._getvalue()


def _retyped(array: Any, dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        *shape, last = cgutils.unpack_tuple(builder, source.shape)
        bits = builder.mul(last, last.type(array.dtype.bitwidth))
        return _view(context, builder, signature, source, [*shape, builder.udiv(bits, last.type(dtype.bitwidth))])

    return (array.copy(dtype=dtype)(array), generate) if array.layout == "C" else None


@intrinsic
def as_real(_: Any, array: Any) -> Any:
    """Real and imaginary parts in turn, along the last axis."""
    return _retyped(array, types.float64)


@intrinsic
def as_complex(_: Any, array: Any) -> Any:
    return _retyped(array, types.complex128)


@intrinsic
def entries(_: Any, array: Any) -> Any:
    """All real numbers of the array, along one axis."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        count = builder.mul(source.nitems, source.nitems.type(array.dtype.bitwidth // 64))
        return _view(context, builder, signature, source, [count])

    return (types.float64[::1](array), generate) if array.layout == "C" else None


@intrinsic
def shaped(_: Any, array: Any, shape: Any) -> Any:
    """The first entries of `array` in that shape. It must have enough of them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        return _view(context, builder, signature, source, cgutils.unpack_tuple(builder, values[1]))

    lengths = types.UniTuple(types.intp, len(shape))
    return (array.copy(ndim=len(shape))(array, lengths), generate) if array.layout == "C" else None


@intrinsic
def strided(_: Any, array: Any) -> Any:
    """The same array, with a type that says nothing of its layout. Numba compiles a function once for each type."""
    kind = array.copy(layout="A")
    return kind(kind), lambda context, builder, signature, values: values[0]
