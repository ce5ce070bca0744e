"""Bring the axes of a bare array from any order into ours, a run of draws at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cranbench.problems import limits
from cranbench.problems.arrays import Array, padded
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.importing.sources import Source, joined

ORDER = ("setup", "draw", "group", "user", "rx", "rrh", "tx")
REPEATABLE = ORDER[:2]
ALIASES = {"antenna": "tx", "cell": "rrh", "bs": "rrh", "ue": "user", "set-up": "setup", "drop": "setup"}
PIECE = 2**20
"""Elements of an array that are read at a time."""


class Piece(NamedTuple):
    """Some draws as (draws, users, rx, rrh, tx). `groups` has each user's, from 1, if an axis tells them."""

    values: Array
    groups: Array | None = None


class Pieces(NamedTuple):
    """`setups` is None unless an axis has that name. Each piece then holds whole set-ups."""

    draws: int
    setups: int | None
    each: Iterator[Piece]


def axis_names(axes: str | Sequence[str | int], known: Sequence[str] = ORDER) -> list[str]:
    """Each is one of the `known` names, `complex` for the real and imaginary parts, or an index from 1."""
    given = [str(axis).strip() for axis in (axes.split(",") if isinstance(axes, str) else axes)]
    names = [axis if axis.isdecimal() else match_name(axis, [*known, "complex", *ALIASES], "axis") for axis in given]
    return [ALIASES.get(name, name) for name in names]


def arranged(array: Array, axes: Sequence[str], whole: tuple[int, ...] = ()) -> Piece:
    """Names beyond the last axis stand for those that MATLAB drops. `whole` is the shape that `array` is a slice of."""
    shape = padded(array.shape, len(axes))
    if math.prod(shape[len(axes) :]) != 1 or not array.size:
        needs = f"so it needs {array.ndim} axis names, not {len(axes)}"
        raise InputError(f"the array has shape {whole or array.shape}, {needs}")
    for axis, size in zip(axes, shape, strict=False):
        if axis.isdecimal() and not 1 <= int(axis) <= size:
            raise InputError(f"cannot pick index {axis} of an axis of length {size}; indices count from 1")
    names = [axis for axis in axes if not axis.isdecimal()]
    if twice := [name for name in names if names.count(name) > 1 and name not in REPEATABLE]:
        raise InputError(f"two axes are named '{twice[0]}'")
    picks = tuple(int(axis) - 1 if axis.isdecimal() else slice(None) for axis in axes)
    picked = np.asarray(array.reshape(shape[: len(axes)])[picks])
    if "complex" in names:
        parts = np.moveaxis(picked, names.index("complex"), 0)
        if len(parts) != 2:
            raise InputError(f"the axis `complex` must have length 2, not {len(parts)}")
        picked = np.asarray(joined(parts[0], parts[1], "the parts along the axis `complex`"))
        names.remove("complex")
    _, _, groups, users, *antennas = (length(picked.shape, names, name) for name in ORDER)
    ordered = picked.transpose(sorted(range(len(names)), key=lambda axis: ORDER.index(names[axis])))
    labels = np.arange(1, groups + 1).repeat(users) if "group" in names else None
    return Piece(ordered.reshape(-1, groups * users, *antennas), labels)


def length(shape: tuple[int, ...], axes: Sequence[str], name: str) -> int:
    """Of all the axes of that `name` together."""
    return math.prod(size for size, axis in zip(shape, axes, strict=False) if axis == name)


def _side_by_side(parts: list[Piece], name: str) -> Piece:
    """Groups may differ in their users. A user or an RRH with fewer antennas than the others gets silent ones."""
    along, free = {"group": (1, 1), "user": (1, 2), "rrh": (3, 4)}[name]
    if len({tuple(np.delete(part.values.shape, free)) for part in parts}) > 1:
        raise InputError(f"the arrays along the axis `{name}` differ in more than their numbers of antennas or users")
    values = [part.values for part in parts]
    if name == "group":
        sizes = [each.shape[1] for each in values]
        return Piece(np.concatenate(values, along), np.arange(1, len(parts) + 1).repeat(sizes))
    most = max(each.shape[free] for each in values)
    filled = [np.pad(each, [(0, (most - each.shape[free]) * (axis == free)) for axis in range(5)]) for each in values]
    return Piece(np.concatenate(filled, along), parts[0].groups if name == "rrh" else None)


def _of_any_size(array: Array, axes: Sequence[str]) -> list[Piece]:
    """An array of objects holds arrays that differ in shape."""
    if array.dtype != object:
        return [arranged(array, axes)]
    if axes[0] not in ("draw", "group", "user", "rrh") and not axes[0].isdecimal():
        allowed = "`draw`, `group`, `user`, `rrh` or a number"
        raise InputError(f"the matrices in the cell array differ in shape, so its axis must be {allowed}")
    chosen = arranged(np.arange(len(array)), axes[:1]).values.flat
    parts = [piece for index in chosen for piece in _of_any_size(np.asarray(array[index]), axes[1:])]
    if axes[0] == "draw" or axes[0].isdecimal():
        return parts
    if len(parts) > len(array):
        raise InputError(f"the draws within the axis `{axes[0]}` differ in shape")
    return [_side_by_side(parts, axes[0])]


def pieces(array: Source, axes: Sequence[str]) -> Pieces:
    """A large array is never read as a whole, but a set-up is."""
    named = list(axes[: len(array.shape)])
    outermost = "setup" if "setup" in axes else "draw"
    setups = length(array.shape, axes, "setup") if "setup" in axes else None
    if outermost not in named or math.prod(array.shape) <= PIECE:
        whole = array.read(())
        if setups and whole.dtype == object:
            raise InputError("the matrices in the cell array differ in shape, so no axis can be `setup`")
        every = _of_any_size(whole, axes)
        draws, found = sum(len(piece.values) for piece in every), iter(every)
    else:
        before, size = (slice(None),) * named.index(outermost), array.shape[named.index(outermost)]
        step = max(PIECE * size // math.prod(array.shape), 1)
        slices = (array.read((*before, slice(start, start + step))) for start in range(0, size, step))
        draws = (setups or 1) * length(array.shape, axes, "draw")
        found = (arranged(each, axes, array.shape) for each in slices)
    limits.check_trials(draws, "draws", "import")
    return Pieces(draws, setups, found)


def padded_rrhs(values: Array, sizes: Array) -> Array:
    """(..., N, M) from the antennas of RRHs of these `sizes`, side by side on the last axis. The others are silent."""
    filled = np.zeros((*values.shape[:-1], len(sizes), sizes.max()), values.dtype)
    filled[..., np.arange(sizes.max()) < sizes[:, None]] = values
    return filled
