"""The interior-point peers, through CVXPY."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

from cranbench.problems.features import GOALS
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.problems.subproblems import FeasibilitySubproblem, RateSubproblem, Score, Subproblem
from cranbench.solvers.backends.conic import engines
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status
from cranbench.solvers.common.options import require_positive

_STATUS = {
    "optimal": Status.CONVERGED,
    "optimal_inaccurate": Status.FAILED,
    "infeasible": Status.INFEASIBLE,
    "user_limit": Status.ITERATION_LIMIT,
}


def _better(problem: Subproblem, good: Point | None, other: Point | None, tol: float) -> Point | None:
    if good is None or other is None:
        return good or other
    score = problem.score(other)
    return other if score.violation <= tol and score.objective < problem.score(good).objective else good


def _error(problem: Subproblem, point: Point, score: Score, program: Any, stalled: bool) -> float:
    """The larger of the violation at `point`, and the relative distance of its rescored objective from the engine's.

    CVXPY gives MOSEK the dual programme, so where MOSEK has `stalled`, its own objective measures the duality gap.
    """
    objective = program.solution.opt_val if stalled else program.value
    if isinstance(problem, RateSubproblem):
        return max(abs(score.objective - objective) / problem.magnitude(score.objective), score.violation)
    gap = (score.objective - max(objective, 0.0)) / max(score.objective, 1.0) if stalled else 0.0
    return max(gap, problem.budget_breach(point))


def _spread_of_costs(problem: Subproblem) -> float:
    """How far the largest cost may lie above those that decide, up to 100. Engines measure a residual against it.

    It is that of an overload where only the power counts, and the curvature of the logarithm of a low rate.
    """
    if not isinstance(problem, RateSubproblem):
        return 1.0
    only_power = problem.prices_power and not problem.weights.any()
    overload = problem.penalty if only_power and len(problem.served) and math.isfinite(problem.penalty) else 1.0
    return min(max(overload, problem.rate_curvature.max(), 1.0), 100.0)


def _buys_too_much(model: Any, point: Point | None, score: Score, tol: float) -> bool:
    """Where a constraint is dear, a breach within the tolerance can be worth more than the gap."""
    allowed = tol * model.problem.magnitude(score.objective)
    return bool(score.violation > 0 and model.bought(point, score.rates) > allowed)


@dataclass(frozen=True)
class Ipm(Backend):
    """An interior-point method on the second-order cone form of a rate subproblem.

    An answer that misses the tolerance when rescored is solved again more tightly, on the clock.
    `setup_seconds` is all the time spent outside the engine.

    Attributes:
        engine: `auto` is MOSEK where a licence works, else Clarabel.
        tuned: start Clarabel with the settings that we measured fastest; false keeps its own.
        engine_iterations: a limit on the engine's iterations, over all attempts.
    """

    name: ClassVar[str] = "ipm"
    covers = GOALS
    iteration_option: ClassVar[str] = "engine_iterations"
    engine: Literal["auto", "clarabel", "mosek", "ecos", "scs"] = "auto"
    threads: int = 1
    tuned: bool = True
    engine_iterations: int | None = None

    def __post_init__(self) -> None:
        require_positive(self, "threads", "engine_iterations")

    def prepare(self) -> None:
        engines.prepare(engines.resolve(self.engine, self.threads), self.threads)

    def memory(self, instance: Instance) -> float:
        """The fronthaul cones grow as N². The model and its factors take some 200 bytes for each nonzero."""
        nonzeros = 4 * instance.H.size * (instance.n_groups + 1) * instance.streams_access
        if instance.G is not None and instance.streams_fronthaul and not self.feasibility:
            nonzeros += 4 * (instance.n_rrhs * instance.streams_fronthaul) ** 2 * instance.G.shape[2]
        return 200.0 * nonzeros

    def solve(self, problem: RateSubproblem | FeasibilitySubproblem, request: Request) -> Answer:
        from cranbench.solvers.backends.conic.model import ConicModel

        begun, engine = time.perf_counter(), engines.resolve(self.engine, self.threads)
        model, inside, iterations = ConicModel(problem), 0.0, 0
        rows = 0 if problem.fronthaul is None else len(problem.served)
        answer, unit, spread = Answer(None, Status.FAILED), 1.0, _spread_of_costs(problem)
        for attempt, tighter in enumerate((1.0, 0.1, 0.001)):
            if request.expired():
                answer = replace(answer, status=Status.TIME_LIMIT)
                break
            tol = request.tol * tighter
            left = max(request.deadline - time.perf_counter(), 1e-3)
            care = attempt if self.tuned else 2
            keywords = engines.settings(engine, tol * unit, tol / spread, left, self.threads, care, rows)
            if self.engine_iterations:
                keywords = engines.capped(engine, keywords, self.engine_iterations - iterations)
            latest, score, seconds = self.attempt(model, engine, keywords, request)
            inside, iterations = inside + seconds, iterations + latest.iterations
            if self.engine_iterations and iterations >= self.engine_iterations:
                answer = latest
                if latest.status is not Status.CONVERGED:
                    answer = replace(latest, status=Status.ITERATION_LIMIT)
                break
            if answer.status is Status.CONVERGED and latest.status is not Status.CONVERGED:
                # Only a sharper gap was asked for, so a stall may still have improved the point.
                answer = replace(answer, point=_better(problem, answer.point, latest.point, request.tol))
                break
            if latest.status is Status.TIME_LIMIT:
                answer = replace(latest, point=_better(problem, answer.point, latest.point, request.tol))
                break
            answer = latest if latest.point is not None or answer.point is None else answer
            if answer.status is Status.CONVERGED and isinstance(problem, RateSubproblem):
                # Engines measure a gap against max(|objective|, 1), which is too lax for a small objective.
                asked = tighter * unit
                unit = min(problem.magnitude(score.objective if score else 1.0), 1.0)
                if asked > 2 * unit or (score and _buys_too_much(model, answer.point, score, request.tol)):
                    continue
            if answer.status in (Status.CONVERGED, Status.INFEASIBLE):
                break
        outside = time.perf_counter() - begun - inside
        return replace(answer, iterations=iterations, setup_seconds=outside, engine=engines.describe(engine))

    def attempt(
        self, model: Any, engine: str, keywords: dict[str, Any], request: Request
    ) -> tuple[Answer, Score | None, float]:
        """One run of the engine, the score of a point that it calls converged, and the seconds spent inside it."""
        import cvxpy as cp

        program, problem, begun = model.program, model.problem, time.perf_counter()
        try:
            engines.run(program, engine, keywords)
        except cp.SolverError:
            seconds = time.perf_counter() - begun - (program.compilation_time or 0.0)
            return Answer(None, Status.FAILED, message=f"{engine} hit a numerical error"), None, seconds
        point, stats, score = model.point(), program.solver_stats, None
        status = _STATUS.get(program.status, Status.FAILED)
        message = "" if status is Status.CONVERGED else f"{engine} ended as {program.status}"
        stalled = engine == "mosek" and program.status == "optimal_inaccurate"
        if status not in (Status.CONVERGED, Status.INFEASIBLE) and request.expired():
            status, message = Status.TIME_LIMIT, f"{engine} stopped at the time limit"
        elif point is not None and (status is Status.CONVERGED or stalled):
            score = problem.score(point)
            off = _error(problem, point, score, program, stalled)
            status, message = Status.CONVERGED, ""
            if not off <= request.tol:
                status = Status.FAILED
                message = f"{engine} {'stalled, and' if stalled else 'reported optimal, but'} is off by {off:.1e}"
        seconds = (stats.solve_time or 0.0) + (stats.setup_time or 0.0)
        return Answer(point, status, stats.num_iters or 0, message=message), score, seconds


@dataclass(frozen=True)
class FpIpm(Ipm):
    """An interior-point method on the feasibility subproblem."""

    name: ClassVar[str] = "fp-ipm"
    feasibility: ClassVar[bool] = True
