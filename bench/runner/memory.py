"""This process's memory over a stretch of work. It is read around every trial, so its files stay open."""

import ctypes
import os
from contextlib import suppress
from functools import cache

SLACK = 2**18
"""Bytes of freed memory that are not worth returning to the system."""
_trimmed = 0


@cache
def _opened(name: str, mode: int) -> int:
    return os.open(f"/proc/self/{name}", mode)


def peak() -> int:
    """The most bytes in use since `reset_peak`. Off Linux, just those in use now."""
    with suppress(OSError, IndexError):
        status = os.pread(_opened("status", os.O_RDONLY), 2**14, 0) if hasattr(os, "pread") else b""
        return 1024 * int(status.partition(b"VmHWM:")[2].split(None, 1)[0])
    import psutil

    return psutil.Process().memory_info().rss


def _restart() -> int:
    with suppress(OSError):
        os.write(_opened("clear_refs", os.O_WRONLY), b"5")
    return peak()


def reset_peak() -> int:
    """Return freed memory to the system, restart the high-water mark, and give the bytes now in use."""
    global _trimmed
    if abs((used := _restart()) - _trimmed) > SLACK:
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
        used = _trimmed = _restart()
    return used
