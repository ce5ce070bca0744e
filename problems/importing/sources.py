"""Find a bare array: in memory, in a file, in several variables of one, or in a folder of files."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cranbench.problems import arrays, formats, limits, notices
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.formats.variable import each_entry

SUFFIXES = (".mat", ".npz", ".npy", ".h5", ".hdf5", ".csv", ".txt", ".dat")
"""Of the files that are read from a folder."""
_PARTS = [("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i")]


class Source(NamedTuple):
    """An array, whose first axes `read` takes slices of. It outlives its open file.

    Attributes:
        place, name: for messages.
        precision: a complex type that holds its values.
    """

    place: object
    name: str
    shape: tuple[int, ...]
    read: Callable[[formats.Index], Array]
    precision: type


def _precision(array: Array) -> type:
    return np.complex64 if array.dtype.char in "efF" else complex


def in_numeric_order(names: Iterable[str]) -> list[str]:
    """So that h2 comes before h10."""

    def parts(name: str) -> list[Any]:
        return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]

    return sorted(names, key=parts)


def _stacked(name: str, value: Any) -> Any:
    """A cell array's own axes come first, without those of length 1. Entries that differ stay a vector of objects."""
    if value is None or value.dtype != object:
        return value
    entries = each_entry(partial(_stacked, name), value)
    if len({np.shape(each) for each in entries.flat}) != 1 or any(map(_is_ragged, entries.flat)):
        return entries.ravel(order="F")
    shape = (*([size for size in value.shape if size > 1] or [1]), *entries.flat[0].shape)
    limits.check_array(name, shape)
    return np.array(list(entries.flat)).reshape(shape)


def _is_ragged(value: Any) -> bool:
    return value is None or value.dtype == object


def _holds_numbers(value: Any) -> bool:
    return value is not None and (value.dtype != object or all(map(_holds_numbers, value.flat)))


def _row(name: str, variable: formats.Variable) -> dict[str, Any]:
    shape: tuple[int | str, ...] = variable.shape
    usable = variable.readable and 0 not in shape
    size, imaginary = math.prod(variable.shape), "complex" in variable.kind
    if usable and variable.kind == "cell":
        try:
            array = _stacked(name, variable.read(name))
            entries = list(array)
        except InputError:
            entries = []
        usable = bool(entries) and all(np.asarray(each).dtype.kind in "iufc" for each in entries)
        if usable:
            sizes = [sorted(set(axis)) for axis in zip_longest(*map(np.shape, entries), fillvalue=1)]
            shape = (len(array), *(axis[0] if len(axis) == 1 else f"{axis[0]}..{axis[-1]}" for axis in sizes))
            size = sum(map(np.size, entries))
            imaginary = any(map(np.iscomplexobj, entries))
    return {"name": name, "type": variable.kind, "shape": shape, "size": size, "usable": usable, "complex": imaginary}


def contents(top: formats.Scope) -> list[dict[str, Any]]:
    """Each variable's name, type and shape, and whether it could be a channel. A size that varies is text."""
    return [_row(name, variable) for name, variable in formats.everything(top).items()]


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


