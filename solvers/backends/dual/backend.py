"""What the dual methods share: set-up, the stopping test and the answer."""

import math
import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cranbench.problems.features import GOALS
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status
from cranbench.solvers.common import kernels

if TYPE_CHECKING:
    from cranbench.solvers.backends.dual.function import Dual, Iterate


GRADIENT, CURVATURE, BARRIER = (f"{__package__}.warmup:{job}" for job in ("gradient", "curvature", "barrier_step"))


class DualBackend(Backend):
    """A method that climbs the dual until the duality gap and the violation are within tolerance."""

    covers = GOALS
    kernels: ClassVar[tuple[str, ...]] = (GRADIENT, CURVATURE)
    max_iterations: int

    @abstractmethod
    def iterates(self, dual: "Dual", warm: object) -> Iterator["Iterate"]:
        """Yield each iterate while it is the dual's latest evaluation. End if no progress is possible."""

    def prepare(self) -> None:
        kernels.load(*self.kernels)

    def solve(self, problem: RateSubproblem, request: Request) -> Answer:
        self.prepare()
        from cranbench.solvers.backends.dual.function import Dual

        begun = time.perf_counter()
        dual = Dual(problem)
        setup_seconds = time.perf_counter() - begun
        answer = self.climb(dual, request, setup_seconds)
        if answer.point is None and request.warm is not None:
            # The price of a dead fronthaul link has no limit, and can leave the next step nothing but rounding.
            answer = self.climb(dual, replace(request, warm=None), setup_seconds)
        return answer

    @np.errstate(all="ignore")
    def climb(self, dual: "Dual", request: Request, setup_seconds: float = 0.0) -> Answer:
        status, message = Status.FAILED, "rounding stopped the dual ascent short of the tolerance"
        trace: list[tuple[float, float, float]] = []
        last, bound = None, -math.inf
        for at in self.iterates(dual, request.warm):
            if at.value == -math.inf:
                message = "the dual value is no longer finite"
                break
            last, bound = at, max(bound, at.value)
            objective, gap, breach = dual.residuals(at)
            if request.observer:
                request.report(len(trace), partial(dual.point, at))
            trace.append((objective, at.value, breach))
            if gap <= request.tol and breach <= request.tol:
                status, message = Status.CONVERGED, ""
            elif bound > 0 and bound > dual.ceiling:
                status, message = Status.INFEASIBLE, "the dual is unbounded: the subproblem has no solution"
            elif len(trace) > self.max_iterations:
                status, message = Status.ITERATION_LIMIT, f"gap {gap:.1e} at the iteration limit"
            elif request.expired():
                status, message = Status.TIME_LIMIT, f"gap {gap:.1e} at the time limit"
            else:
                continue
            break
        if last is None:
            return Answer(None, status, 0, setup_seconds, kernels.engine(), message=message)
        if status is Status.FAILED:
            last = dual.evaluate(last.multipliers)
        point = dual.point(last)
        iterations = len(trace) - 1
        return Answer(
            point, status, iterations, setup_seconds, kernels.engine(), bound, last.multipliers, trace, message
        )
