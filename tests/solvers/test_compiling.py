import numpy as np
import pytest
from numba import njit

from cranbench.solvers.common.compiling import OPTIONS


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


@pytest.mark.parametrize("loop", [_from_zero, _from_any_index])
def test_rounding_does_not_depend_on_where_arrays_lie(loop):
    kernel, rng = njit(**OPTIONS | {"cache": False})(loop), np.random.default_rng(0)
    for length in np.repeat(np.arange(1, 70), 10):
        memory = rng.normal(size=1000)
        source = memory[100 : 100 + length]
        assert len({kernel(source, memory[at : at + length], 0) for at in (100 - length, 100 + length, 900)}) == 1
