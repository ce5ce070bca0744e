import numpy as np
from numba import njit

from cranbench.solvers.common.compiling import OPTIONS


def _copy_and_sum(source, target):
    total = 0.0
    for i in range(len(source)):
        target[i] = source[i]
        total += source[i]
    return total


def test_rounding_does_not_depend_on_where_arrays_lie():
    kernel, rng = njit(**OPTIONS | {"cache": False})(_copy_and_sum), np.random.default_rng(0)
    for length in np.repeat(np.arange(1, 70), 10):
        memory = rng.normal(size=1000)
        source = memory[:length]
        assert kernel(source, memory[length : 2 * length]) == kernel(source, memory[-length:]), length
