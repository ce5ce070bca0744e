import sys
from typing import NamedTuple

import numpy as np
import pytest
from numba import njit

from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.records import record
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


@record
class Inside(NamedTuple):
    flag: bool
    values: np.ndarray


@record
class Outside(NamedTuple):
    count: int
    inside: Inside
    cube: np.ndarray


def _weighted(row, weight):
    total = 0j
    for i in range(-len(row), 0):
        total += weight * row[i] * (i + 0.5j)
    return total


def _mixture(data, first, end):
    total, values = 0j, data.inside.values
    for i in range(first, end):
        total += i * values[i % len(values)]
    for i in range(end, first, -2):
        total -= 1j * i
    total += _weighted(values[first:end], values[-1]) + _weighted(data.cube[-1, first:, 1], 2.0)
    total += data.cube[:, :end].size + len(data.cube[1, end:first]) + data.cube.T[0, -2, 1]
    data.cube[0, -1, data.count] = total if data.inside.flag else 0
    return total


@pytest.mark.parametrize("pipeline", ["ours", "missing"])
def test_compiled_code_means_what_python_does(pipeline, monkeypatch):
    rng = np.random.default_rng(0)
    values, cube = rng.normal(size=5) + 1j, rng.normal(size=(2, 4, 3)) - 2j
    spans = [(first, end) for first in range(-7, 8) for end in range(-7, 8)]
    plain, compiled = (Outside(2, Inside(True, values), cube.copy()) for _ in range(2))
    expected = [_mixture(plain, *span) for span in spans]
    if pipeline == "missing":
        monkeypatch.setitem(sys.modules, "cranbench.solvers.common.pipeline", None)
    monkeypatch.setitem(globals(), "_weighted", inner := njit(**INNER)(_weighted))
    kernel = njit(**KERNEL | {"cache": False})(_mixture)
    assert [kernel(compiled, *span) for span in spans] == pytest.approx(expected)
    assert compiled.cube == pytest.approx(plain.cube)
    [library, *_] = (each.library for each in inner.overloads.values())
    assert type(library).__module__.startswith("cranbench") == (pipeline == "ours")
