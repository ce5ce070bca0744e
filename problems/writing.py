"""Write a file whole or not at all."""

import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cranbench.problems.errors import InputError

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_unfinished: set[Path] = set()


def check_writable(path: Path) -> None:
    """Fail now, not after an hour's work, if `path` cannot be created."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.is_file() or not path.exists():
        with _scratch(path) as scratch:
            scratch.touch()


def _remove(scratch: Path) -> None:
    with suppress(OSError):
        if scratch.is_dir():
            shutil.rmtree(scratch, ignore_errors=True)
        else:
            scratch.unlink()


def _clean_up_and_end(number: int, _: Any) -> None:
    for scratch in list(_unfinished):
        _remove(scratch)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def _temporary(scratch: Path) -> Iterator[None]:
    """Remove `scratch` after the block, or before a signal ends the process. A program's own handlers are left."""
    caught = []
    if threading.current_thread() is threading.main_thread():
        caught = [number for number in ENDING_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    _unfinished.add(scratch)
    for number in caught:
        signal.signal(number, _clean_up_and_end)
    try:
        yield
    finally:
        _remove(scratch)
        _unfinished.discard(scratch)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    scratch = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _temporary(scratch):
            yield scratch
    except OSError as error:
        reason = "a file stands where its folder should be" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write {path}: {reason or error}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has ended without an error."""
    if path.exists() and not path.is_file() and not path.is_dir():
        # A device or a pipe must be written to, not replaced.
        with _scratch(Path(tempfile.gettempdir()) / path.name) as scratch:
            yield scratch
            content = scratch.read_bytes()
        try:
            path.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error
        return
    target = path.resolve() if path.is_symlink() else path
    with _scratch(target) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding=encoding, newline="")


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """A scratch folder that becomes `path`, which must be new or empty, once it is complete."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists and is not an empty folder; choose another, or remove it")
    with _scratch(path.resolve()) as scratch:
        scratch.mkdir()
        yield scratch
        if path.exists():
            path.resolve().rmdir()
        scratch.rename(path.resolve())


def refuse_overwriting(output: Path, source: Path) -> None:
    if output.exists() and output.samefile(source):
        raise InputError(f"{output} is the input file, and would be overwritten")
