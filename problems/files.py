"""Instance and solution files, as people save them."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cranbench.problems import arrays, formats, gains, limits, notices, unread
from cranbench.problems.arrays import Array
from cranbench.problems.audit import audit
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.writing import check_writable, replacing

FORMAT_VERSION = 1
STACKS = ("H", "F", "G", "V", "U")
PathLike = str | os.PathLike[str]
Loaded = TypeVar("Loaded")
_OUR_KEYS = {"format_version", "wsr", *(field.name for field in (*fields(Instance), *fields(Solution)))}


def _stacked(name: str, cell: Array) -> Array:
    """One matrix per entry. A user with fewer antennas than the others gets silent ones, which changes no rate."""
    if cell.size != max(cell.shape):
        raise InputError(f"'{name}' is a cell array of shape {cell.shape}; expected one row or column of matrices")
    matrices = [arrays.numeric(f"{name}{{{i + 1}}}", each, real=False) for i, each in enumerate(cell.flat)]
    rows = max(len(np.atleast_2d(each)) for each in matrices)
    for i, each in enumerate(matrices):
        if each.ndim != 2 or each.shape[1] != matrices[0].shape[1] or (name not in "HF" and len(each) != rows):
            raise InputError(f"'{name}{{{i + 1}}}' has shape {each.shape}, unlike the other matrices of '{name}'")
    limits.check_array(name, (len(matrices), rows, matrices[0].shape[1]))
    return np.array([np.pad(each, [(0, rows - len(each)), (0, 0)]) for each in matrices])


def _value(key: str, variable: formats.Variable) -> Any:
    value = variable.read(key)
    if key not in STACKS:
        return value
    if variable.kind == "cell":
        return _stacked(key, value)
    # MATLAB drops trailing axes of length 1, but always keeps two.
    return value[:, :, None] if value.ndim == 2 else value


def _named(scope: formats.Scope, keys: Iterable[str]) -> dict[str, str]:
    """For each of `keys` that is there and not empty, its variable's name. Case matters only for one-letter names."""
    folded = {name.lower(): name for name in scope if len(name) > 1}
    found = {key: key if key in scope else folded.get(key) for key in keys}
    return {key: name for key, name in found.items() if name and math.prod(scope[name].shape)}


def _place(top: formats.Scope, keys: list[str], required: set[str]) -> tuple[str, formats.Scope]:
    """The top level, or else the one struct that has the keys, with the prefix of its variables' names."""
    if required <= _named(top, keys).keys():
        return "", top
    places = dict(formats.scopes(top))
    whole = [prefix for prefix, scope in places.items() if required <= _named(scope, keys).keys()]
    if len(whole) > 1:
        raise InputError(f"the structs {' and '.join(p[:-1] for p in whole)} each hold one; save one alone")
    prefix = whole[0] if whole else max(places, key=lambda prefix: len(_named(places[prefix], keys)))
    return prefix, places[prefix]


def _check_version(scope: formats.Scope) -> None:
    for name in _named(scope, ["format_version"]).values():
        if (version := arrays.vector(name, scope[name].read(name), 1, "")[0]) > FORMAT_VERSION:
            raise InputError(f"its format version is {version:g}; this cranbench reads up to {FORMAT_VERSION}")


def _others(top: formats.Scope, prefix: str, scope: formats.Scope, read: list[str]) -> formats.Scope:
    """The variables beside those `read` from the struct `prefix`, by their full names. Empty ones say nothing."""
    others = {prefix + name: scope[name] for name in scope if name not in read}
    others |= {name: each for name, each in top.items() if prefix and name != prefix.split(".")[0]}
    return {name: each for name, each in others.items() if math.prod(each.shape)}


def _load(path: Path, cls: type, required: set[str], build: Callable[[dict[str, Any]], Loaded]) -> Loaded:
    """What `build` makes of the fields of `cls`. The user hears of every variable that has no part in it."""
    keys = [field.name for field in fields(cls)]
    with formats.variables(path) as top:
        prefix, scope = _place(top, keys, required)
        _check_version(scope)
        names = _named(scope, keys)
        # A workspace often keeps the number of groups in G.
        if "G" in names and "fronthaul_capacity" in names and math.prod(scope["G"].shape) == 1:
            del names["G"]
        # One file may hold an instance and its solution.
        others = _others(top, prefix, scope, [*names.values(), *_named(scope, _OUR_KEYS - set(keys)).values()])
        absent = [key for key in keys if key not in names]
        try:
            loaded = build({key: _value(key, scope[name]) for key, name in names.items()})
        except InputError as error:
            misses = [unread.doubt(*pair) for pair in unread.near_misses(others, absent).items()]
            raise InputError("; ".join([str(error), *misses])) from None
    idle = {prefix + name: scope[name] for key, name in names.items() if getattr(loaded, key) is None}
    unread.report(path, others | idle, absent)
    return loaded


def _instance(values: dict[str, Any]) -> Instance:
    if values.keys() <= set(STACKS):
        missing = "'H'" if "H" not in values else "'groups', 'p_rrh', 'noise_access'"
        raise InputError(f"missing key {missing}; for a bare channel array, use `cranbench import`")
    return Instance(**values)


def load_instance(path: PathLike) -> Instance:
    """Read and check an instance from a `.npz` or `.mat` file."""
    instance = _load(Path(path), Instance, {"H", "groups", "p_rrh", "noise_access"}, _instance)
    for key in ("H", "F", "G"):
        if getattr(instance, key) is not None and (why := gains.surely_decibels(key, getattr(instance, key))):
            notices.warn(path, f"'{key}' is read as amplitudes, but looks like gains in dB: {why}")
    return instance


def load_solution(path: PathLike, instance: Instance) -> Solution:
    """Read a solution or start point, and check it against `instance`."""

    def build(values: dict[str, Any]) -> Solution:
        if "V" not in values:
            raise InputError("missing key 'V'")
        solution = Solution(**{key: value for key, value in values.items() if key != "U" or instance.wireless})
        solution.check(instance)
        return solution

    return _load(Path(path), Solution, {"V"}, build)


def check_target(path: Path) -> None:
    if path.suffix.lower() not in ("", ".npz", ".mat"):
        raise InputError(f"cannot tell the format of {path}: end its name in .npz or .mat")
    check_writable(path)


def _write(path: Path, values: dict[str, Any]) -> None:
    check_target(path)
    values = values | {"format_version": FORMAT_VERSION}
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() != ".mat":
            np.savez(stream, **values)
            return
        from scipy.io import savemat

        # As doubles, since MATLAB rounds arithmetic on integers.
        plain = {key: each * 1.0 if np.asarray(each).dtype.kind == "i" else each for key, each in values.items()}
        savemat(stream, plain, oned_as="column")


def save_instance(path: PathLike, instance: Instance) -> None:
    """Write `instance` as `.npz`, or as MATLAB v5 if the name ends in `.mat`."""
    _write(Path(path), instance.arrays())


def save_solution(path: PathLike, solution: Solution, instance: Instance) -> None:
    """Write `solution` with its audited WSR, 0 if infeasible, and with its delivered rates if it claims none."""
    scored = audit(instance, solution)
    rates = scored.rates if solution.rates is None else solution.rates
    fronthaul = {} if solution.U is None else {"U": solution.U}
    _write(Path(path), {"V": solution.V, **fronthaul, "rates": rates, "wsr": scored.wsr * scored.feasible})
