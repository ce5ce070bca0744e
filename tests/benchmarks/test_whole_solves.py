"""`fast` against the paper's scheme, taking turns on the same networks; and the wait for a first solve."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest

import cranbench as cb
from tests.benchmarks.timing import once


def ratios(benchmark, figure, name, instances):
    """Of `fast` to `joint`, in the mean WSR and the mean time."""
    results = once(benchmark, lambda: [[cb.solve(x, scheme=each) for each in ("joint", "fast")] for x in instances])
    joint, fast = np.mean([[(each.wsr, each.seconds) for each in pair] for pair in results], axis=0)
    for scheme, (wsr, seconds) in {"joint": joint, "fast": fast}.items():
        figure(f"{name}: {scheme} WSR", wsr)
        figure(f"{name}: {scheme} seconds", seconds)
    wsr, seconds = fast / joint
    return figure(f"{name}: fast / joint in WSR", wsr), figure(f"{name}: fast / joint in time", seconds)


@pytest.mark.parametrize(
    ("size", "draws", "least_wsr", "most_time"),
    [
        ({"rrhs": 25}, 30, 1.3, 0.2),
        # Single draws of this size give 1.2 to 1.4, and this one 1.2.
        ({"rrhs": 100, "ius": 90, "groups": 30}, 1, 1.15, 0.02),
        ({"rrhs": 10_000}, 1, 1.3, 0.02),
    ],
    ids=["the paper's network", "90 users", "10,000 RRHs"],
)
def test_against_the_papers_scheme(benchmark, figure, size, draws, least_wsr, most_time):
    instances = [cb.generate(seed=seed, **size) for seed in range(100, 100 + draws)]
    wsr, seconds = ratios(benchmark, figure, str(size), instances)
    assert wsr >= least_wsr
    assert seconds <= most_time


@pytest.mark.parametrize("scheme", ["fast", "joint", "search"])
def test_the_first_solve_after_installing(benchmark, figure, tmp_path, scheme):
    def wait():
        code = f"import cranbench as cb; cb.solve(cb.generate(), scheme={scheme!r}, time_limit=1e-3)"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        begun = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
        return time.perf_counter() - begun

    first, second = once(benchmark, lambda: [wait(), wait()])
    figure(f"first solve: {scheme} seconds", first)
    figure(f"with a full cache: {scheme} seconds", second)
    assert figure(f"{scheme}: full cache / empty", second / first) <= 0.2
