"""Find our keys among the variables of a file, wherever people have saved them, and write such files."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cranbench.problems import arrays, criteria, formats, limits, setups, unread
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.writing import check_writable, replacing

SINGLE_VERSION, SET_VERSION, NEWEST_VERSION = 1, 2, 5
"""Of a file of one instance or solution, and of one with a draw axis. A file has the lowest that covers its content."""
KEY_VERSIONS = {"min_rates": 3, "H_true": 3} | dict.fromkeys([*criteria.KEYS, "power_prices", "rate_curvature"], 4)
KEY_VERSIONS |= dict.fromkeys(setups.KEYS, 5)
"""A release that does not know one of these must refuse the file, or it would solve another problem."""
TEXTS = ("min_rates", "criterion", "budget")
Loaded = TypeVar("Loaded")
_OURS = {"format_version", "wsr", "utility", "draws", *(field.name for field in (*fields(Instance), *fields(Solution)))}


def _stacked(name: str, cell: Array) -> Array:
    """One matrix per entry. A user with fewer antennas than the others gets silent ones, which changes no rate."""
    if cell.size != max(cell.shape):
        raise InputError(f"'{name}' is a cell array of shape {cell.shape}; expected one row or column of matrices")
    matrices = [arrays.numeric(f"{name}{{{i + 1}}}", each, real=False) for i, each in enumerate(cell.flat)]
    rows = max(len(np.atleast_2d(each)) for each in matrices)
    of_users = name in ("H", "H_true", "F")
    for i, each in enumerate(matrices):
        if each.ndim != 2 or each.shape[1] != matrices[0].shape[1] or (not of_users and len(each) != rows):
            raise InputError(f"'{name}{{{i + 1}}}' has shape {each.shape}, unlike the other matrices of '{name}'")
    limits.check_array(name, (len(matrices), rows, matrices[0].shape[1]))
    return np.array([np.pad(each, [(0, rows - len(each)), (0, 0)]) for each in matrices])


@dataclass(frozen=True)
class Keys:
    """The keys that an open file has.

    Attributes:
        prefix, scope: the struct that holds them, if any, and its variables.
        names: each key's name there.
    """

    path: Path
    prefix: str
    scope: formats.Scope
    names: dict[str, str]
    version: float

    def variable(self, key: str) -> formats.Variable:
        return self.scope[self.names[key]]

    def value(self, key: str) -> Any:
        if key in TEXTS and (text := self.variable(key).text):
            return text().astype(str)
        if key == "criterion":
            kind = self.variable(key).kind
            raise InputError(f"'criterion' must be text, in MATLAB in single quotes, such as 'max-min', not {kind}")
        value = self.variable(key).read(key)
        if key not in arrays.STACKS:
            return value
        if self.variable(key).kind == "cell":
            return _stacked(key, value)
        # MATLAB drops trailing axes of length 1, but always keeps two.
        return value[:, :, None] if value.ndim == 2 else value

    def sliced(self, key: str) -> formats.Sliced:
        if self.variable(key).kind == "cell":
            raise InputError(f"'{key}' is a cell array, but with draws it must be one array; use `cranbench import`")
        return formats.Sliced(self.path, self.prefix + self.names[key], self.variable(key))


def named(scope: formats.Scope, keys: Iterable[str]) -> dict[str, str]:
    """For each of `keys` that is there and not empty, its variable's name. Case matters only for one-letter names."""
    folded = {name.lower(): name for name in scope if len(name) > 1}
    found = {key: key if key in scope else folded.get(key.lower()) for key in keys}
    return {key: name for key, name in found.items() if name and math.prod(scope[name].shape)}


def _place(top: formats.Scope, keys: list[str], required: set[str]) -> tuple[str, formats.Scope]:
    """The top level, or else the one struct that has the keys, with the prefix of its variables' names."""
    if required <= named(top, keys).keys():
        return "", top
    places = dict(formats.scopes(top))
    whole = [prefix for prefix, scope in places.items() if required <= named(scope, keys).keys()]
    if len(whole) > 1:
        raise InputError(f"the structs {' and '.join(p[:-1] for p in whole)} each hold one; save one alone")
    prefix = whole[0] if whole else max(places, key=lambda prefix: len(named(places[prefix], keys)))
    return prefix, places[prefix]


def _version(scope: formats.Scope) -> float:
    name = named(scope, ["format_version"]).get("format_version")
    version = arrays.vector(name, scope[name].read(name), 1, "")[0] if name else SINGLE_VERSION
    if version > NEWEST_VERSION:
        raise InputError(f"its format version is {version:g}; this cranbench reads up to {NEWEST_VERSION}")
    return version


