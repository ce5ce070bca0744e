"""Run other people's code in a worker process, and kill that at its time or memory limit.

The worker, in `worker.py`, is sent a function `work(watch, *arguments)`. What it tells its watch is passed on to ours.
Its clock changes far too often for messages, so that is shared through a small file.
"""

import math
import os
import queue
import re
import signal
import subprocess
import sys
import threading
import time
from array import array
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any

from cranbench.bench.runner import messages
from cranbench.problems import notices
from cranbench.problems.errors import InputError, Unavailable, plain_name
from cranbench.problems.limits import machine_memory
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import options
from cranbench.solvers.common.keeper import Kept, descendants
from cranbench.solvers.common.kernels import python_command
from cranbench.solvers.common.user_modules import at_line, is_installed
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import registry as schemes

UNTIMED_LIMIT = 600.0
"""Seconds for what is off the clock: imports, compilation, a bound or a reference solve."""
POLL_SECONDS = 0.05
EXIT_SECONDS = 5.0
"""For a user's code to close its files, once there is no more work."""
FROM_OUTSIDE = (-1, -2, -9, -15)
"""The exit codes of SIGHUP, SIGINT, SIGKILL and SIGTERM."""
LONGEST_TMPDIR = 71
"""Bytes. The path of a socket may have 103, of which `multiprocessing` takes 32 below the temporary folder."""


@dataclass
class Lost(Exception):
    """The work was killed, or has died. `cause` follows the name of what was running.

    Attributes:
        seconds: on the clock by then; None if that was stopped.
        from_outside: whether somebody else killed it, so that it may well succeed another time.
    """

    status: Status
    cause: str
    seconds: float | None = None
    peak: float | None = None
    from_outside: bool = False

    @property
    def outside_a_study(self) -> Status:
        return Status.TIME_LIMIT if self.status is Status.TIMEOUT else Status.FAILED


def memory_share(jobs: int = 1) -> float:
    return 0.8 * machine_memory() / jobs


def check_memory(used: float, limit: float) -> None:
    if used > limit:
        raise Lost(Status.OUT_OF_MEMORY, f"was killed at the memory limit of {limit / 1e6:,.0f} MB", peak=used)


def _own_memory(process: Any) -> float:
    """Slower to read, but pages that a pool's processes share count once, where the system can tell."""
    return process.memory_full_info().pss if sys.platform == "linux" else process.memory_info().rss


