"""Named arrays from users' files. Nothing is unpickled, and sizes are checked before reading."""

import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from cranbench.problems import limits
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.formats import mat4, mat5, npz, table
from cranbench.problems.formats.variable import CONTAINERS, Index, Variable

Scope = dict[str, Variable]
WHOLE = 2**21
"""Elements up to which an array is read at once, rather than in slices."""
DEEPEST = 5
"""Levels of structs and cells in which fields are looked for."""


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
        return {path.stem: npz.variable(lambda: path.open("rb"), path)}
    if _is_hdf5(stream, length):
        import h5py

        from cranbench.problems.formats import hdf5

        return hdf5.variables(stack.enter_context(h5py.File(stream, "r")), path)
    limits.check_memory("reading this text", table.BYTES_PER_CHARACTER * length)
    stream.seek(0)
    return {path.stem: table.variable(stream.read(), path)}


def _refuse_placeholder(head: bytes) -> None:
    """What stands in for a large file that was never fetched."""
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    if text.startswith(b"version https://git-lfs."):
        raise InputError("this is a Git LFS pointer, and not the file itself; fetch that with `git lfs pull`")
    if re.match(rb"(\.\./)*(\.git)?/annex/objects/", text):
        raise InputError("this is a git-annex pointer, and not the file itself; fetch that with `git annex get`")
    if text.startswith((b"<!doctype html", b"<html")):
        raise InputError("this is a web page; download the file itself, and not the page that shows it")


def _refuse_foreign(path: Path, head: bytes) -> None:
    """Formats in which people keep tensors, and that are not read. Each message says how to get a `.npy`."""
    if head.startswith(b"\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"):
        raise InputError(npz.PYTORCH.format(stem=path.stem, name=path.name))
    save = f"Save the array as .npy: numpy.save('{path.stem}.npy', "
    if re.match(rb"\x80[\x02-\x05]", head):
        raise InputError(
            f"this is a Python pickle, which is never opened here. {save}pickle.load(open('{path.name}', 'rb')))"
        )
    if head[4:10] == b'\0\0\0\0{"':
        raise InputError(f"this is a safetensors file. {save}safetensors.numpy.load_file('{path.name}')[NAME])")


def _open(path: Path, stack: ExitStack, bare: bool) -> Scope:
    """The format is told by the content, whatever the file is called."""
    length = path.stat().st_size
    limits.check_file(length)
    stream = stack.enter_context(path.open("rb"))
    if not (head := stream.read(128)):
        raise InputError("the file is empty")
    if head.startswith(b"PK"):
        return npz.variables(stack.enter_context(zipfile.ZipFile(stream)), stream, path)
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return mat5.variables(stream, length)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        import h5py

        from cranbench.problems.formats import mat73

        return mat73.variables(stack.enter_context(h5py.File(stream, "r")), path)
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("this is Octave's own format; save it with save('-v7', ...)")
    if head.startswith((b"MATLAB 5", b"MATLAB 7")):
        raise EOFError("its header is incomplete")
    _refuse_placeholder(head)
    _refuse_foreign(path, head)
    if mat4.is_version_4(head):
        return mat4.variables(stream, length)
    if bare:
        return _open_bare(path, stream, head, length, stack)
    raise InputError("neither a .npz nor a MATLAB file; for channels as .npy, HDF5 or text, use `cranbench import`")


@contextmanager
def blamed(path: Path) -> Iterator[None]:
    """Any error within the block is reported with the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        # The readers raise a dozen unrelated types on a damaged file.
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        raise InputError(f"{path}: the file is truncated or damaged ({error or type(error).__name__})") from error


@contextmanager
def variables(path: Path, bare: bool = False) -> Iterator[Scope]:
    """The file's variables, readable within the block, which is `blamed`. `bare` admits `.npy`, plain HDF5 and text."""
    with blamed(path), ExitStack() as stack:
        yield _open(path, stack, bare)


def scopes(top: Scope, kinds: tuple[str, ...] = ("struct",), prefix: str = "") -> Iterator[tuple[str, Scope]]:
    """The top level and the fields of each variable of those `kinds`, with the prefix of their full names."""
    yield prefix, top
    for name, variable in top.items():
        if variable.kind in kinds and prefix.count(".") < DEEPEST:
            yield from scopes(variable.fields(), kinds, f"{prefix}{name}.")


def everything(top: Scope) -> Scope:
    """By their full names, with the fields inside cells and struct arrays."""
    places = scopes(top, ("struct", *CONTAINERS))
    return {prefix + name: each for prefix, scope in places for name, each in scope.items()}


def _state(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class Sliced:
    """An array that outlives its open file. A large one stays on disk, if its format can be read in slices."""

    def __init__(self, path: Path, name: str, variable: Variable) -> None:
        self.path = path.absolute()
        self.name = name
        self.state = _state(path)
        self.part = variable.part
        on_disk = variable.part is not None and math.prod(variable.shape) > WHOLE
        self.whole: Array | None = None if on_disk else variable.read(name)
        self.shape: tuple[int, ...] = variable.shape if self.whole is None else self.whole.shape
        if on_disk and variable.verify:
            variable.verify()

    def read(self, index: Index = ()) -> Array:
        """`index` is for the first axes. The caller sees to it that errors are `blamed`."""
        if self.whole is not None:
            return self.whole[index]
        if _state(self.path) != self.state:
            raise InputError("it has changed since it was opened")
        lengths = [len(range(size)[span]) for size, span in zip(self.shape, index, strict=False)]
        limits.check_array(self.name, (*lengths, *self.shape[len(index) :]))
        assert self.part is not None
        return self.part(index + (slice(None),) * (len(self.shape) - len(index)))
