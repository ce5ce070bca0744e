"""The two ways in which kernels multiply: our tiles for a b, and BLAS for a bᴴ, where tiles need a copy of b."""

import numpy as np
import pytest

from cranbench.solvers.common import blas
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import KERNEL
from cranbench.solvers.common.products import PLAIN, multiply
from tests.benchmarks.timing import once, typical
from tests.support import gaussian

compiled = njit(**KERNEL | {"cache": False})
REPEATS = 1000
DUAL = [(72, 18, 8), (18, 72, 8), (50, 16, 16), (200, 180, 62)]
FAST = [(2, 8, 22), (2, 32, 22), (2, 200, 22), (4, 128, 180), (6, 32, 84)]
"""Rows, terms and columns, as the dual kernels and the beams of `fast` have them."""


@compiled
def by_tiles(a, b, out):
    for _ in range(REPEATS):
        multiply(a, b, out, PLAIN)


@compiled
def by_blas(a, adjoint, out):
    for _ in range(REPEATS):
        blas.times_adjoint(a, adjoint, out)


@compiled
def by_tiles_on_a_copy(a, adjoint, out, b):
    for _ in range(REPEATS):
        for i in range(len(b)):
            for j in range(len(adjoint)):
                b[i, j] = adjoint[j, i].conjugate()
        multiply(a, b, out, PLAIN)


def over_blas(rows, terms, columns):
    """The time of the tiles over that of BLAS: on b itself, and given only its adjoint."""
    rng = np.random.default_rng(0)
    a, b = gaussian(rng, rows, terms), gaussian(rng, terms, columns)
    adjoint, out = b.conj().T.copy(), np.empty((rows, columns), complex)
    ways = [
        lambda: by_blas(a, adjoint, out),
        lambda: by_tiles(a, b, out),
        lambda: by_tiles_on_a_copy(a, adjoint, out, np.empty_like(b)),
    ]
    for way in ways:
        out[:] = 0
        way()
        assert out == pytest.approx(a @ b)
    times = np.median([[typical(way, 0.05, 1) for way in ways] for _ in range(5)], axis=0)
    return times[1:] / times[0]


def test_neither_way_serves_every_product(benchmark, figure):
    found = once(benchmark, lambda: {shape: over_blas(*shape) for shape in DUAL + FAST})
    for shape, (plain, copied) in found.items():
        figure(f"{shape}: tiles / BLAS", plain)
        figure(f"{shape}: tiles on a copy / BLAS", copied)
    assert figure("a b: tiles / BLAS, median", np.median([found[shape][0] for shape in DUAL + FAST])) < 0.8
    copies = [found[shape][1] for shape in FAST]
    figure("a bᴴ of fast: tiles / BLAS, median", np.median(copies))
    assert figure("a bᴴ of fast: tiles / BLAS, at worst", max(copies)) > 1.1
