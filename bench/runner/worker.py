"""The process that `supervisor.py` starts. It reads pickled work from its standard input, and answers the same way."""

import faulthandler
import logging
import math
import mmap
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

from cranbench.bench.cli.output import showing_notices
from cranbench.bench.runner import memory, messages
from cranbench.bench.runner.supervisor import Lost
from cranbench.problems import notices
from cranbench.problems.errors import InputError, Unavailable
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import user_modules
from cranbench.solvers.common.watch import LONGEST, Watch


def _end_if_forked(clock: Any) -> None:
    """A child of the user's code that returns or exits into ours must not answer for the worker."""
    if os.getpid() != clock[2]:
        os._exit(0)


class Supervised(Watch):
    """Passes on what it is told, and tracks the memory that timed work takes.

    Attributes:
        clock: shared with the supervisor. When it last changed, the deadline or NaN, and this process's id.
        log: the file that takes what a quiet worker prints.
        stack: the file that takes its stack, if it crashes or hangs.
        peak, extra: the most bytes in use, and their rise; 0 where the system cannot tell.
    """

    keeps = True

    def __init__(self, time_limit: float, send: Callable[[str, Any], None], clock: Any, log: int, stack: int) -> None:
        super().__init__(time_limit, lambda news: send("tell", [news]))
        self.send, self.clock, self.log, self.stack = send, clock, log, stack
        self.peak = self.extra = 0

    def forget(self) -> None:
        """So that neither the memory nor the last words of one trial are taken for the next one's."""
        self.peak = self.extra = 0
        if os.lseek(self.log, 0, os.SEEK_END):
            os.ftruncate(self.log, 0)
            # Windows does not append for an inherited file, and would go on at the old place.
            with suppress(OSError):
                os.lseek(2, 0, os.SEEK_SET)

    def announce(self, name: str, fallback: Any) -> None:
        self.send("announce", [name, fallback])

    def keep(self, changes: dict[str, Any]) -> None:
        self.send("keep", [changes])

    def count_down(self, seconds: float | None) -> None:
        _end_if_forked(self.clock)
        self.clock[0] = now = time.monotonic()
        self.clock[1] = math.nan if seconds is None else now + seconds
        if not hasattr(signal, "SIGUSR1"):
            self._write_stack_when_overdue(seconds)

    def _write_stack_when_overdue(self, seconds: float | None) -> None:
        """Where the supervisor has no signal to ask for it, a timer writes it shortly before the kill."""
        if seconds is None or seconds > LONGEST:
            faulthandler.cancel_dump_traceback_later()
        else:
            faulthandler.dump_traceback_later(seconds + 0.8 * self.grace, file=self.stack)

    @contextmanager
    def timing(self, seconds: float | None = None) -> Iterator[None]:
        before = memory.reset_peak()
        with super().timing(seconds):
            yield
        if before is not None:
            peak = memory.peak()
            self.peak = max(self.peak, peak)
            self.extra = max(self.extra, peak - before)


def _ending(work: Callable[[], Any]) -> tuple[str, Any]:
    try:
        return "done", work()
    except InputError as error:
        # A user's own subclass would not unpickle.
        return "error", (Unavailable if isinstance(error, Unavailable) else InputError)(str(error))
    except MemoryError:
        return "error", Lost(Status.OUT_OF_MEMORY, "ran out of memory")
    except BaseException as error:
        return "error", Lost(Status.CRASHED, f"raised {user_modules.describe(error)}")


def main() -> None:
    # A user's code may print or read, so the channel moves off the standard streams.
    orders = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    # An interruption is not a result, so it ends the process as any other signal does.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    folder = Path(sys.argv.pop())
    stack = os.open(folder / "stack", os.O_WRONLY | os.O_CREAT)
    faulthandler.enable(stack)
    if hasattr(signal, "SIGUSR1"):
        faulthandler.register(signal.SIGUSR1, stack)
    with (folder / "clock").open("r+b") as file:
        clock: Any = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
    log = os.open(folder / "log", os.O_WRONLY)
    clock[2] = os.getpid()
    # The supervisor's own folders come last, where they can hide no library.
    sys.path += [entry for entry in messages.receive(orders) if entry not in sys.path]
    user_modules.resident = True

    def send(kind: str, value: Any) -> None:
        _end_if_forked(clock)
        messages.send(answers, (kind, value))

    def pass_on_status(record: logging.LogRecord) -> bool:
        """What a quiet worker prints is lost, but the reason for a wait is for the user."""
        is_status = record.levelno > logging.INFO and threading.current_thread() is threading.main_thread()
        if is_status:
            send("status", [str(each) for each in record.args or ()])
        return not is_status

    notices.log.addFilter(pass_on_status)
    with orders, answers, showing_notices(), redirect_stdout(sys.stderr):
        while orders.peek(1):
            work, arguments, time_limit = messages.receive(orders)
            send(*_ending(partial(work, Supervised(time_limit, send, clock, log, stack), *arguments)))
