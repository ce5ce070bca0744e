"""Interrupt a user's code that runs on past its time limit."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

REPEAT = 0.5
"""Seconds between interruptions, for code that swallows one."""
LONGEST = 1e8
"""Seconds that the system's timer can count."""
Watch = Callable[[float | None], None]
"""Is told the seconds left whenever a clock starts, and None whenever it stops."""


class Overdue(KeyboardInterrupt):
    """Ends the work as Ctrl-C does, which keeps the best so far and passes `except Exception` by."""


def grace(time_limit: float) -> float:
    """Seconds past its limit before a method is stopped, in which one that watches the clock hands in its best."""
    return max(1.0, 0.1 * time_limit)


def overdue(name: str, time_limit: float) -> str:
    return f"{name} ran on past the time limit of {time_limit:g} s, and was stopped"


@contextmanager
def interrupting(name: str, time_limit: float, also: Watch | None = None) -> Iterator[Watch]:
    """A watch that raises `Overdue` once the grace has run out, and that passes on to `also` what it is told.

    Signals reach only the main thread, not on Windows, and compiled code only once it returns. The command line
    therefore has a second guard, in `bench/cli/guard.py`.
    """
    tell = also or (lambda left: None)
    reachable = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    if not (reachable and 0 < time_limit < LONGEST):
        yield tell
        return

    def interrupt(*_: Any) -> None:
        raise Overdue(overdue(name, time_limit))

    def watch(left: float | None) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0 if left is None else left + grace(time_limit), REPEAT)
        tell(left)

    # The caller's own alarm waits until ours is done.
    (theirs, interval), begun = signal.setitimer(signal.ITIMER_REAL, 0), time.monotonic()
    handler = signal.signal(signal.SIGALRM, interrupt)
    try:
        yield watch
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
        if theirs:
            signal.setitimer(signal.ITIMER_REAL, max(theirs - (time.monotonic() - begun), 1e-3), interval)
