"""Loops over contiguous rows, for kernels. Each takes real or complex numbers, as many as its last argument has.

LLVM vectorises a plain complex loop by sorting the real parts from the imaginary ones, which takes longer than the
arithmetic. These loops leave the parts where they are.
"""

from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core import cgutils

from cranbench.solvers.common.caching import intrinsic
from cranbench.solvers.common.overruns import check_length
from cranbench.solvers.common.simd import INDEX, Vectors

LANES = 8


def _loops(context: Any, builder: Any, kinds: Any, values: Any) -> Iterator[tuple[Vectors, list[Any]]]:
    """Within a loop over whole vectors, and then within one over what is left, yield the place in each row."""
    rows = [context.make_array(kind)(context, builder, value) for kind, value in zip(kinds, values, strict=True)]
    parts, length = kinds[0].dtype.bitwidth // 64, rows[-1].nitems
    for row in rows:
        check_length(context, builder, length, row.nitems)
    number, step = length.type, LANES // parts
    whole = builder.and_(length, number(-step))
    for lanes, first, end in ((LANES, number(0), whole), (parts, whole, length)):
        with cgutils.for_range_slice(builder, first, end, number(lanes // parts)) as (index, _):
            yield Vectors(builder, lanes), [builder.gep(row.data, [index]) for row in rows]


def _are_rows(*kinds: Any) -> bool:
    return all(kind.ndim == 1 and kind.layout == "C" and kind.dtype == kinds[0].dtype for kind in kinds)


def _adding(conjugate: bool) -> Any:
    def typed(_: Any, target: Any, factor: Any, source: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            for vectors, (to, start) in _loops(context, builder, (target, source), (values[0], values[2])):
                added, total = vectors.load(start), vectors.load(to)
                if target.dtype == types.complex128:
                    real, imag = (vectors.repeat(builder.extract_value(values[1], part)) for part in range(2))
                    real = builder.fmul(real, vectors.pairs(1.0, -1.0 if conjugate else 1.0))
                    imag = builder.fmul(imag, vectors.pairs(1.0 if conjugate else -1.0, 1.0))
                    total = vectors.multiply_add(imag, vectors.swapped(added), total)
                else:
                    real = vectors.repeat(values[1])
                vectors.store(vectors.multiply_add(real, added, total), to)

        return (types.void(target, target.dtype, source), generate) if _are_rows(target, source) else None

    return intrinsic(typed)


add_multiple: Callable[..., None] = _adding(False)
"""(target, factor, source): target += factor · source."""
add_conjugate: Callable[..., None] = _adding(True)
"""(target, factor, source): target += factor · conj(source)."""


def _add_product(vectors: Vectors, kind: Any, one: Any, other: Any, total: Any) -> Any:
    builder = vectors.builder
    if kind.dtype != types.complex128:
        return vectors.multiply_add(one, other, total)
    real = vectors.shuffle(one, [lane & ~1 for lane in range(vectors.lanes)])
    imag = builder.fmul(vectors.shuffle(one, [lane | 1 for lane in range(vectors.lanes)]), vectors.pairs(-1.0, 1.0))
    return builder.fadd(total, vectors.multiply_add(real, other, builder.fmul(imag, vectors.swapped(other))))


@intrinsic
def add_products(_: Any, target: Any, one: Any, other: Any) -> Any:
    """target += one · other, entry by entry."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for vectors, places in _loops(context, builder, signature.args, values):
            total, first, second = map(vectors.load, places)
            vectors.store(_add_product(vectors, one, first, second, total), places[0])

    return (types.void(target, one, other), generate) if _are_rows(target, one, other) else None


@intrinsic
def sum_of_products(_: Any, one: Any, other: Any) -> Any:
    """Neither is conjugated."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = one.dtype.bitwidth // 64
        sums = {lanes: cgutils.alloca_once_value(builder, Vectors(builder, lanes).zeros) for lanes in (LANES, parts)}
        for vectors, places in _loops(context, builder, signature.args, values):
            total = sums[vectors.lanes]
            left, right = map(vectors.load, places)
            builder.store(_add_product(vectors, one, left, right, builder.load(total)), total)
        total, wide = builder.load(sums[parts]), builder.load(sums[LANES])
        for first in range(0, LANES, parts):
            total = builder.fadd(total, Vectors(builder, parts).shuffle(wide, list(range(first, first + parts))))
        found = [builder.extract_element(total, INDEX(part)) for part in range(parts)]
        return cgutils.make_anonymous_struct(builder, found) if parts == 2 else found[0]

    return (one.dtype(one, other), generate) if _are_rows(one, other) else None
