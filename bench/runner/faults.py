"""Tell a fault of the machine from a failure of the method. The first is `unavailable`, which the next run tries again.

A method's error reaches us as text, since it may come from Python, from Octave or as the last words of a crash.
"""

import errno
import os
import shutil
from pathlib import Path

from cranbench.bench.runner.schedule import Outcome
from cranbench.solvers.backends.interface import Status

DISK = [*map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ESTALE)), "[WinError 112]"]
"""The last is Windows' own for a full disk."""
INSTALLATION = ["ModuleNotFoundError", "ImportError"]
FAILURES = (Status.FAILED, Status.CRASHED, Status.REFUSED, Status.NO_FEASIBLE_POINT)


def unavailable(message: str) -> Outcome:
    return {"status": Status.UNAVAILABLE, "message": message}


def of_harness(error: BaseException) -> Outcome:
    """For an error outside the worker, where no method runs."""
    cause = f"{type(error).__name__}: {error}"
    return unavailable(f"the trial could not be run: {cause}")


def _failures(outcome: Outcome) -> list[str]:
    """The messages of those of a trial or a batch."""
    endings = outcome.get("endings") or [(outcome["status"], outcome.get("message", ""))]
    return [message for status, message in endings if status in FAILURES]


def _is_full(folder: Path) -> bool:
    try:
        return shutil.disk_usage(folder).free == 0
    except OSError:
        return False


def judged(outcome: Outcome, scratch: Path) -> Outcome:
    """`outcome`, unless the machine is at fault. `scratch` is the worker's folder."""
    messages = _failures(outcome)
    for message in messages:
        if any(words in message for words in DISK + INSTALLATION):
            return unavailable(message)
    # There the cause itself may be lost, with a file that could not be written.
    if messages and _is_full(scratch):
        return unavailable(f"the disk of {scratch.parent} is full: {messages[0]}")
    return outcome
