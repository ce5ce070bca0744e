"""MATLAB files of version 4, read by SciPy. They hold only matrices and text, and have no mark but their headers."""

import io
import struct
from functools import partial
from typing import Any, BinaryIO

from cranbench.problems.formats import mat5
from cranbench.problems.formats.variable import Variable

_KINDS = ("double", "text", "sparse")
_ITEM_BYTES = (8, 4, 4, 2, 2, 1)


def _header(head: bytes) -> tuple[str, tuple[int, int], bool, int, int] | None:
    """A variable's kind, its shape, whether it is complex, and the bytes of its name and of its data."""
    for order, machine in (("<", 0), (">", 1)):
        code, rows, columns, imaginary, name_bytes = struct.unpack(f"{order}5i", head[:20].ljust(20, b"\xff"))
        precision, kind = divmod(code - 1000 * machine, 10)
        known = 0 <= precision < len(_ITEM_BYTES) and kind < len(_KINDS) and imaginary in (0, 1)
        if known and min(rows, columns) >= 0 and 1 < name_bytes <= 100:
            size = rows * columns * _ITEM_BYTES[precision] * (1 + imaginary)
            return _KINDS[kind], (rows, columns), bool(imaginary), name_bytes, size
    return None


def is_version_4(head: bytes) -> bool:
    return _header(head) is not None


def variables(stream: BinaryIO, length: int) -> dict[str, Variable]:
    found, start = {}, 0
    while start < length:
        stream.seek(start)
        if (header := _header(stream.read(20))) is None:
            raise ValueError("a variable has no header")
        kind, shape, imaginary, name_bytes, size = header
        name = stream.read(name_bytes).rstrip(b"\0").decode("latin-1")
        stored = 20 + name_bytes + size
        if start + stored > length:
            raise EOFError("it ends in the middle of a variable")
        load: Any = partial(mat5.load, stream, b"", name, start, stored, size)
        if kind == "text":
            found[name] = Variable(shape, kind, text=load)
        elif kind == "sparse":
            found[name] = Variable(_sparse_shape(stream, start, stored), kind, load)
        else:
            found[name] = Variable(shape, f"complex {kind}" if imaginary else kind, load)
        start += stored
    return found


def _sparse_shape(stream: BinaryIO, start: int, stored: int) -> tuple[int, ...]:
    """Its header has only the shape of its list of entries."""
    from scipy.io import whosmat

    stream.seek(start)
    return tuple(whosmat(io.BytesIO(stream.read(stored)))[0][1])
