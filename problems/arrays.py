"""Checks that turn what a user supplied into read-only arrays of a known shape."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cranbench.problems.errors import InputError

Array = NDArray[Any]
ignoring_underflow = np.errstate(under="ignore")
"""A decorator. Faded beams underflow as a matter of course, and a caller's `np.seterr` must not make that an error."""


class Axes(NamedTuple):
    symbols: str
    words: tuple[str, str, str]


STACKS = {
    "H": Axes("K, T_I, NM", ("IU", "receive antenna", "transmit antenna")),
    "H_true": Axes("K, T_I, NM", ("IU", "receive antenna", "transmit antenna")),
    "F": Axes("Q, T_E, NM", ("EU", "receive antenna", "transmit antenna")),
    "G": Axes("N, M, L", ("RRH", "receive antenna", "transmit antenna")),
    "V": Axes("G+1, NM, d_a", ("row", "antenna", "stream")),
    "U": Axes("N, L, d_f", ("RRH", "antenna", "stream")),
}
"""The keys that hold a stack of matrices."""


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def as_array(value: Any) -> Array:
    """Also of a tensor, on any device and with or without gradients. NumPy has no bfloat16, so that becomes single."""
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if hasattr(value, "detach"):
        value = value.detach().cpu().resolve_conj().resolve_neg()
        return np.asarray(value.float() if "bfloat" in str(value.dtype) else value)
    if hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):
        return np.asarray(value.get())
    if isinstance(value, list | tuple) and any(hasattr(each, "detach") for each in value):
        value = [as_array(each) for each in value]
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def numbers(name: str, value: Any) -> Array:
    try:
        array = as_array(value)
    except ValueError:
        raise InputError(f"'{name}' is ragged: its parts differ in shape") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"'{name}' must hold numbers, not {array.dtype.name} values")
    return array


class BadValue(InputError):
    """`index` counts from 0, so that a caller who knows better what the axes mean can place it again."""

    def __init__(self, message: str, flaw: str = "", index: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.flaw, self.index = flaw, index


def refuse_where(name: str, bad: Array, flaw: str, axes: Sequence[str] = (), skipped: int = 0) -> None:
    """Name the first `bad` entry, counting from 1. `skipped` entries of the first axis come before this array's."""
    if not bad.any():
        return
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    counts = [i + 1 + skipped * (axis == 0) for axis, i in enumerate(index)]
    if len(axes) == len(counts):
        place = ", ".join(f"{axis} {count}" for axis, count in zip(axes, counts, strict=True))
    else:
        place = f"entry ({', '.join(map(str, counts))})"
    where = f" at {place}, counting from 1" if bad.size > 1 else ""
    raise BadValue(f"'{name}' holds {flaw}{where}", flaw, index)


def numeric(
    name: str,
    value: Any,
    *,
    real: bool = True,
    infinite: bool = False,
    axes: Sequence[str] = (),
    skipped: int = 0,
    copy: bool | None = True,
) -> Array:
    """`value` in double precision, free of NaN. `axes` and `skipped` place a bad value. `copy` is NumPy's."""
    array = numbers(name, value)
    if real and array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise InputError(f"'{name}' must be real, but has an imaginary part")
        array = array.real
    array = np.array(array, dtype=float if real else complex, order="C", copy=copy)
    if not np.isfinite(array.reshape(-1).view(float)).all():
        refuse_where(name, np.isnan(array), "NaN", axes, skipped)
        refuse_where(name, np.isinf(array) & (not infinite), "an infinite value", axes, skipped)
    return array


def vector(name: str, value: Any, length: int, each: str, *, infinite: bool = False) -> Array:
    """A non-negative vector; a row, a column, or a scalar that stands for equal values."""
    array = numeric(name, value, infinite=infinite)
    if array.size not in (1, length) or array.size != max(array.shape, default=1):
        expected = "a single number" if length == 1 else f"one value, or {length} (one per {each})"
        raise InputError(f"'{name}' has shape {array.shape}; expected {expected}")
    if np.any(array < 0):
        raise InputError(f"'{name}' must not be negative, but holds {array.min():g}")
    return frozen(np.broadcast_to(array.ravel(), (length,)).copy())


def watts(name: str, value: Any, length: int = 1, each: str = "", *, zero: bool = False) -> Array:
    """Powers in watts. A negative one is most often a figure in dBm, so the message says so."""
    least = numeric(name, value).min(initial=np.inf)
    if least < 0 or (least == 0 and not zero):
        raise InputError(
            f"'{name}' is a power in watts and must be positive, but holds {least:g}"
            f" (if that is in dBm, it is {10 ** (least / 10 - 3):.4g} W)"
        )
    return vector(name, value, length, each)


def count(name: str, value: Any, most: int, why: str) -> int:
    """A whole number from 1 to `most`, which may have been saved as a double."""
    number = float(vector(name, value, 1, "")[0])
    if number != round(number) or not 1 <= number <= most:
        raise InputError(f"'{name}' must be a whole number from 1 to {most} ({why}), not {number:g}")
    return int(number)


def stack(name: str, value: Any) -> Array:
    """One of the `STACKS`: a complex array with three non-empty axes."""
    array = numeric(name, value, real=False, axes=STACKS[name].words)
    if array.ndim != 3 or array.size == 0:
        raise InputError(f"'{name}' has shape {array.shape}; expected three axes, ({STACKS[name].symbols})")
    return frozen(array)


def padded(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """With the last axes of length 1 that MATLAB drops."""
    return shape + (1,) * (axes - len(shape))


def fits(shape: tuple[int, ...], needed: tuple[int, ...]) -> bool:
    return padded(shape, len(needed)) == needed


def hermitian(matrices: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def times(values: Array, factors: Array) -> Array:
    """Complex `values` times real `factors`, which are the same for each along the first axis.

    NumPy would make the factors complex, and broadcast them a short row at a time.
    """
    pairs = np.broadcast_to(factors, values.shape[1:]).repeat(2, axis=-1)
    return (np.ascontiguousarray(values, complex).view(float) * pairs).view(complex)


def squared(values: Array, axis: Any = None) -> Any:
    """The sum of squared magnitudes."""
    return np.add.reduce(values.real**2 + values.imag**2, axis)
