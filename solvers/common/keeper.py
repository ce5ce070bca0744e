"""Start a program so that neither it nor anything that it starts can outlive us.

A process that is killed outright ends nothing, and one that is stuck in compiled code notices nothing. So a third one,
the keeper, stands between the two: this file, run as a script. It imports nothing of ours, so as to start at once.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

_DIE_WITH_PARENT, _ADOPT_ORPHANS = 1, 36
"""Linux's PR_SET_PDEATHSIG and PR_SET_CHILD_SUBREAPER."""
SCRATCH = "cranbench-"
"""Begins the name of a scratch folder."""
_OUTER_FOLDER = "CRANBENCH_KEPT_FOLDER"


def descendants(pid: int) -> list[Any]:
    import psutil

    with suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


def _kill(processes: Iterable[Any]) -> None:
    for each in processes:
        with suppress(Exception):
            each.kill()


def _kill_group(leader: int) -> None:
    with suppress(OSError, AttributeError):
        os.killpg(leader, signal.SIGKILL)


def scratch_folder() -> Path:
    """A new one. In a kept program it lies within that one's folder, and so goes with it."""
    return Path(tempfile.mkdtemp(prefix=SCRATCH, dir=os.environ.get(_OUTER_FOLDER))).resolve()


class Kept:
    """A program under a keeper, with a `folder` of its own that goes when it does."""

    def __init__(self) -> None:
        self.folder = scratch_folder()

    def start(self, command: list[str], environment: Mapping[str, str], **keywords: Any) -> None:
        self.keeper = subprocess.Popen(
            [sys.executable, "-P", __file__, str(os.getpid()), str(self.folder), *command],
            env={**os.environ, **environment, _OUTER_FOLDER: str(self.folder)},
            # Ctrl-C is for us alone. The first says so on POSIX, the second on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            **keywords,
        )

    @property
    def alive(self) -> bool:
        return self.keeper.poll() is None

    def exit_code(self) -> int:
        """Of a program that has ended. A signal's number is negative."""
        with suppress(OSError, ValueError):
            return int((self.folder / "exit").read_text())
        return self.keeper.returncode

    def join(self) -> int:
        """Wait for the program to end. Returns its exit code."""
        self.keeper.wait()
        return self.exit_code()

    def cause_of_death(self) -> str:
        code = self.exit_code()
        return f"was ended by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"

    def kill(self, patience: float = 0.0) -> None:
        """End the program, unless it ends by itself within `patience` seconds."""
        for seconds in [patience] + [0.05] * 100:
            with suppress(subprocess.TimeoutExpired):
                self.keeper.wait(seconds)
                break
            _kill(descendants(self.keeper.pid))
        # In case the keeper itself was killed.
        _kill_group(self.keeper.pid)

    def close(self) -> None:
        if hasattr(self, "keeper"):
            self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)


def _follow(owner: int, known: set[Any], orphaned: threading.Event) -> None:
    """Kill the program once its owner is gone. Only Linux hands us orphans, so elsewhere they are noted in time."""
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(owner)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            if sys.platform != "linux":
                known.update(descendants(os.getpid()))
            time.sleep(0.25)
    orphaned.set()
    _kill(descendants(os.getpid()))


def _wait(program: subprocess.Popen[bytes]) -> int:
    """Its exit code. Orphans that end meanwhile are collected too."""
    while hasattr(os, "wait"):
        pid, status = os.wait()
        if pid == program.pid:
            return os.waitstatus_to_exitcode(status)
    return program.wait()


def _keep(owner: int, folder: Path, command: list[str]) -> None:
    tie = None
    if sys.platform == "linux":
        control = ctypes.CDLL(None).prctl
        control(_ADOPT_ORPHANS, 1)
        tie = partial(control, _DIE_WITH_PARENT, int(signal.SIGKILL))
    program = subprocess.Popen(command, stdin=0, stdout=1, stderr=2, preexec_fn=tie)
    import psutil

    known: set[Any] = set()
    orphaned = threading.Event()
    threading.Thread(target=_follow, args=[owner, known, orphaned], daemon=True).start()
    code = _wait(program)
    _kill(list(known))
    while left := descendants(os.getpid()):
        _kill(left)
        psutil.wait_procs(left, 1)
    with suppress(OSError):
        (folder / "exit").write_text(str(code))
    if orphaned.is_set():
        shutil.rmtree(folder, ignore_errors=True)
    _kill_group(os.getpid())


if __name__ == "__main__":
    _keep(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
