"""The subproblems as second-order cone programmes, and the engines that solve them through CVXPY."""

from typing import TYPE_CHECKING

from cranbench.problems.subproblems import FeasibilitySubproblem, RateSubproblem

if TYPE_CHECKING:
    from cranbench.solvers.backends.conic.model import ConicModel


def conic_model(problem: RateSubproblem | FeasibilitySubproblem) -> "ConicModel":
    """The model that `ipm` solves: `.program` is the CVXPY problem, and `.point()` reads its solution."""
    from cranbench.solvers.backends.conic.model import ConicModel

    return ConicModel(problem)
