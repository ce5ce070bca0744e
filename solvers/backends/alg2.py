"""The paper's Algorithm 2: stochastic subgradient descent on the feasibility subproblem."""

import math
import time
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Point
from cranbench.problems.subproblems import FeasibilitySubproblem
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status
from cranbench.solvers.common.options import require_positive


@dataclass(frozen=True)
class Alg2(Backend):
    """One sampled constraint a step, then projection onto the power budgets.

    It finds a zero of the objective quickly where there is one. A positive minimum it approaches
    only slowly, and it then returns the best point seen.

    Attributes:
        step_scale: the step is `step_scale` / (M √s), as printed.
        polyak: cap a fronthaul step at twice the Polyak length, the most that cannot lead away from a feasible point.
            A block near 0 makes its constraint stiff, and the printed step overshoots it. Energy steps need no cap.
        max_passes: a pass is as many samples as there are constraints. With 50, the last steps are too long to
            meet a demand within 3% of the most that can be delivered.
    """

    name: ClassVar[str] = "alg2"
    feasibility: ClassVar[bool] = True
    step_scale: float = 2.0
    polyak: bool = True
    max_passes: int = 200

    def __post_init__(self) -> None:
        require_positive(self, "step_scale", "max_passes")

    def solve(self, problem: FeasibilitySubproblem, request: Request) -> Answer:
        begun = time.perf_counter()
        network, rng = problem.network, np.random.default_rng(request.seed)
        slopes = problem.energy.slope * network.per_antenna(problem.mask)
        terms = len(slopes) + len(problem.served)
        best = network.within_budgets(problem.origin)
        V, U = best.V.copy(), None if best.U is None else best.U[problem.served]
        setup, steps, least = time.perf_counter() - begun, 0, math.inf
        trace, status = [], Status.ITERATION_LIMIT
        for done in range(self.max_passes + 1):
            point = Point(V.copy(), problem.spread(U))
            request.report(steps, point)
            score = problem.score(point)
            trace.append((score.objective, math.nan, score.violation))
            if score.objective < least:
                best, least = point, score.objective
            if score.violation <= request.tol:
                best, status = point, Status.CONVERGED
            elif request.expired():
                status = Status.TIME_LIMIT
            if status is not Status.ITERATION_LIMIT or done == self.max_passes:
                break
            for term in rng.integers(terms, size=terms):
                steps += 1
                length = self.step_scale / (network.antennas * math.sqrt(steps))
                if term < len(slopes):
                    self._energy_step(problem, V, slopes[term], term, length)
                else:
                    self._fronthaul_step(problem, V, U, term - len(slopes), length)
        return Answer(best, status, steps, setup, f"numpy {np.__version__}", trace=trace)

    def _length(self, length: float, excess: float, gradient_norm: float) -> float:
        return min(length, 2 * excess / gradient_norm) if self.polyak and gradient_norm else length

    def _energy_step(self, problem: FeasibilitySubproblem, V: Array, slope: Array, q: int, length: float) -> None:
        if 2 * np.vdot(slope, V).real < problem.demand + problem.energy.power[q]:
            V += 2 * length * slope
            V[:] = problem.network.within_budgets(Point(V)).V

    def _fronthaul_step(
        self, problem: FeasibilitySubproblem, V: Array, U: Array | None, row: int, length: float
    ) -> None:
        rrh, antennas, model = problem.served[row], problem.network.antennas, problem.fronthaul
        block = V[:, rrh * antennas : (rrh + 1) * antennas]
        access = 2 * problem.load_weights[:, row, None, None] * block
        excess = np.vdot(block, access).real / 2
        norm = np.vdot(access, access).real
        if model is None or U is None:
            excess -= problem.capacity(problem.origin)[row]
        else:
            error = model.B[row] @ U
            error[row] -= hermitian(model.root[row])
            excess += squared(error) - model.rate[row] - model.leakage[row] - squared(model.slope[row])
        if excess <= 0:
            return
        if model is not None and U is not None:
            center = 2 * hermitian(model.B[row]) @ error
            norm += np.vdot(center, center).real
            U -= self._length(length, excess, norm) * center
            U /= math.sqrt(max(squared(U), 1.0))
        block -= self._length(length, excess, norm) * access
        block /= math.sqrt(max(squared(block), 1.0))
