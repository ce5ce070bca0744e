"""This process's memory over a stretch of work. It is read around every trial, so it must cost microseconds.

Only Linux can restart a process's high-water mark, so nothing is measured elsewhere.
"""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache

SLACK = 2**18
"""Bytes of freed memory that are not worth returning to the system."""
_trimmed = 0


def peak() -> int:
    """The most bytes in use since `reset_peak`."""
    import resource

    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@cache
def _control() -> int:
    return os.open("/proc/self/clear_refs", os.O_WRONLY)


def _restart() -> int:
    os.write(_control(), b"5")
    return peak()


def reset_peak() -> int | None:
    """Return freed memory to the system, restart the high-water mark, and give the bytes in use; None if it cannot."""
    global _trimmed
    if sys.platform != "linux":
        return None
    try:
        used = _restart()
    except OSError:
        return None
    if abs(used - _trimmed) > SLACK:
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
        used = _trimmed = _restart()
    return used
