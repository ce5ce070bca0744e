"""Whole commands by the wall clock, and their yardstick.

That is a vectorised NumPy script written apart from this project, in the file that CRANBENCH_SCRIPT names. Its
`study(H, powers)` solves and scores every draw of H, and returns the mean rates and the seconds.
"""

import os
import runpy
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from cranbench.solvers.common.threads import ONE_THREAD
from tests.support import OUTSIDE

SCRIPT = Path(os.environ.get("CRANBENCH_SCRIPT", OUTSIDE.parent.parent / "sketches" / "montecarlo.py"))
needs_script = pytest.mark.skipif(not SCRIPT.is_file(), reason="no yardstick: set CRANBENCH_SCRIPT")


def script(H, powers):
    return runpy.run_path(str(SCRIPT))["study"](H, powers)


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
