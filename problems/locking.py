"""Locks between processes, also on cluster disks that have no `flock`."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any


def _has_flock(folder: Path) -> bool:
    with suppress(ImportError), tempfile.TemporaryFile(dir=folder) as probe:
        import fcntl

        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def file_lock(path: Path, timeout: float) -> Any:
    """It ends with its holder. Without `flock` it is a file, which is known to be stale only on the holder's machine.

    filelock has such a fallback of its own, but in some of its versions that lets a second holder in.
    """
    from filelock import FileLock, SoftFileLock

    return FileLock(path, timeout) if _has_flock(path.parent) else SoftFileLock(f"{path}.soft", timeout)
