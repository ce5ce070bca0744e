"""A method's data counts as its code: the files that it reads are in its trials' keys, and travel with it.

`naming.py` finds those that its text names, before it runs. A worker reports what it then opens
(`bench/runner/opened.py`), and `history.py` keeps that beside the results, so as to tell its input from its output.
"""

import hashlib
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from cranbench.solvers.common.keeper import SCRATCH
from cranbench.solvers.common.user_modules import is_installed

MAX_BYTES = 2**28
"""What travels with one method. A larger file is known by its size and its time of change, and not by its content."""
CODE = (".py", ".pyc", ".m", ".so", ".pyd", ".dll", ".dylib")


@dataclass(frozen=True)
class Data:
    """What one file or function of a user's reads.

    Attributes:
        code: its digest.
        digests: of each file, by its path from `folder`. That of one elsewhere is absolute.
        start: where the study was started, from `folder`; None if that lies outside.
    """

    code: str
    folder: str
    digests: dict[str, str]
    start: str | None


def _state(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def of_content(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@lru_cache(4096)
def _digest(path: Path, state: tuple[int, ...]) -> str:
    if state[0] > MAX_BYTES:
        return f"{state[0]}-{state[1]}"
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def digest(path: Path, remembered: bool = False) -> str | None:
    """None unless it is a readable file. One that is `remembered` is not read again while it looks the same."""
    try:
        read = _digest if remembered else _digest.__wrapped__
        return read(path, _state(path)) if path.is_file() else None
    except OSError:
        return None


def name_in(folder: str, path: str | Path) -> str | None:
    """Of a file in or below `folder` that can be data: no code, nothing hidden or installed, and nothing of ours."""
    path = Path(os.path.abspath(path))
    if not path.is_relative_to(folder) or path.suffix.lower() in CODE or is_installed(str(path)):
        return None
    name = path.relative_to(folder)
    is_hidden = any(part.startswith((".", "__pycache__")) for part in name.parts)
    is_scratch = any(part.startswith(SCRATCH) for part in name.parent.parts)
    return None if is_hidden or is_scratch else name.as_posix()
