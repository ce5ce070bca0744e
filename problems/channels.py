"""From a bare channel array, in any axis order, to the H of one or many instances."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from cranbench.problems import formats, limits
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError, match_name

ORDER = ("draw", "user", "rx", "rrh", "tx")
ALIASES = {"antenna": "tx", "cell": "rrh", "bs": "rrh", "ue": "user"}
_PARTS = [("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i")]


def _everything(top: formats.Scope) -> formats.Scope:
    return {prefix + name: each for prefix, scope in formats.scopes(top) for name, each in scope.items()}


def _array(name: str, variable: formats.Variable) -> Array:
    """Its numbers. A cell array's own axes come first, without those of length 1.

    Matrices of different shapes stay a vector of objects.
    """
    value = variable.read(name)
    if variable.kind != "cell":
        return value
    if len({np.shape(each) for each in value.flat}) != 1:
        return value.ravel(order="F")
    shape = (*([size for size in value.shape if size > 1] or [1]), *np.shape(value.flat[0]))
    limits.check_array(name, shape)
    return np.array(list(value.flat)).reshape(shape)


def _row(name: str, variable: formats.Variable) -> dict[str, Any]:
    shape: tuple[int | str, ...] = variable.shape
    usable = variable.load is not None and variable.kind != "struct" and 0 not in shape
    size, imaginary = math.prod(variable.shape), "complex" in variable.kind
    if usable and variable.kind == "cell":
        try:
            entries = list(array := _array(name, variable))
        except InputError:
            entries = []
        usable = bool(entries) and all(np.asarray(each).dtype.kind in "iufc" for each in entries)
        if usable:
            sizes = [sorted(set(axis)) for axis in zip_longest(*map(np.shape, entries), fillvalue=1)]
            shape = (len(array), *(axis[0] if len(axis) == 1 else f"{axis[0]}..{axis[-1]}" for axis in sizes))
            size, imaginary = sum(map(np.size, entries)), any(map(np.iscomplexobj, entries))
    return {"name": name, "type": variable.kind, "shape": shape, "size": size, "usable": usable, "complex": imaginary}


def contents(top: formats.Scope) -> list[dict[str, Any]]:
    """Each variable's name, type and shape, and whether it could be a channel. A size that varies is text."""
    return [_row(name, variable) for name, variable in _everything(top).items()]


def partner(name: str, found: Mapping[str, Any]) -> str | None:
    """The variable that holds the imaginary part, if `name` is called like a real part: h_re, Hr, real(H) and so on."""
    folded = {each.lower(): each for each in found}
    for real, imaginary in _PARTS:
        for place in re.finditer(real, name.lower()):
            if other := folded.get(name.lower()[: place.start()] + imaginary + name.lower()[place.end() :]):
                return other
    return None


def candidates(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows that could be a channel, the likeliest first. A real and an imaginary part make one, named `re,im`."""
    found = {row["name"]: row for row in rows if row["usable"]}
    for name, row in list(found.items()):
        real = {key: each for key, each in found.items() if not each["complex"] and each["shape"] == row["shape"]}
        if name in real and (other := partner(name, real)):
            del found[name], found[other]
            found[f"{name},{other}"] = row | {"name": f"{name},{other}", "complex": True}
    return sorted(found.values(), key=lambda row: (row["size"] == 1, not row["complex"], -row["size"]))


def _joined(real: Array, imaginary: Array, what: str) -> Array:
    if real.shape != imaginary.shape:
        raise InputError(f"{what} differ in shape: {real.shape} and {imaginary.shape}")
    if real.dtype == object or imaginary.dtype == object:
        return np.frompyfunc(lambda a, b: _joined(np.asarray(a), np.asarray(b), what), 2, 1)(real, imaginary)
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise InputError(f"{what} must be real, but hold complex numbers already")
    return real + 1j * imaginary.astype(float)


def read_array(top: formats.Scope, name: str) -> Array:
    """The array `name`, or the complex one whose parts are named as `re,im`."""
    found = top if name in top else _everything(top)
    if name not in found and name.count(",") == 1:
        real, imaginary = (read_array(top, part.strip()) for part in name.split(","))
        return _joined(real, imaginary, "the real and imaginary parts")
    name = name if name in found else match_name(name.lstrip("/"), found, "variable")
    if (array := _array(name, found[name])).dtype == object and any(each is None for each in array.flat):
        raise InputError(f"'{name}' is a cell array that holds more than numbers")
    return array


def draws(array: Array, axes: Sequence[str]) -> list[Array]:
    """Each draw's (K, T_I, N, M) channels. The matrices of a cell array may differ in size from draw to draw."""
    if array.dtype != object:
        return list(arrange(array, axes))
    chosen = arrange(np.arange(len(array)), axes[:1])
    if chosen.size != len(chosen) or np.iscomplexobj(chosen):
        raise InputError("the matrices in the cell array differ in shape, so its axis must be `draw` or a number")
    return [draw for index in chosen.flat for draw in arrange(np.asarray(array[index]), axes[1:])]


def arrange(array: Array, axes: Sequence[str]) -> Array:
    """(draws, K, T_I, N, M), from an array whose axes are named in `axes`.

    An entry is a name of `ORDER`, `complex` for the real and imaginary parts, or a number that picks one index of
    that axis, counting from 1. Several axes may be draws. Names beyond the last axis stand for the ones that
    MATLAB drops.
    """
    shape = array.shape + (1,) * (len(axes) - array.ndim)
    if math.prod(shape[len(axes) :]) != 1 or not array.size:
        raise InputError(f"the array has shape {array.shape}, so it needs {array.ndim} axis names, not {len(axes)}")
    picks: list[int | slice] = []
    names = []
    for axis, size in zip(axes, shape, strict=False):
        if axis.strip().isdecimal():
            if not 1 <= int(axis) <= size:
                raise InputError(f"cannot pick index {axis} of an axis of length {size}; indices count from 1")
            picks.append(int(axis) - 1)
        else:
            picks.append(slice(None))
            names.append(ALIASES.get(name := match_name(axis, [*ORDER, "complex", *ALIASES], "axis"), name))
    if twice := [name for name in (*ORDER[1:], "complex") if names.count(name) > 1]:
        raise InputError(f"two axes are named '{twice[0]}'")
    picked = np.asarray(array.reshape(shape[: len(axes)])[tuple(picks)])
    if "complex" in names:
        if len(parts := np.moveaxis(picked, names.index("complex"), 0)) != 2:
            raise InputError(f"the axis `complex` must have length 2, not {len(parts)}")
        picked = np.asarray(_joined(parts[0], parts[1], "the parts along the axis `complex`"))
        names.remove("complex")
    sizes = [math.prod(size for size, each in zip(picked.shape, names, strict=True) if each == name) for name in ORDER]
    return picked.transpose(sorted(range(len(names)), key=lambda axis: ORDER.index(names[axis]))).reshape(sizes)
