"""A first-order backend on `problem.dual()`. Try `cranbench conform examples/my_dual_backend.py`."""

from collections import deque
from dataclasses import dataclass
from functools import partial

import cranbench as cb


@dataclass(frozen=True)
class Spectral(cb.Backend):
    """Projected gradient ascent with Barzilai-Borwein step lengths and a line search that need not be monotone."""

    name = "spectral"
    window: int = 10  # A step must beat the worst of this many values before it.
    refresh: int = 5  # Iterations between updates of the scaling.
    max_iterations: int = 20_000

    def solve(self, problem: cb.RateSubproblem, request: cb.Request) -> cb.Answer:
        dual = problem.dual()
        prices = dual.start(request.warm)
        value, gradient = dual.evaluate(prices)
        recent = deque([value], self.window)
        length = 1.0
        status = cb.Status.ITERATION_LIMIT
        for iteration in range(self.max_iterations + 1):
            request.report(iteration, partial(dual.point, prices))
            if dual.error(prices) <= request.tol:
                status = cb.Status.CONVERGED
                break
            if request.expired():
                status = cb.Status.TIME_LIMIT
                break
            if iteration == self.max_iterations:
                break
            if iteration % self.refresh == 0:
                scaling = dual.scaling(prices)

            # The dual steepens towards 0, so no price may lose more than most of its value at once.
            move = dual.project(prices + length * gradient / scaling, scaling, least=0.3 * prices) - prices
            for _ in range(50):
                value, following = dual.evaluate(prices + move)
                if value >= min(recent) + 1e-4 * (gradient @ move):
                    break
                move /= 2
            curvature = (gradient - following) @ move
            length = min((scaling * move) @ move / curvature, 100.0) if curvature > 0 else 1.0
            prices = prices + move
            gradient = following
            recent.append(value)
        return cb.Answer(dual.point(prices), status, iteration, bound=max(recent), warm=prices)
