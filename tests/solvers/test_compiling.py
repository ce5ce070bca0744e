import numpy as np
from numba import njit

from cranbench.solvers.common.compiling import KERNEL
from tests.bench.processes import python
from tests.support import ROOT


def _from_zero(source, target, first):
    total = 0.0
    for i in range(len(source)):
        target[i] = source[i]
        total += source[i]
    return total


def _from_any_index(source, target, first):
    total = 0.0
    for i in range(first, len(source)):
        target[i] = source[i]
        total += source[i]
    return total


def most_distinct_sums():
    counts, rng = [], np.random.default_rng(0)
    for loop in (_from_zero, _from_any_index):
        kernel = njit(**KERNEL | {"cache": False})(loop)
        for length in np.repeat(np.arange(1, 70), 10):
            memory = rng.normal(size=1000)
            source, places = memory[100 : 100 + length], (100 - length, 100 + length, 900)
            counts.append(len({kernel(source, memory[at : at + length], 0) for at in places}))
    return max(counts)


def test_rounding_does_not_depend_on_where_arrays_lie(monkeypatch):
    monkeypatch.chdir(ROOT)
    as_when_compiling = "from cranbench.solvers.common.kernels import take_turns; take_turns('', '')"
    sums = "from tests.solvers.test_compiling import most_distinct_sums; print(most_distinct_sums())"
    assert python("-c", f"{as_when_compiling}; {sums}") == "1"
