"""NumPy's arrays, alone or in an archive."""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.formats.variable import LONGEST_TEXT, Index, Variable

PYTORCH = (
    "this is a PyTorch file, which holds a pickle and is never opened here. Save the tensor as .npy:"
    " numpy.save('{stem}.npy', torch.load('{name}', map_location='cpu').detach().resolve_conj().numpy())"
)


def _load(opened: Callable[[], IO[bytes]]) -> Array:
    with opened() as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _part(path: Path, layout: dict[str, Any], index: Index) -> Array:
    """Mapped anew each time, so that what has been read does not stay in this process's memory."""
    return np.array(np.memmap(path, mode="r", **layout)[index])


def _verify(opened: Callable[[], IO[bytes]], size: int) -> None:
    """An archive compares its checksum once a member has been read to the end."""
    with opened() as stream:
        while stream.read(2**20):
            pass
        if stream.tell() < size:
            raise EOFError("an array ends early")


def variable(opened: Callable[[], IO[bytes]], path: Path, start: int | None = 0) -> Variable:
    """The array in a `.npy` stream, which `opened` gives anew each time. Unless packed, it is at `start` in `path`."""
    with opened() as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = header(stream)
        skipped = stream.tell()
    if dtype.kind in "US" and dtype.itemsize * math.prod(shape) <= LONGEST_TEXT:
        return Variable(shape, dtype.name, text=partial(_load, opened))
    if dtype.kind not in "biufc":
        return Variable(shape, dtype.name)
    if start is None:
        return Variable(shape, dtype.name, partial(_load, opened))
    layout = {"dtype": dtype, "shape": shape, "offset": start + skipped, "order": "F" if by_columns else "C"}
    verify = partial(_verify, opened, skipped + dtype.itemsize * int(np.prod(shape))) if start else None
    return Variable(shape, dtype.name, partial(_load, opened), partial(_part, path.absolute(), layout), verify)


def _start(stream: IO[bytes], member: zipfile.ZipInfo) -> int | None:
    """A member's own header has 30 bytes, which end in the lengths of two more fields."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    stream.seek(member.header_offset + 26)
    return member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))


def variables(archive: zipfile.ZipFile, stream: IO[bytes], path: Path) -> dict[str, Variable]:
    members = archive.namelist()
    if {"[Content_Types].xml", "content.xml"} & set(members):
        raise InputError("this is a spreadsheet or another office document; save it as CSV")
    if any(name.rpartition("/")[2] == "data.pkl" for name in members):
        raise InputError(PYTORCH.format(stem=path.stem, name=path.name))
    return {
        member.filename[:-4]: variable(partial(archive.open, member), path, _start(stream, member))
        for member in archive.infolist()
        if member.filename.endswith(".npy")
    }
