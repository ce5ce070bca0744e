"""NumPy archives."""

import zipfile
from functools import partial

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.formats.variable import Variable


def _load(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    found = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(stream)
            load = partial(_load, archive, member) if dtype.kind in "biufc" else None
            found[member.removesuffix(".npy")] = Variable(shape, dtype.name, load)
    return found
