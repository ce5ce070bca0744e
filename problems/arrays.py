"""Checks that turn what a user supplied into read-only arrays of a known shape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cranbench.problems.errors import InputError

Array = NDArray[Any]


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def numeric(name: str, value: Any, *, real: bool = True, infinite: bool = False) -> Array:
    """A fresh double-precision copy of `value`, free of NaN."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"'{name}' is ragged: its parts differ in shape") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"'{name}' must hold numbers, not {array.dtype.name} values")
    if real and array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise InputError(f"'{name}' must be real, but has an imaginary part")
        array = array.real
    array = np.array(array, dtype=float if real else complex, order="C")
    good = ~np.isnan(array) if infinite else np.isfinite(array)
    if not good.all():
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        kind = "NaN" if np.isnan(array[index]) else "an infinite value"
        raise InputError(f"'{name}' holds {kind}" + (f" at index {list(index)}" if index else ""))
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


def stack(name: str, value: Any, axes: str) -> Array:
    """A complex array with three non-empty axes."""
    array = numeric(name, value, real=False)
    if array.ndim != 3 or array.size == 0:
        raise InputError(f"'{name}' has shape {array.shape}; expected three axes, {axes}")
    return frozen(array)


def hermitian(matrices: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def squared(values: Array, axis: Any = None) -> Any:
    """The sum of squared magnitudes."""
    return np.add.reduce(values.real**2 + values.imag**2, axis)
