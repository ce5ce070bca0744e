"""The folder that keeps compiled kernels, for all of a user's environments. Any file in it may be deleted."""

import gzip
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numba
import platformdirs

from cranbench.problems.writing import replacing

ROOM = 2**22
"""Bytes; enough for all the kernels."""
MOST_KEPT = 2**25
"""Bytes."""
SUFFIX = ".kernel"
destination: Path | None = None
"""Set only in a process that is there to compile. No other writes, as its code may round or run differently."""


def location() -> Path | None:
    """None for a user who has no home folder."""
    if destination:
        return destination
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return Path(chosen, "cranbench", "kernels").absolute()
    folder = platformdirs.user_cache_path("cranbench", appauthor=False) / "kernels"
    return folder if folder.is_absolute() else None


def has_room(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(ROOM))
            probe.flush()
    except OSError:
        return False
    return True


def read(folder: Path, name: str) -> bytes:
    """Raises if the file is missing, or fails gzip's checksum. Its time of change records its last use."""
    path = folder / f"{name}{SUFFIX}"
    content = gzip.decompress(path.read_bytes())
    with suppress(OSError):
        os.utime(path)
    return content


def write(folder: Path, name: str, content: bytes) -> None:
    with replacing(folder / f"{name}{SUFFIX}") as scratch:
        scratch.write_bytes(gzip.compress(content, compresslevel=1))


def prune(folder: Path) -> None:
    """Keep the kernels that were used last, up to `MOST_KEPT`."""
    files = {}
    for path in folder.glob(f"*{SUFFIX}"):
        with suppress(OSError):
            files[path] = path.stat()
    total = 0
    for path in sorted(files, key=lambda each: files[each].st_mtime, reverse=True):
        total += files[path].st_size
        if total > MOST_KEPT:
            with suppress(OSError):
                path.unlink()
