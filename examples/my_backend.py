"""A backend in one file. Try `cranbench conform examples/my_backend.py`."""

import time
from dataclasses import dataclass

import cranbench as cb


@dataclass(frozen=True)
class StockClarabel(cb.Backend):
    name = "stock-clarabel"
    # The conic model has them all. Without this line, such instances are declined.
    covers = ("min_rates", "max-min", "power", "efficiency", "proportional")
    max_iterations: int = 100  # A field is an option: my_backend.py:max_iterations=50

    def solve(self, problem: cb.RateSubproblem, request: cb.Request) -> cb.Answer:
        model = cb.conic_model(problem)  # Or work from problem.access, .energy and .fronthaul.
        if request.expired():
            return cb.Answer(None, cb.Status.TIME_LIMIT)
        left = request.deadline - time.perf_counter()
        model.program.solve("CLARABEL", tol_gap_rel=request.tol / 10, max_iter=self.max_iterations, time_limit=left)
        status = cb.Status.CONVERGED if model.program.status == "optimal" else cb.Status.FAILED
        return cb.Answer(model.point(), status, model.program.solver_stats.num_iters)
