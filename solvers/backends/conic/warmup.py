"""A toy solve, which loads an engine and takes its licence."""

from contextlib import suppress
from typing import Any

import cvxpy as cp

from cranbench.solvers.backends.conic.model import squares_below
from cranbench.solvers.backends.conic.scope import shielded


def solve_toy(engine: str, **keywords: Any) -> None:
    """The smallest cone programme that takes the way of the real ones through CVXPY."""
    x = cp.Variable(2)
    program = cp.Problem(cp.Minimize(cp.sum_squares(x)), [squares_below([x], 1 + x[:1])])
    with shielded(), suppress(cp.SolverError):
        program.solve(engine.upper(), **keywords)
