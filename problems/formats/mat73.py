"""MATLAB files of version 7.3: HDF5, with every array's axes reversed."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cranbench.problems import limits
from cranbench.problems.arrays import Array
from cranbench.problems.formats import hdf5
from cranbench.problems.formats.variable import LONGEST_TEXT, Index, Variable, each_entry

_NUMERIC = ("double", "single", "logical", "int", "uint")


def _numbers(dataset: h5py.Dataset) -> Array:
    return hdf5.numbers(dataset).T


def _part(path: Path, name: str, index: Index) -> Array:
    return hdf5.part(path, name, index[::-1]).T


def _dense(group: h5py.Group, shape: tuple[int, int]) -> Array:
    """Of a sparse matrix, which is stored column by column. One of all zeros has only the columns' starts."""
    if "data" not in group:
        return np.zeros(shape)
    limits.check_array(group.name, group["data"].shape)
    starts, rows, entries = (hdf5.numbers(group[name]).ravel() for name in ("jc", "ir", "data"))
    columns = np.arange(shape[1]).repeat(np.diff(starts.astype(int)))
    matrix = np.zeros(shape, entries.dtype)
    matrix[rows[: len(columns)], columns] = entries[: len(columns)]
    return matrix


def _text(dataset: h5py.Dataset) -> Array:
    return np.array(["".join(map(chr, row)) for row in _numbers(dataset)])


def _entries(dataset: h5py.Dataset, path: Path) -> Array:
    return each_entry(lambda reference: _variable(dataset.file[reference], path), np.asarray(dataset[()]).T)


def _variable(node: Any, path: Path) -> Variable:
    kind = node.attrs.get("MATLAB_class", b"unknown")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if isinstance(node, h5py.Group):
        if kind == "struct":
            return Variable((1, 1), kind, partial(variables, node, path))
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            imaginary = "data" in node and node["data"].dtype.names
            return Variable(shape, "complex sparse" if imaginary else "sparse", partial(_dense, node, shape))
        return Variable((), kind)
    if node.attrs.get("MATLAB_empty"):
        return Variable((0, 0), "double", partial(np.zeros, (0, 0)))
    # Each field of a struct array is an array of references too, without a class.
    if kind in ("cell", "unknown") and h5py.check_ref_dtype(node.dtype):
        return Variable(node.shape[::-1], "cell", partial(_entries, node, path))
    if kind == "char" and node.nbytes <= LONGEST_TEXT:
        return Variable(node.shape[::-1], "text", text=partial(_text, node))
    if not kind.startswith(_NUMERIC):
        return Variable(node.shape[::-1], kind.replace("char", "text"))
    kind = f"complex {kind}" if node.dtype.names else kind
    return Variable(node.shape[::-1], kind, partial(_numbers, node), partial(_part, path.absolute(), node.name))


def variables(group: h5py.Group, path: Path) -> dict[str, Variable]:
    """Links are not followed: a file must not reach into others."""
    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: _variable(group[name], path) for name in own if not name.startswith("#")}
