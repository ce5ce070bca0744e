"""Branch-reduce-bound as a backend. The search over the original problem is the scheme of the same name."""

import importlib
import time
from dataclasses import dataclass, replace
from typing import ClassVar

from cranbench.problems.delivery import load_engine
from cranbench.problems.features import GOALS
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.interface import Answer, Backend, Request
from cranbench.solvers.backends.newton import Newton
from cranbench.solvers.common import kernels
from cranbench.solvers.common.options import require_positive


@dataclass(frozen=True)
class Brb(Backend):
    """Branch-reduce-bound on the service rates, until its bracket is within the tolerance.

    The work grows exponentially with the number of services.
    """

    name: ClassVar[str] = "brb"
    covers = GOALS
    scheme: ClassVar[str] = "brb"
    max_tests: int = 2000

    def __post_init__(self) -> None:
        require_positive(self, "max_tests")

    def prepare(self) -> None:
        Newton().prepare()
        load_engine()
        importlib.import_module("cranbench.solvers.backends.brb.cuts")

    def solve(self, problem: RateSubproblem, request: Request) -> Answer:
        from cranbench.solvers.backends.brb.cuts import SubproblemSearch

        begun = time.perf_counter()
        search = SubproblemSearch(problem, request)
        setup = time.perf_counter() - begun
        return replace(search.run(self.max_tests), setup_seconds=setup, engine=kernels.engine())
