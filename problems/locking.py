"""Locks between processes, also on cluster disks that have no `flock`."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any


def has_locks(folder: Path, kind: str) -> bool:
    """False if the disk refuses `flock` or `lockf`. Where that cannot be tried, it is taken to have them."""
    with suppress(ImportError, OSError), tempfile.TemporaryFile(dir=folder) as probe:
        import fcntl

        try:
            getattr(fcntl, kind)(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def file_lock(path: Path, timeout: float) -> Any:
    """It ends with its holder. Without `flock` it is a file, which is known to be stale only on the holder's machine.

    filelock has such a fallback of its own, but in some of its versions that lets a second holder in.
    """
    from filelock import FileLock, SoftFileLock

    return FileLock(path, timeout) if has_locks(path.parent, "flock") else SoftFileLock(f"{path}.soft", timeout)
