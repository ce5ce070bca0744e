"""Instance and solution files, as people save them."""

import math
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from cranbench.problems import arrays, formats, limits
from cranbench.problems.arrays import Array
from cranbench.problems.audit import audit
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.writing import check_writable, replacing

FORMAT_VERSION = 1
STACKS = ("H", "F", "G", "V", "U")
PathLike = str | os.PathLike[str]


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


def _named(scope: formats.Scope, keys: list[str]) -> formats.Scope:
    """Those of `keys` that are there and not empty. Case matters only for the one-letter names."""
    folded = {name.lower(): variable for name, variable in scope.items() if len(name) > 1}
    found = {key: scope.get(key) or folded.get(key) for key in keys}
    return {key: each for key, each in found.items() if each and math.prod(each.shape)}


def _read(top: formats.Scope, cls: type, required: set[str]) -> dict[str, Any]:
    """The fields of `cls`, from the top level or else from the one struct that has them."""
    keys = [*(field.name for field in fields(cls)), "format_version"]
    found = _named(top, keys)
    if not required <= found.keys():
        places = {prefix: _named(scope, keys) for prefix, scope in formats.scopes(top)}
        whole = [prefix for prefix, each in places.items() if required <= each.keys()]
        if len(whole) > 1:
            raise InputError(f"the structs {' and '.join(p[:-1] for p in whole)} each hold one; save one alone")
        found = places[whole[0]] if whole else max(places.values(), key=len)
    if marker := found.pop("format_version", None):
        version = arrays.vector("format_version", marker.read("format_version"), 1, "")[0]
        if version > FORMAT_VERSION:
            raise InputError(f"its format version is {version:g}; this cranbench reads up to {FORMAT_VERSION}")
    # A workspace often keeps the number of groups in G.
    if "G" in found and "fronthaul_capacity" in found and math.prod(found["G"].shape) == 1:
        del found["G"]
    return {key: _value(key, variable) for key, variable in found.items()}


def load_instance(path: PathLike) -> Instance:
    """Read and check an instance from a `.npz` or `.mat` file."""
    with formats.variables(Path(path)) as found:
        values = _read(found, Instance, {"H", "groups", "p_rrh", "noise_access"})
        if values.keys() <= set(STACKS):
            missing = "'H'" if "H" not in values else "'groups', 'p_rrh', 'noise_access'"
            raise InputError(f"missing key {missing}; for a bare channel array, use `cranbench import`")
        return Instance(**values)


def load_solution(path: PathLike, instance: Instance) -> Solution:
    """Read a solution or start point, and check it against `instance`."""
    with formats.variables(Path(path)) as found:
        values = _read(found, Solution, {"V"})
        if "V" not in values:
            raise InputError("missing key 'V'")
        solution = Solution(**{key: value for key, value in values.items() if key != "U" or instance.wireless})
        solution.check(instance)
        return solution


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
    """Write `solution` with its audited WSR, and with its delivered rates if it claims none."""
    scored = audit(instance, solution)
    rates = scored.rates if solution.rates is None else solution.rates
    fronthaul = {} if solution.U is None else {"U": solution.U}
    _write(Path(path), {"V": solution.V, **fronthaul, "rates": rates, "wsr": scored.wsr})
