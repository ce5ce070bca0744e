"""Whom to serve among IUs of one antenna: for `greedy-zf`, and as the start of `fast`.

Its modules are compiled, and are imported only when they are to run.
"""

import numpy as np

from cranbench.problems.arrays import Array, hermitian

KERNEL = f"{__name__}:warm_up"


def greedy_powers(rows: Array, weights: Array) -> tuple[Array, Array]:
    """(D, K) those of greedy zero-forcing on (D, K, antennas) channels of unit noise and budget, and its WSR."""
    from cranbench.solvers.schemes.served import search

    grams = np.ascontiguousarray(rows @ hermitian(rows))
    powers, wsr = np.empty(rows.shape[:2]), np.empty(len(rows))
    search.greedy_for_each(grams, search.Served.empty(False, np.empty_like(grams[0]), np.array(weights)), powers, wsr)
    return powers, wsr


def warm_up() -> None:
    greedy_powers(np.ones((1, 1, 1), complex), np.ones(1))
