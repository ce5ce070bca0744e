"""MATLAB files of versions 5 to 7, read by SciPy.

The headers are walked here, because SciPy's listing gives no sizes in bytes, fails on the objects
that a saved workspace may hold, and does not notice a file cut short in an unrelated variable.
"""

import inspect
import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from cranbench.problems import limits
from cranbench.problems.formats.variable import Variable, each_entry

COMPRESSED, OPAQUE, COMPLEX = 15, 17, 0x800
_KINDS = {1: "cell", 2: "struct", 3: "class object", 4: "text", 5: "sparse", 6: "double", 7: "single"}
_KINDS |= dict.fromkeys(range(8, 16), "integer") | {16: "function", OPAQUE: "class object"}


def _subelements(data: bytes, order: str) -> Iterator[bytes]:
    at = 0
    while True:
        first, size = struct.unpack_from(f"{order}II", data, at)
        start, size = (at + 4, first >> 16) if first >> 16 else (at + 8, size)
        yield data[start : start + size]
        at = (start + size + 7) // 8 * 8


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value


def _fields(record: Any) -> dict[str, Variable]:
    return {name: _loaded(record[name]) for name in getattr(getattr(record, "dtype", None), "names", None) or ()}


def _struct(record: Any) -> Variable:
    return Variable((1, 1), "struct", partial(_fields, record))


def _loaded(value: Any) -> Variable:
    """A variable that is in memory already."""
    if getattr(value, "dtype", None) is None or type(value).__name__.startswith("Matlab"):
        return Variable((), "class object")
    # SciPy gives a struct without fields as an array of None.
    if value.dtype.names is not None or (value.dtype == object and value.size and value.flat[0] is None):
        if value.size == 1:
            return _struct(value.flat[0])
        return Variable(value.shape, "struct array", partial(each_entry, _struct, value))
    if value.dtype == object:
        return Variable(value.shape, "cell", partial(each_entry, _loaded, value))
    if value.dtype.kind == "U":
        return Variable(value.shape, "text", text=value.copy)
    return Variable(value.shape, value.dtype.name, partial(_dense, value))


def load(stream: BinaryIO, head: bytes, name: str, start: int, stored: int, unpacked: int) -> Any:
    """The variable that takes so many `stored` bytes from `start` on, as a file of its own behind that `head`."""
    from scipy.io import loadmat

    limits.check_memory(f"reading '{name}'", stored + 3 * unpacked)
    stream.seek(start)
    # Either kind of sparse result will do. SciPy asks for a choice from 1.18 on, and offers none before 1.15.
    choice = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}
    found = _loaded(loadmat(io.BytesIO(head + stream.read(stored)), **choice)[name])
    read = found.load or found.text
    if read is None:
        raise ValueError(f"'{name}' is not what its header says")
    return read()


def variables(stream: BinaryIO, length: int) -> dict[str, Variable]:
    stream.seek(0)
    head, start, found = stream.read(128), 128, {}
    order = "<" if head[126:] == b"IM" else ">"
    while start < length:
        stream.seek(start)
        code, size = struct.unpack(f"{order}II", stream.read(8))
        if start + 8 + size > length:
            raise EOFError("it ends in the middle of a variable")
        data, unpacked = stream.read(min(size, 4096)), size
        if code == COMPRESSED:
            data = zlib.decompressobj().decompress(data, 2048)
            data, unpacked = data[8:], struct.unpack_from(f"{order}II", data)[1]
        parts = _subelements(data, order)
        flags = struct.unpack_from(f"{order}I", next(parts))[0]
        shape = () if flags & 0xFF == OPAQUE else tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
        name = next(parts).decode("latin-1")
        kind = _KINDS.get(flags & 0xFF, "unknown")
        kind = "struct array" if kind == "struct" and shape != (1, 1) else kind
        readable = kind in ("cell", "struct", "struct array", "sparse", "double", "single", "integer")
        read = partial(load, stream, head, name, start, 8 + size, unpacked)
        if name and kind == "text":
            found[name] = Variable(shape, kind, text=read)
        elif name:
            found[name] = Variable(shape, f"complex {kind}" if flags & COMPLEX else kind, read if readable else None)
        start += 8 + size
    return found
