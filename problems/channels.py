"""From a bare channel array, in any axis order, to the H of one or many instances."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from cranbench.problems import formats, limits
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError, match_name

ORDER = ("draw", "user", "rx", "rrh", "tx")
ALIASES = {"antenna": "tx", "cell": "rrh", "bs": "rrh", "ue": "user"}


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


def contents(path: Path) -> list[dict[str, object]]:
    """Each variable's name, type and shape, and whether it could be a channel. A size that varies is text."""
    rows: list[dict[str, object]] = []
    with formats.variables(path) as top:
        for name, variable in _everything(top).items():
            shape: tuple[int | str, ...] = variable.shape
            usable = variable.load is not None and variable.kind != "struct" and 0 not in shape
            size = math.prod(variable.shape)
            if usable and variable.kind == "cell":
                try:
                    entries = list(array := _array(name, variable))
                except InputError:
                    entries = []
                usable = bool(entries) and all(np.asarray(each).dtype.kind in "iufc" for each in entries)
                if usable:
                    sizes = [sorted(set(axis)) for axis in zip_longest(*map(np.shape, entries), fillvalue=1)]
                    shape = (len(array), *(axis[0] if len(axis) == 1 else f"{axis[0]}..{axis[-1]}" for axis in sizes))
                    size = sum(map(np.size, entries))
            rows.append({"name": name, "type": variable.kind, "shape": shape, "size": size, "usable": usable})
    return rows


def read_array(path: Path, name: str) -> Array:
    with formats.variables(path) as top:
        found = top if name in top else _everything(top)
        name = name if name in found else match_name(name, found, "variable")
        return _array(name, found[name])


def draws(array: Array, axes: Sequence[str]) -> list[Array]:
    """Each draw's (K, T_I, N, M) channels. The matrices of a cell array may differ in size from draw to draw."""
    if array.dtype != object:
        return list(arrange(array, axes))
    chosen = arrange(np.arange(len(array)), axes[:1])
    if chosen.size != len(chosen):
        raise InputError("the matrices in the cell array differ in shape, so its axis must be `draw` or a number")
    return [draw for index in chosen.flat for draw in arrange(np.asarray(array[index]), axes[1:])]


def arrange(array: Array, axes: Sequence[str]) -> Array:
    """(draws, K, T_I, N, M), from an array whose axes are named in `axes`.

    An entry is a name of `ORDER`, or a number that picks one index of that axis, counting from 1.
    Several axes may be draws. Names beyond the last axis stand for the ones that MATLAB drops.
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
            names.append(ALIASES.get(name := match_name(axis, [*ORDER, *ALIASES], "axis"), name))
    if twice := [name for name in ORDER[1:] if names.count(name) > 1]:
        raise InputError(f"two axes are named '{twice[0]}'")
    picked = np.asarray(array.reshape(shape[: len(axes)])[tuple(picks)])
    sizes = [math.prod(size for size, each in zip(picked.shape, names, strict=True) if each == name) for name in ORDER]
    return picked.transpose(sorted(range(len(names)), key=lambda axis: ORDER.index(names[axis]))).reshape(sizes)
