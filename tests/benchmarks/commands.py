"""Whole commands by the wall clock."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil

from cranbench.solvers.common.threads import ONE_THREAD


def seconds_of(*arguments):
    """Of a short Python program. Nothing watches its memory, which would take a core from it."""
    begun = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], env=os.environ | ONE_THREAD, capture_output=True, check=True)
    return time.perf_counter() - begun


def command(*arguments):
    """Its seconds, and the most megabytes that its processes held together."""
    begun, peak = time.perf_counter(), 0
    words = [sys.executable, "-m", "cranbench", *map(str, arguments)]
    with psutil.Popen(words, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while True:
            with suppress(psutil.TimeoutExpired):
                assert run.wait(0.25) == 0
                return time.perf_counter() - begun, peak / 1e6
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [run, *run.children(recursive=True)]))
