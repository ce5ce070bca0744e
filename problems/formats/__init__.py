"""Named arrays from `.npz` and MATLAB files. Nothing is unpickled, and sizes are checked before reading."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cranbench.problems import limits
from cranbench.problems.errors import InputError
from cranbench.problems.formats import mat5, npz
from cranbench.problems.formats.variable import Variable

Scope = dict[str, Variable]


def _open(path: Path, stack: ExitStack) -> Scope:
    """The format is told by the content, whatever the file is called."""
    if (length := path.stat().st_size) > limits.MAX_FILE_BYTES:
        raise InputError(f"larger than the limit of {limits.MAX_FILE_BYTES / 2**30:g} GiB")
    stream = stack.enter_context(path.open("rb"))
    head = stream.read(128)
    if head.startswith(b"PK"):
        return npz.variables(stack.enter_context(zipfile.ZipFile(stream)))
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return mat5.variables(stream, length)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        import h5py

        from cranbench.problems.formats import mat73

        return mat73.variables(stack.enter_context(h5py.File(stream, "r")))
    if head.startswith((b"# Created by Octave", b"Octave-1-", b"\x89HDF")):
        raise InputError("this is Octave's own format or plain HDF5; save it with save('-v7', ...)")
    if head.startswith(b"\x93NUMPY"):
        raise InputError("this is one bare .npy array; save it under a name with numpy.savez")
    if head.startswith(b"MATLAB"):
        raise EOFError("its header is incomplete")
    raise InputError("neither a .npz nor a MATLAB v5, v7 or v7.3 file" if head else "the file is empty")


@contextmanager
def variables(path: Path) -> Iterator[Scope]:
    """The file's variables, readable within the block. Any error there is reported with the file's name."""
    try:
        with ExitStack() as stack:
            yield _open(path, stack)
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
