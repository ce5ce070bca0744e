"""A method's data on its way to a Dask worker, which may share our disk or not."""

import atexit
import os
import shutil
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path, PureWindowsPath

from cranbench.bench.study.data import MAX_BYTES, Data, digest, of_content
from cranbench.bench.study.recipes import Entrant
from cranbench.problems.errors import InputError, Unavailable
from cranbench.solvers.common.keeper import scratch_folder
from cranbench.solvers.common.sources import Sources

_turn = threading.Lock()


def _belongs_to(data: Data, sources: Sources) -> bool:
    return (data.code, data.folder) == (sources.digest, sources.folder)


def _beside(entrant: Entrant) -> list[tuple[Data, str]]:
    """The files in the folders of its code. A function has no folder that could be copied."""
    copied = {sources.digest for sources in entrant.recipe.files.values()}
    own = [data for data in entrant.data if data.code in copied]
    return [(data, name) for data in own for name in data.digests if not PureWindowsPath(name).root]


def to_send(entrant: Entrant) -> dict[str, Path]:
    """By their digests: the smallest of its files, up to `MAX_BYTES` in all."""
    paths = {data.digests[name]: Path(data.folder, name) for data, name in _beside(entrant)}
    sizes = {each: path.stat().st_size if path.is_file() else 0 for each, path in paths.items()}
    chosen, total = {}, 0
    for each in sorted(paths, key=sizes.__getitem__):
        total += sizes[each]
        if total <= MAX_BYTES:
            chosen[each] = paths[each]
    return chosen


def content(path: Path, planned: str) -> bytes:
    found = path.read_bytes() if path.is_file() else b""
    if of_content(found) != planned:
        raise InputError(f"{path} has changed since the study began")
    return found


@cache
def _stock() -> Path:
    folder = Path(scratch_folder())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def receive(entrant: Entrant, contents: Mapping[str, bytes]) -> None:
    """On the worker: have the `entrant`'s code run beside these `contents`, where its own folder lacks them."""
    files = entrant.recipe.files
    for data, name in _beside(entrant):
        path, wanted = Path(data.folder, name), data.digests[name]
        if digest(path, remembered=True) == wanted:
            continue
        if wanted not in contents:
            limit = f"only {MAX_BYTES >> 20} MiB of data travel with a method"
            raise Unavailable(f"this worker lacks {path} as it is now, and {limit}. Put it on a disk that both share")
        with _turn:
            if not (_stock() / wanted).exists():
                (_stock() / "part").write_bytes(contents[wanted])
                os.replace(_stock() / "part", _stock() / wanted)
        for key, sources in files.items():
            if _belongs_to(data, sources):
                files[key] = replace(sources, sent=(*sources.sent, (name, str(_stock() / wanted))))


def go_to_start(entrant: Entrant) -> None:
    """In the process that runs it: let a relative path lead to its data, as it does where the study was started."""
    for data in entrant.data:
        for sources in entrant.recipe.files.values():
            if data.digests and data.start and _belongs_to(data, sources):
                start = sources.on_disk() / data.start
                if (sources.sent or Path.cwd() != Path(data.folder, data.start)) and start.is_dir():
                    os.chdir(start)
                return