def numbered(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each family of usable variables such as h1, h2 and so on, a row for them all, which is named `h*`."""
    families: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        if row["usable"] and row["size"] > 1:
            families.setdefault(re.sub(r"\d+", "*", row["name"]), []).append(row)
    return [
        own[0] | {"name": name, "shape": (len(own), *own[0]["shape"]), "size": sum(row["size"] for row in own)}
        for name, own in families.items()
        if len(own) > 1
    ]


def joined(real: Array, imaginary: Array, what: str) -> Array:
    if real.shape != imaginary.shape:
        raise InputError(f"{what} differ in shape: {real.shape} and {imaginary.shape}")
    if real.dtype == object or imaginary.dtype == object:
        return np.frompyfunc(lambda a, b: joined(np.asarray(a), np.asarray(b), what), 2, 1)(real, imaginary)
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise InputError(f"{what} must be real, but hold complex numbers already")
    return real + 1j * imaginary.astype(float)


def is_complex(source: Source) -> bool:
    corner = source.read((slice(0, 1),) * len(source.shape))
    return any(np.iscomplexobj(each) for each in corner.flat)


def _of_parts(name: str, real: Source, imaginary: Source) -> Source:
    what = "the real and imaginary parts"
    if real.shape != imaginary.shape:
        raise InputError(f"{what} differ in shape: {real.shape} and {imaginary.shape}")
    return Source(real.place, name, real.shape, lambda at: joined(real.read(at), imaginary.read(at), what), complex)


def _along_first_axis(place: object, name: str, parts: list[Source]) -> Source:
    """Parts that differ in shape make a vector of objects, as the entries of a cell array do."""
    if len({part.shape for part in parts}) > 1:
        limits.check_array(name, (sum(math.prod(part.shape) for part in parts),))
        ragged = each_entry(lambda index: parts[index].read(()), np.arange(len(parts)))
        return Source(place, name, ragged.shape, ragged.__getitem__, complex)

    def read(index: formats.Index) -> Array:
        chosen = parts[index[0]] if index else parts
        return np.array([part.read(index[1:]) for part in chosen])

    precision = complex if any(part.precision is complex for part in parts) else np.complex64
    return Source(place, name, (len(parts), *parts[0].shape), read, precision)


def in_memory(name: str, value: Any) -> Source:
    """An array or a tensor, or a list of them that may differ in shape."""
    if isinstance(value, list | tuple) and value and all(hasattr(each, "shape") for each in value):
        return _along_first_axis(name, name, [in_memory(name, each) for each in value])
    if isinstance(value, str | Path):
        raise InputError(f"'{name}' must be an array or a tensor; load the file first, or use `cranbench import`")
    array = arrays.numbers(name, value)
    return Source(name, name, array.shape, array.__getitem__, _precision(array))


def in_file(path: Path, top: formats.Scope, name: str) -> Source:
    """The variable `name`. Two real ones, as `re,im`, are its parts. Others, as `a,b,c` or `h*`, make a first axis."""
    found = top if name in top else formats.everything(top)
    if name not in found and "," in name:
        parts = [in_file(path, top, part.strip()) for part in name.split(",")]
        if len(parts) == 2 and not all(map(is_complex, parts)):
            return _of_parts(name, *parts)
        return _along_first_axis(path, name, parts)
    if name not in found and "*" in name:
        # A star stands for a number where it can, so that h* leaves out h_true.
        matches = [each for each in found if re.fullmatch(re.escape(name).replace(r"\*", r"\d+"), each)]
        matches = matches or [each for each in found if fnmatchcase(each, name)]
        if not matches:
            raise InputError(f"no variable matches '{name}'; it has {', '.join(found)}")
        return _along_first_axis(path, name, [in_file(path, top, each) for each in in_numeric_order(matches)])
    name = name if name in found else match_name(name.lstrip("/"), found, "variable")
    if fields := found[name].fields():
        raise InputError(f"'{name}' must hold numbers, but has fields: {', '.join(f'{name}.{key}' for key in fields)}")
    if found[name].kind == "cell":
        array = _stacked(name, found[name].read(name))
        if not _holds_numbers(array):
            raise InputError(f"'{name}' is a cell array that holds more than numbers")
        return Source(path, name, array.shape, array.__getitem__, complex)
    sliced = formats.Sliced(path, name, found[name])

    def read(index: formats.Index) -> Array:
        with formats.blamed(path):
            return np.asarray(sliced.read(index))

    return Source(path, name, sliced.shape, read, _precision(read((slice(0, 1),) * len(sliced.shape))))


def files_in(folder: Path) -> list[Path]:
    """Those of its commonest format, in numeric order."""
    visible = [path for path in folder.iterdir() if not path.name.startswith(".") and path.suffix.lower() in SUFFIXES]
    if not visible:
        raise InputError(f"{folder} has no file that ends in {', '.join(SUFFIXES)}")
    counts = Counter(path.suffix.lower() for path in visible)
    suffix = max(SUFFIXES, key=counts.__getitem__)
    if len(counts) > 1:
        notices.note(folder, f"only its {counts[suffix]} {suffix} file(s) are read")
    return [folder / name for name in in_numeric_order(path.name for path in visible if path.suffix.lower() == suffix)]


def in_folder(folder: Path, paths: list[Path], name: str) -> Source:
    """With a first axis of these files, each of which is open only while it is read."""

    def opened(path: Path) -> Source:
        with formats.variables(path, bare=True) as top:
            # An array without a name has its file's.
            return in_file(path, top, path.stem if list(top) == [path.stem] else name)

    def lazily(path: Path) -> Source:
        return opened(path)._replace(read=lambda index: opened(path).read(index))

    return _along_first_axis(folder, name, [lazily(path) for path in paths])
