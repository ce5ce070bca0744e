"""Named arrays from users' files. Nothing is unpickled, and sizes are checked before reading."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from cranbench.problems import limits
from cranbench.problems.errors import InputError
from cranbench.problems.formats import mat5, npz, table
from cranbench.problems.formats.variable import Variable

Scope = dict[str, Variable]


def _is_hdf5(stream: BinaryIO, length: int) -> bool:
    """Its mark is at the start, or after a user block of 512 bytes times a power of two."""
    for offset in [0, *(2**power for power in range(9, length.bit_length()))]:
        stream.seek(offset)
        if stream.read(8) == b"\x89HDF\r\n\x1a\n":
            return True
    return False


def _open_bare(path: Path, stream: BinaryIO, head: bytes, length: int, stack: ExitStack) -> Scope:
    """The formats that hold channels alone. An array without a name gets its file's."""
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: npz.variable(lambda: path.open("rb"))}
    if _is_hdf5(stream, length):
        import h5py

        from cranbench.problems.formats import hdf5

        return hdf5.variables(stack.enter_context(h5py.File(stream, "r")))
    stream.seek(0)
    return {path.stem: table.variable(stream.read(), path)}


def _open(path: Path, stack: ExitStack, bare: bool) -> Scope:
    """The format is told by the content, whatever the file is called."""
    if (length := path.stat().st_size) > limits.MAX_FILE_BYTES:
        raise InputError(f"larger than the limit of {limits.MAX_FILE_BYTES / 2**30:g} GiB")
    stream = stack.enter_context(path.open("rb"))
    if not (head := stream.read(128)):
        raise InputError("the file is empty")
    if head.startswith(b"PK"):
        return npz.variables(stack.enter_context(zipfile.ZipFile(stream)))
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return mat5.variables(stream, length)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        import h5py

        from cranbench.problems.formats import mat73

        return mat73.variables(stack.enter_context(h5py.File(stream, "r")))
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("this is Octave's own format; save it with save('-v7', ...)")
    if head.startswith((b"MATLAB 5", b"MATLAB 7")):
        raise EOFError("its header is incomplete")
    if bare:
        return _open_bare(path, stream, head, length, stack)
    raise InputError(
        "neither a .npz nor a MATLAB v5, v7 or v7.3 file; for channels as .npy, HDF5 or text, use `cranbench import`"
    )


@contextmanager
def variables(path: Path, bare: bool = False) -> Iterator[Scope]:
    """The file's variables, readable within the block. Any error there is reported with the file's name.

    `bare` admits `.npy`, plain HDF5 and text.
    """
    try:
        with ExitStack() as stack:
            yield _open(path, stack, bare)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        # The readers raise a dozen unrelated types on a damaged file.
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        raise InputError(f"{path}: the file is truncated or damaged ({error or type(error).__name__})") from error


def scopes(top: Scope, prefix: str = "") -> Iterator[tuple[str, Scope]]:
    """The top level and each struct within it, with the prefix of its variables' full names."""
    yield prefix, top
    for name, variable in top.items():
        if variable.kind == "struct" and prefix.count(".") < 3:
            yield from scopes(variable.fields(), f"{prefix}{name}.")
