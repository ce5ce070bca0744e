"""MATLAB files of version 7.3: HDF5, with every array's axes reversed."""

import math
from functools import partial
from typing import Any

import h5py
import numpy as np

from cranbench.problems import limits
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.formats import hdf5
from cranbench.problems.formats.variable import Variable

_NUMERIC = ("double", "single", "logical", "int", "uint")


def _numbers(dataset: h5py.Dataset) -> Array:
    return hdf5.numbers(dataset).T


def _cell(dataset: h5py.Dataset) -> Array:
    references = np.asarray(dataset[()]).T
    entries = [_variable(dataset.file[reference]) for reference in references.flat]
    name = dataset.name.lstrip("/")
    limits.check_array(name, (sum(math.prod(entry.shape) for entry in entries),))
    cell = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        if entry.kind == "cell":
            raise InputError(f"'{name}' is a cell array of cell arrays; it must hold matrices")
        cell[index] = entry.read(f"{name}{{{index + 1}}}")
    return cell.reshape(references.shape)


def _variable(node: Any) -> Variable:
    kind = node.attrs.get("MATLAB_class", b"unknown")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if isinstance(node, h5py.Group):
        if kind == "struct":
            return Variable((1, 1), kind, partial(variables, node))
        return Variable((), "sparse (use full)" if "MATLAB_sparse" in node.attrs else kind)
    if node.attrs.get("MATLAB_empty"):
        return Variable((0, 0), "double", partial(np.zeros, (0, 0)))
    if kind == "cell":
        return Variable(node.shape[::-1], kind, partial(_cell, node))
    load = partial(_numbers, node) if kind.startswith(_NUMERIC) else None
    return Variable(node.shape[::-1], f"complex {kind}" if node.dtype.names else kind.replace("char", "text"), load)


def variables(group: h5py.Group) -> dict[str, Variable]:
    """Links are not followed: a file must not reach into others."""
    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: _variable(group[name]) for name in own if not name.startswith("#")}