class Worker(Kept):
    """What a `quiet` one prints is dropped, but for its last words."""

    def __init__(self, environment: Mapping[str, str], quiet: bool) -> None:
        super().__init__()
        command = python_command("from cranbench.bench.runner.worker import main; main()", str(self.folder))
        # So that its temporary files go with it, even if it is killed.
        if len(os.fsencode(self.folder)) <= LONGEST_TMPDIR:
            environment = {**environment, "TMPDIR": str(self.folder)}
        try:
            (self.folder / "clock").write_bytes(array("d", [0.0, math.nan, 0.0]))
            with (self.folder / "log").open("ab") as log:
                streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                self.start(command, environment, stderr=log if quiet else None, **streams)
        except OSError as error:
            super().close()
            raise OSError(error.errno, error.strerror, error.filename or str(self.folder.parent)) from error
        assert self.keeper.stdin is not None
        messages.widen(self.keeper.stdin)
        self.family: list[Any] = []
        self.listed, self.idle = -math.inf, True
        self.messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.listener = threading.Thread(target=self._listen, daemon=True)
        self.listener.start()
        self._send(sys.path)

    def _listen(self) -> None:
        assert self.keeper.stdout is not None
        with suppress(Exception), self.keeper.stdout as stream:
            while True:
                self.messages.put(messages.receive(stream))

    def _send(self, message: Any) -> None:
        assert self.keeper.stdin is not None
        with suppress(OSError):
            messages.send(self.keeper.stdin, message)

    def total(self, measure: Callable[[Any], float], afresh: bool = False) -> float:
        """Over the worker and all that it has started. Listing those is slow, so it is done once a second."""
        if afresh or not self.family or time.monotonic() > self.listed + 1:
            self.family, self.listed = descendants(self.keeper.pid), time.monotonic()
        total = 0.0
        for process in self.family:
            with suppress(Exception):
                total += measure(process)
        return total

    def _located(self, cause: str) -> str:
        """With the user's line from the stack that the worker wrote. Its main thread comes last, innermost first."""
        with suppress(OSError):
            stack = (self.folder / "stack").read_bytes().decode("ascii", "replace").rpartition("hread 0x")[2]
            frames = re.findall(r'File "(.*)", line (\d+)', stack)
            return at_line(cause, [frame for frame in reversed(frames) if not is_installed(frame[0])])
        return cause

    def _last_words(self) -> list[str]:
        with (self.folder / "log").open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 300, 0))
            return log.read().decode(errors="replace").strip().splitlines()[-1:]

    def _check(self, watch: Watch, begun: float, memory_limit: float) -> None:
        """Raise `Lost` if the worker is dead, or past a limit; but `Unavailable` if it never came to any work."""
        alive = self.alive
        since, deadline, pid = array("d", (self.folder / "clock").read_bytes())
        now, untimed = time.monotonic(), max(UNTIMED_LIMIT, watch.time_limit)
        spent = now - since if math.isinf(deadline) else watch.time_limit - (deadline - now)
        seconds = None if math.isnan(deadline) else spent
        if not alive:
            self.kill()
            self.listener.join(1)
            if self.messages.empty():
                cause = ": ".join([self._located(self.cause_of_death()), *self._last_words()])
                if not pid:
                    raise Unavailable(f"a worker process failed to start: it {cause}")
                raise Lost(Status.CRASHED, cause, seconds, from_outside=self.exit_code() in FROM_OUTSIDE)
        used = self.total(lambda process: process.memory_info().rss)
        if used > memory_limit:
            check_memory(self.total(_own_memory), memory_limit)
        if now > (max(since, begun) + untimed if seconds is None else deadline + watch.grace):
            if not pid:
                raise Unavailable(f"a worker process was not ready within {untimed:g} s")
            if hasattr(signal, "SIGUSR1"):
                with suppress(OSError):
                    os.kill(int(pid), signal.SIGUSR1)
                    time.sleep(POLL_SECONDS)
            cause = f"was not ready within {untimed:g} s" if seconds is None else watch.overdue
            raise Lost(Status.TIMEOUT, self._located(cause), seconds, used)

    def run(self, work: Callable[..., Any], arguments: Iterable[Any], watch: Watch, memory_limit: float) -> Any:
        """What `work` returns. Unless it does, or raises an `InputError`, the worker is fit only to be closed."""
        self.idle = False
        self._send((work, tuple(arguments), watch.time_limit))
        begun = checked = time.monotonic()
        while True:
            try:
                kind, value = self.messages.get(timeout=POLL_SECONDS)
            except queue.Empty:
                kind, value = "", ()
            if kind == "done":
                self.idle = True
                return value
            if kind == "error":
                raise value
            if kind == "status":
                notices.status(*value)
            elif kind:
                getattr(watch, kind)(*value)
            # Only once all is read, so that the fault is that of what runs now.
            if self.messages.empty() and time.monotonic() > checked + POLL_SECONDS:
                self._check(watch, begun, memory_limit)
                checked = time.monotonic()

    def dismiss(self) -> None:
        assert self.keeper.stdin is not None
        if not self.idle:
            self.kill()
        with suppress(OSError):
            self.keeper.stdin.close()

    def close(self) -> None:
        self.dismiss()
        self.kill(EXIT_SECONDS)
        self.listener.join(1)
        super().close()


def users_code(specs: Iterable[object]) -> list[str]:
    """The files and entry points that names with options mention. None is loaded to find out."""
    words = [word.strip() for spec in specs for word in re.split(f"{options.SEPARATOR}|=", str(spec))]
    groups = (registry.ENTRY_POINTS, schemes.ENTRY_POINTS)
    installed = {plain_name(name) for group in groups for name in entry_points(group=group).names}
    return [word for word in words if word.lower().endswith((".py", ".m")) or plain_name(word) in installed]


def supervise(
    work: Callable[..., Any], arguments: Iterable[Any], watch: Watch, theirs: list[str], memory: float | None = None
) -> Any:
    """`work(watch, *arguments)`: in this process, or in a worker if it runs the users' code that `theirs` names.

    `Lost` is raised only once the work has announced what stands in for its result.
    """
    if not theirs:
        return work(watch, *arguments)
    with closing(Worker({}, quiet=False)) as worker:
        try:
            return worker.run(work, arguments, watch, memory or memory_share())
        except Lost as lost:
            if watch.fallback is None:
                raise InputError(f"{watch.name or ' or '.join(theirs)} fails to load: it {lost.cause}") from None
            raise
