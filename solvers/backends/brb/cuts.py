"""Branch-reduce-bound on the rates of one convex subproblem.

The test of a rate vector r solves the subproblem with R held at r. Its multipliers make the
Lagrangian an affine function of R that lies below the best objective at every R, however
inaccurate they are. A box is bounded by a convex combination of these cuts, which is checked here
and not taken from the LP that suggests it. By max-min all rates follow from one level t, and the boxes are its ranges.
"""

import heapq
import itertools
import math
from dataclasses import replace

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.delivery import maximise, within_capacity
from cranbench.problems.network import Point
from cranbench.problems.rates import least_per_service
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.dual.function import Dual
from cranbench.solvers.backends.interface import Answer, Request, Status
from cranbench.solvers.backends.newton import Newton
from cranbench.solvers.common.boxes import halves


def _highest_rates(problem: RateSubproblem) -> Array:
    """Each link's concave model peaks somewhere, whatever the budgets."""
    model = problem.access
    rise = squared(np.linalg.pinv(hermitian(model.factor), rcond=1e-14) @ model.slope, (1, 2, 3))
    return least_per_service(model.rate + rise + 1e-6, model.service, len(problem.weights))


class SubproblemSearch:
    def __init__(self, problem: RateSubproblem, request: Request) -> None:
        self.problem, self.report = problem, request.report
        # The iterates within a test are not the search's.
        self.request = replace(request, observer=None)
        self.dual = Dual(problem)
        self.previous, self.minima = self.dual.term.previous, self.dual.term.minima
        self.basis = problem.weights[:, None] if problem.max_min else np.eye(len(problem.weights))
        self.price = 3 * float((problem.weights + 2 * self.dual.term.rho * self.previous).max() or 1.0)
        self.offsets: list[float] = []
        self.slopes: list[Array] = []
        self.best, self.violation = math.inf, math.nan
        self.point: Point | None = None
        self.warm: object = None

    def place(self, rates: Array) -> Array:
        """In the space of the boxes."""
        return self.problem.counted(rates) @ self.basis / squared(self.basis, 0)

    def test(self, place: Array) -> Answer:
        """Add the cut at `place`, and try the test's beamformers as the incumbent."""
        problem, dual, rates = self.problem, self.dual, self.basis @ place
        dual.fix_rates(rates, self.price)
        answer = Newton(60).climb(dual, replace(self.request, tol=self.request.tol / 10, warm=self.warm))
        if answer.point is None:
            return answer
        self.warm = answer.warm if answer.status is Status.CONVERGED else None
        prices = dual.coupling @ answer.warm * (dual.term.carried(rates) == rates)
        slope = (prices - problem.weights + 2 * dual.term.rho * (rates - self.previous)) @ self.basis
        self.offsets.append(answer.trace[-1][1] - slope @ place)
        self.slopes.append(slope)
        point = answer.point
        if problem.rho3:
            spare = np.maximum(problem.capacity(point) - self.minima @ problem.carried, 0.0)
            above = within_capacity(problem.score(point).rates - self.minima, problem.carried > 0, spare)
            point = replace(point, rates=self.minima + above)
        score = problem.score(point)
        if score.violation <= self.request.tol / 10 and score.objective < self.best:
            self.best, self.point, self.violation = score.objective, point, score.violation
        return answer

    def bound(self, low: Array, high: Array) -> tuple[float, Array, Array]:
        """A lower bound over the box, the slope of the cut that proves it, and where to test next."""
        offsets, slopes = np.array(self.offsets), np.array(self.slopes)
        rows = np.column_stack([slopes, -np.ones(len(slopes))])
        try:
            found, mix = maximise(
                -np.eye(len(low) + 1)[-1], rows, -offsets, np.append(low, -np.inf), np.append(high, np.inf)
            )
        except ArithmeticError:
            found = np.append((low + high) / 2, 0)
            mix = np.eye(len(slopes))[-1]
        mix = np.maximum(mix, 0) / np.maximum(mix, 0).sum()
        slope = mix @ slopes
        return float(mix @ offsets + np.minimum(slope * low, slope * high).sum()), slope, np.clip(found[:-1], low, high)

    def _report_best(self, tests: int) -> None:
        if self.point is not None:
            self.report(tests, self.point)

    def run(self, max_tests: int) -> Answer:
        problem, weights = self.problem, self.problem.weights @ self.basis
        if problem.max_min or self.minima.any():
            # No weight then limits a rate's price, so one solve says how dear a broken row must be.
            plain = Newton().solve(problem, self.request)
            if plain.status in (Status.INFEASIBLE, Status.TIME_LIMIT) or plain.warm is None:
                return replace(plain, warm=None)
            self.price = max(self.price, 3 * plain.warm[self.dual.coupling.any(axis=0)].max(initial=0.0))
        first = self.test(self.place(problem.score(problem.origin).rates))
        if self.point is None and not problem.rho3:
            plain = Newton().solve(problem, self.request)
            ending = plain.status if plain.status in (Status.INFEASIBLE, Status.TIME_LIMIT) else Status.FAILED
            return Answer(first.point, ending, 1, message=plain.message or first.message)
        self._report_best(1)
        # Without a weight, a rate gains nothing above its minimum.
        high = np.where(weights > 0, self.place(_highest_rates(problem)), self.place(self.minima))
        # The other terms are never negative, so a better point has Σ αR > −best.
        spare = np.divide(self.best + weights @ high, weights, out=np.zeros(len(high)), where=weights > 0)
        order = itertools.count()
        boxes = [(-float(weights @ high), next(order), self.place(self.minima) if problem.rho3 else high - spare, high)]
        trace: list[tuple[float, float, float]] = []
        status = Status.CONVERGED
        while boxes and not self.best - boxes[0][0] <= self.request.tol * problem.magnitude(min(self.best, 1e30)):
            if self.request.expired() or len(trace) >= max_tests or not self.slopes:
                status = Status.TIME_LIMIT if self.request.expired() else Status.ITERATION_LIMIT
                break
            known, _, low, high = heapq.heappop(boxes)
            bound, slope, where = self.bound(low, high)
            bound = max(bound, known)
            if bound >= self.best:
                continue
            if bound > known + 1e-12 * self.problem.magnitude(bound) and boxes and bound > boxes[0][0]:
                heapq.heappush(boxes, (bound, next(order), low, high))
                continue
            self.test(where)
            trace.append((self.best, bound, self.violation))
            self._report_best(len(trace) + 1)
            bound, slope, _ = self.bound(low, high)
            if bound < self.best:
                reach = np.divide(self.best - bound, np.abs(slope), out=np.full(len(low), np.inf), where=slope != 0)
                # No entry has both of its ends moved.
                low = np.where(slope < 0, np.maximum(low, high - reach), low)
                high = np.where(slope > 0, np.minimum(high, low + reach), high)
                for half in halves(low, high, weights):
                    heapq.heappush(boxes, (max(bound, known), next(order), *half))
        lowest = min(boxes[0][0], self.best) if boxes else self.best
        message = "" if status is Status.CONVERGED else f"the bracket is still [{lowest:.6g}, {self.best:.6g}]"
        return Answer(self.point or first.point, status, len(trace) + 1, bound=lowest, trace=trace, message=message)
