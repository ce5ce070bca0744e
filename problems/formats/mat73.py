"""MATLAB files of version 7.3: HDF5, with every array's axes reversed."""

from functools import partial
from typing import Any

import h5py
import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.formats import hdf5
from cranbench.problems.formats.variable import Index, Variable, each_entry

_NUMERIC = ("double", "single", "logical", "int", "uint")


def _numbers(dataset: h5py.Dataset, index: Index = ()) -> Array:
    return hdf5.numbers(dataset, index[::-1]).T


def _entries(dataset: h5py.Dataset) -> Array:
    return each_entry(lambda reference: _variable(dataset.file[reference]), np.asarray(dataset[()]).T)


def _variable(node: Any) -> Variable:
    kind = node.attrs.get("MATLAB_class", b"unknown")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if isinstance(node, h5py.Group):
        if kind == "struct":
            return Variable((1, 1), kind, partial(variables, node))
        return Variable((), "sparse (use full)" if "MATLAB_sparse" in node.attrs else kind)
    if node.attrs.get("MATLAB_empty"):
        return Variable((0, 0), "double", partial(np.zeros, (0, 0)))
    # Each field of a struct array is an array of references too, without a class.
    if kind in ("cell", "unknown") and h5py.check_ref_dtype(node.dtype):
        return Variable(node.shape[::-1], "cell", partial(_entries, node))
    read = partial(_numbers, node) if kind.startswith(_NUMERIC) else None
    kind = f"complex {kind}" if node.dtype.names else kind.replace("char", "text")
    return Variable(node.shape[::-1], kind, read, read)


def variables(group: h5py.Group) -> dict[str, Variable]:
    """Links are not followed: a file must not reach into others."""
    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: _variable(group[name]) for name in own if not name.startswith("#")}
