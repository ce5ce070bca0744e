"""Run a command's work in a process of its own, so that a user's code can be killed at the time limit.

Compiled code heeds no signal, and may keep every other thread from running. Only another process can end it.
"""

import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import closing, redirect_stdout, suppress
from importlib.metadata import entry_points
from typing import Any

from cranbench.bench.cli.output import showing_notices
from cranbench.bench.runner.process import UNTIMED_LIMIT, Child, Send, connect
from cranbench.problems.errors import InputError, plain_name
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.alarm import REPEAT, grace, overdue
from cranbench.solvers.schemes import registry as schemes

EXIT_SECONDS = 5


class Lost(Exception):
    """The work was killed or has died, `seconds` into the stretch that was being timed."""

    def __init__(self, status: Status, message: str, seconds: float) -> None:
        super().__init__(message)
        self.status, self.seconds = status, seconds


def is_needed(time_limit: float | None, specs: Iterable[str | None]) -> bool:
    """Whether there is a limit, and `specs` name a user's Python code. None of it is loaded to find out."""
    if time_limit is None or not 0 < time_limit < math.inf:
        return False
    words = {plain_name(word) for spec in specs for word in (spec or "").replace("=", ":").split(":")}
    installed = {
        plain_name(name)
        for group in (registry.ENTRY_POINTS, schemes.ENTRY_POINTS)
        for name in entry_points(group=group).names
    }
    return any(map(registry.is_file, words)) or bool(words & installed)


def run(work: Callable[..., Any], arguments: Iterable[Any], time_limit: float, hear: Send) -> Any:
    """What `work(send, *arguments)` returns. May raise `Lost`.

    It sends the `name` of what is about to run, and as `clock` what a watch is told. All else is passed to `hear`.
    """
    name, seconds, deadline, begun = None, 0.0, time.monotonic() + max(UNTIMED_LIMIT, time_limit), None
    with closing(Child(__name__, {}, quiet=False)) as child:
        child.send((sys.path, work, tuple(arguments)))
        while True:
            kind, value = child.receive()
            now = time.monotonic()
            seconds = seconds if begun is None else now - begun
            if kind in ("done", "error"):
                # Time for the user's code to close its files.
                with suppress(subprocess.TimeoutExpired):
                    child.process.wait(EXIT_SECONDS)
            if kind == "done":
                return value
            if kind == "error":
                raise value
            if kind == "clock":
                # The alarm within the child comes first, since that can say where the code hangs.
                deadline = math.inf if value is None else now + value + grace(time_limit) + 2 * REPEAT
                begun = None if value is None else now - (time_limit - value)
            elif kind == "name":
                name = value
            elif kind == "ended" or now > deadline:
                break
            elif kind:
                hear(kind, value)
        cause = child.cause_of_death() if kind == "ended" else f"was not ready within {UNTIMED_LIMIT:g} s"
    if name is None:
        raise InputError(f"the process that loads your code {cause}")
    if kind != "ended" and begun is not None:
        raise Lost(Status.TIME_LIMIT, overdue(name, time_limit), seconds)
    raise Lost(Status.FAILED, f"the process of {name} {cause}", seconds)


def main() -> None:
    tasks, send = connect()
    path, work, arguments = next(tasks)
    sys.path[:] = path
    try:
        with showing_notices(), redirect_stdout(sys.stderr):
            ending = "done", work(send, *arguments)
    except (InputError, MemoryError) as error:
        ending = "error", MemoryError() if isinstance(error, MemoryError) else InputError(str(error))
    send(*ending)