def _others(top: formats.Scope, prefix: str, scope: formats.Scope, read: list[str]) -> formats.Scope:
    """The variables beside those `read` from the struct `prefix`, by their full names. Empty ones say nothing."""
    others = {prefix + name: scope[name] for name in scope if name not in read}
    others |= {name: each for name, each in top.items() if prefix and name != prefix.split(".")[0]}
    return {name: each for name, each in others.items() if math.prod(each.shape)}


def load(path: Path, keys: list[str], required: set[str], build: Callable[[Keys], Loaded]) -> Loaded:
    """What `build` makes of `keys`, with an attribute for each that it uses. The user hears of the other variables."""
    with formats.variables(path) as top:
        prefix, scope = _place(top, keys, required)
        version, names = _version(scope), named(scope, keys)
        # A workspace often keeps the number of groups in G.
        if "G" in names and "fronthaul_capacity" in names and math.prod(scope["G"].shape) == 1:
            del names["G"]
        # One file may hold an instance and its solution.
        others = _others(top, prefix, scope, [*names.values(), *named(scope, _OURS - set(keys)).values()])
        absent = [key for key in keys if key not in names and key not in setups.KEYS]
        try:
            loaded = build(Keys(path, prefix, scope, names, version))
        except InputError as error:
            misses = [unread.doubt(*pair) for pair in unread.near_misses(others, absent).items()]
            raise InputError("; ".join([str(error), *misses])) from None
    idle = {prefix + name: scope[name] for key, name in names.items() if getattr(loaded, key, None) is None}
    unread.report(path, others | idle, absent)
    return loaded


def check_target(path: Path) -> None:
    if path.suffix.lower() not in ("", ".npz", ".mat"):
        raise InputError(f"cannot tell the format of {path}: end its name in .npz or .mat")
    check_writable(path)


def _version_for(values: dict[str, Any], least: int) -> int:
    criterion = criteria.CRITERIA[str(values.get("criterion", criteria.DEFAULT.name))]
    return max(criterion.format_version, *(KEY_VERSIONS.get(key, least) for key in values))


def write(path: Path, values: dict[str, Any], version: int = SINGLE_VERSION) -> None:
    check_target(path)
    values = values | {"format_version": _version_for(values, version)}
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() != ".mat":
            np.savez(stream, **values)
            return
        from scipy.io import savemat

        # As doubles, since MATLAB rounds arithmetic on integers.
        plain = {key: each * 1.0 if np.asarray(each).dtype.kind == "i" else each for key, each in values.items()}
        savemat(stream, plain, oned_as="column")


def write_draws(
    path: Path, values: dict[str, Any], leading: tuple[int, ...], parts: Iterator[dict[str, Array]]
) -> None:
    """`values`, and arrays that come in `parts` along their `leading` axes. A `.npz` is never in memory as a whole."""
    first = next(parts)
    shapes = {key: (*leading, *part.shape[1:]) for key, part in first.items()}
    limits.check_file(sum(math.prod(shapes[key]) * part.itemsize for key, part in first.items()))
    if path.suffix.lower() == ".mat":
        if max(map(math.prod, shapes.values())) >= limits.MAX_ELEMENTS:
            raise InputError(f"{path} would pass the 2 GiB that a .mat file holds in one array; write a .npz")
        every = [first, *parts]
        whole = {key: np.concatenate([each[key] for each in every]).reshape(shape) for key, shape in shapes.items()}
        write(path, values | whole, SET_VERSION)
        return
    write_header = np.lib.format.write_array_header_1_0
    check_target(path)
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive, ExitStack() as stack:
        for key, value in (values | {"format_version": _version_for(values | first, SET_VERSION)}).items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
        # An archive takes one member at a time, so the others wait in files of their own.
        main, *others = first
        waiting = {key: stack.enter_context(tempfile.TemporaryFile(dir=scratch.parent)) for key in others}
        with archive.open(f"{main}.npy", "w", force_zip64=True) as member:
            streams: dict[str, Any] = {main: member, **waiting}
            for key, stream in streams.items():
                write_header(stream, {"descr": first[key].dtype.str, "fortran_order": False, "shape": shapes[key]})
            for part in chain([first], parts):
                for key, stream in streams.items():
                    stream.write(np.ascontiguousarray(part[key], first[key].dtype).data)
        for key, stream in waiting.items():
            stream.seek(0)
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                shutil.copyfileobj(stream, member)
