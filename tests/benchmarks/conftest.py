"""Speed targets, each a ratio within one run. Run them alone, on a quiet machine."""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from cranbench.solvers.common.threads import single_thread
from tests.benchmarks.releases import BASELINE
from tests.benchmarks.timing import once

FIGURES = []


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    with single_thread():
        yield


@pytest.fixture
def figure(benchmark):
    """Record a figure for the closing summary and for --benchmark-json."""

    def record(name, value):
        benchmark.extra_info[name] = value
        FIGURES.append(f"{name}: {value:.4g}")
        return value

    return record


@pytest.fixture
def race(benchmark, tmp_path):
    """(side, source, [WSR, seconds, peak MB]) for sides such as "old joint" and "new fast"."""

    def run(sides, sources):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tmp_path}
        with ExitStack() as stack:
            script = Path(__file__).with_name("solves.py")
            pythons = [BASELINE if side.startswith("old") else sys.executable for side in sides]
            workers = [stack.enter_context(subprocess.Popen([each, "-P", script], **pipes)) for each in pythons]

            def ask(worker, side, source):
                print(json.dumps([source, side.split()[1]]), file=worker.stdin, flush=True)
                return json.loads(worker.stdout.readline())

            return [[ask(*each, source) for each in zip(workers, sides, strict=True)] for source in sources]

    return lambda sides, sources: np.array(once(benchmark, lambda: run(sides, sources))).swapaxes(0, 1)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for line in FIGURES:
        terminalreporter.line(line)
