"""With bounds checks, code that reaches past Numba's indexing raises as that does. Each case misses by one entry."""

import numpy as np
import pytest

from cranbench.solvers.common import blas, cache_keys, kernels, rows, views
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import KERNEL, checks_bounds
from cranbench.solvers.common.products import PLAIN, multiply
from tests.bench.processes import python
from tests.support import ROOT

checked = njit(**KERNEL | {"cache": False})
needs_checks = pytest.mark.skipif(not checks_bounds(), reason="set NUMBA_BOUNDSCHECK=1, as .ci/run does")


def ones(*shape):
    return np.ones(shape, complex)


@needs_checks
def test_indexing():
    last = checked(lambda values, index: values[index])
    assert last(np.arange(3), 2) == 2
    with pytest.raises(IndexError):
        last(np.arange(3), 3)


@needs_checks
def test_a_view_must_fit_into_its_array():
    corner = checked(lambda values, count: views.shaped(views.as_real(values), (count, 1))[-1, 0])
    assert corner(np.array([1 + 2j, 3 + 4j]), 4) == 4
    for count in (5, -1):
        with pytest.raises(IndexError):
            corner(np.array([1 + 2j, 3 + 4j]), count)


@needs_checks
def test_a_loop_over_rows_must_fit_into_each():
    @checked
    def loops(target, one, other, scaled, factors):
        rows.add_products(target, one, other)
        rows.add_multiple(scaled, 2.0, other)
        return rows.sum_of_products(factors, other)

    assert loops(*ones(5, 9)) == 9
    for short in (0, 1, 3, 4):
        with pytest.raises(IndexError):
            loops(*(ones(9 - (place == short)) for place in range(5)))


def product(a, b, out):
    multiply(a, b, out, PLAIN)


def libraries(a, b, out, square, root):
    blas.times_adjoint(a, b, out)
    blas.gram(out, blas.C, square)
    blas.divide_right(out, blas.N, root)
    return blas.cholesky(root)


def one_entry_short(shapes, places):
    for index, axis in places:
        arrays = [ones(*shape) for shape in shapes]
        arrays[index] = np.delete(arrays[index], 0, axis).copy()
        yield arrays


@needs_checks
def test_tiles_must_fit_into_both_factors():
    kernel, shapes = checked(product), [(7, 5), (5, 6), (7, 6)]
    kernel(*(arrays := [ones(*shape) for shape in shapes]))
    assert (arrays[2] == 5).all()
    for arrays in one_entry_short(shapes, [(0, 0), (0, 1), (1, 1)]):
        with pytest.raises(IndexError):
            kernel(*arrays)
    with pytest.raises(IndexError):
        kernel(ones(7, 5), ones(6, 5).T, ones(7, 6))


@needs_checks
def test_blas_must_fit_into_its_arguments():
    kernel, shapes = checked(libraries), [(7, 5), (6, 5), (7, 6), (6, 6), (6, 6)]
    kernel(*(arrays := [ones(*shape) for shape in shapes]))
    assert (np.diag(arrays[3]) == 7 * 25).all()
    for arrays in one_entry_short(shapes, [(0, 0), (1, 0), (1, 1), (3, 1), (4, 0), (4, 1)]):
        with pytest.raises(IndexError):
            kernel(*arrays)


def test_checked_kernels_have_a_cache_key_and_a_name_of_their_own(monkeypatch):
    context, found = checked(product).targetctx, {}
    for setting in ("0", "1"):
        monkeypatch.setenv("NUMBA_BOUNDSCHECK", setting)
        found[setting] = cache_keys.compiler(context), kernels.engine.__wrapped__()
    assert found["0"][0] != found["1"][0]
    assert found["1"][1] == f"{found['0'][1]} with bounds checks"


REAL_KERNEL = """
import numpy as np
from cranbench.solvers.backends.dual import domain
from cranbench.solvers.common import kernels

kernels.load("tests.solvers.test_overruns:job")
assert not kernels.compiled_here
try:
    domain.along(*[np.ones(100)[:count] for count in (3, 2, 2, 2, 2, 2)])
    domain.along(*[np.ones(100)[:count] for count in (2, 3, 3, 3, 3, 3)])
except IndexError:
    print("raised")
"""


def job():
    from cranbench.solvers.backends.dual import domain

    domain.along(*np.ones((6, 3)))


@pytest.mark.slow
def test_the_variable_alone_decides_whether_cached_kernels_check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / ".numba_config.yaml").write_text("boundscheck: 1")
    found = []
    for setting in ("", "1", ""):
        monkeypatch.setenv("NUMBA_BOUNDSCHECK", setting)
        if not setting:
            monkeypatch.delenv("NUMBA_BOUNDSCHECK")
        found.append(python("-c", REAL_KERNEL))
    assert found == ["", "raised", ""]
