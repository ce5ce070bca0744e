"""NumPy's arrays, alone or in an archive."""

import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.formats.variable import Variable


def _load(opened: Callable[[], IO[bytes]]) -> Array:
    with opened() as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def variable(opened: Callable[[], IO[bytes]]) -> Variable:
    """The array in a `.npy` stream, which `opened` gives anew each time."""
    with opened() as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(stream)
    return Variable(shape, dtype.name, partial(_load, opened) if dtype.kind in "biufc" else None)


def variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = archive.namelist()
    if {"[Content_Types].xml", "content.xml"} & set(members):
        raise InputError("this is a spreadsheet or another office document; save it as CSV")
    return {name[:-4]: variable(partial(archive.open, name)) for name in members if name.endswith(".npy")}
