"""The files that a user's Python code opens in a worker, as Python's audit events tell them."""

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from cranbench.bench.study.data import Data, digest, name_in
from cranbench.solvers.common.sources import as_known

_seen: set[tuple[str, str]] = set()
_news: list[tuple[str, str]] = []


def _note(use: str, path: Any) -> None:
    if isinstance(path, str | bytes | os.PathLike):
        event = use, os.path.abspath(os.fsdecode(path))
        if event not in _seen:
            _seen.add(event)
            _news.append(event)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open":
        path, _, flags = arguments
        if flags & (os.O_WRONLY | os.O_RDWR):
            _note("written", path)
        if not flags & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND):
            _note("read", path)
    elif event == "os.rename":
        _note("written", arguments[1])


@cache
def listen() -> None:
    """For as long as the process lives."""
    sys.addaudithook(_hear)


def news(every: tuple[Data, ...]) -> list[dict[str, Any]]:
    """For `History.learn`: what has been opened for the first time since the last call. Empty if that is no data."""
    events = [_news.pop() for _ in range(len(_news))]
    found: list[dict[str, Any]] = [{"read": {}, "written": []} for _ in every]
    for use, path in events:
        known = as_known(path)
        for data, own in zip(every, found, strict=True):
            name = Path(known).as_posix() if Path(known).as_posix() in data.digests else name_in(data.folder, known)
            if name and use == "written":
                own["written"].append(name)
            elif name and not os.path.isdir(path):
                own["read"][name] = data.digests.get(name) or digest(Path(path))
    return found if any(own["read"] or own["written"] for own in found) else []
