"""Pin BLAS to one thread. The matrices here are so small that more only add noise."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "RAYON")}
"""The environment that does the same for another process."""
ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"


@cache
def controller() -> Any:
    import scipy.linalg  # noqa: F401 (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_thread() -> Iterator[None]:
    with controller().limit(limits=1):
        yield
