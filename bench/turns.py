"""One backend's turn at one subproblem: timed, scored, and ended if it hangs."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cranbench.problems.audit import Audit, audit
from cranbench.problems.errors import Declined, Unavailable
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.problems.subproblems import RateSubproblem, Subproblem
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, ask, require_cover
from cranbench.solvers.common import kernels
from cranbench.solvers.common.options import label
from cranbench.solvers.common.user_modules import is_ours
from cranbench.solvers.common.watch import Overdue, Watch
from cranbench.solvers.schemes.interface import Stop

SLACK = 1.01
"""The multiple of the tolerance up to which an answer to a subproblem counts as feasible."""


@dataclass(frozen=True, kw_only=True)
class Row:
    """One backend on one subproblem. Scores and `seconds` are the harness's own.

    Attributes:
        kind: `rate`, or `feasibility` for a backend that minimises violation only.
        objective: of the rate subproblem, in nats.
        wsr, air_wsr, utility, air_utility, power: by the audit. Where `violation` exceeds the tolerance, they are 0,
            and a power is None. Those over the air leave the fronthaul aside, which delivers next to nothing until
            links are switched off.
        magnitude: what a gap in the objective is relative to.
        violation: of the subproblem's constraints.
        bound: the backend's own lower bound on the objective.
        evaluations: of the dual, where the backend uses ours.
    """

    step: int
    solver: str
    kind: str
    status: str
    objective: float | None = None
    wsr: float | None = None
    air_wsr: float | None = None
    violation: float | None = None
    iterations: int
    seconds: float
    setup_seconds: float
    bound: float | None
    magnitude: float | None = None
    engine: str
    message: str
    utility: float | None = None
    air_utility: float | None = None
    evaluations: int | None = None
    power: float | None = None


class Scene(NamedTuple):
    """Where a subproblem comes from: its step, the point that this began at, and the instance, with H_true."""

    step: int
    start: Point
    instance: Instance


def within(violation: Any, tol: Any) -> Any:
    """Takes numbers or columns."""
    return violation <= SLACK * tol


def scores(scored: Audit | None, instance: Instance) -> dict[str, Any]:
    """What an answer counts as. One that has failed comes without its audit."""
    if scored is not None:
        return {name: getattr(scored, name) for name in ("wsr", "air_wsr", "utility", "power")}
    failure = instance.objective.failure
    return {"wsr": 0.0, "air_wsr": 0.0, "utility": None if math.isnan(failure) else failure, "power": None}


def _row(backend: Backend, step: int, answer: Answer, seconds: float) -> Row:
    return Row(
        step=step,
        solver=label(backend),
        kind="feasibility" if backend.feasibility else "rate",
        status=answer.status.value,
        iterations=answer.iterations,
        seconds=seconds,
        setup_seconds=min(answer.setup_seconds, seconds),
        bound=answer.bound,
        engine=answer.engine,
        message=answer.message,
        evaluations=answer.evaluations,
    )


def timed(backend: Backend, problem: Subproblem, request: Request) -> tuple[Answer, float]:
    """With the seconds that it took."""
    loading = kernels.loading_seconds()
    begun = time.perf_counter()
    answer = ask(backend, problem, request)
    seconds = time.perf_counter() - begun
    return answer, seconds - (kernels.loading_seconds() - loading)


def measure(backend: Backend, problem: Subproblem, request: Request, scene: Scene) -> tuple[Row, Answer]:
    """Time `backend`, then score its answer off the clock. A false claim of convergence is `failed`."""
    answer, seconds = timed(backend, problem, request)
    row = _row(backend, scene.step, answer, seconds)
    if answer.point is None:
        return row, answer
    score, network = problem.score(answer.point), problem.network
    failed = scores(None, scene.instance)
    row = replace(row, violation=score.violation, air_utility=failed["utility"], **failed)
    if within(score.violation, request.tol):
        point = Point(answer.point.V, scene.start.U if problem.origin.U is None else answer.point.U)
        scored = audit(scene.instance, network.unscale(point))
        air_utility = float(scene.instance.objective.value(scored.air_rates, scene.instance.weights, scored.power))
        row = replace(row, air_utility=air_utility, **scores(scored, scene.instance))
    # What is left of a shortfall is the feasibility subproblem's objective; its constraints are the budgets.
    breach = problem.budget_breach(answer.point)
    if isinstance(problem, RateSubproblem):
        row, breach = (
            replace(row, objective=score.objective, magnitude=problem.magnitude(score.objective)),
            score.violation,
        )
    if answer.status in (Status.CONVERGED, Status.OPTIMAL) and not within(breach, request.tol):
        row = replace(
            row, status=Status.FAILED.value, message=f"claimed {row.status}, with a violation of {breach:.1e}"
        )
    return row, answer


def announce(watch: Watch, index: int, backend: Backend, step: int) -> Row:
    """Say that the backend at `index` is about to run. Returns the row that stands if it is killed."""
    blank = _row(backend, step, Answer(None, Status.FAILED, engine=backend.name), 0.0)
    watch.announce(blank.solver, (index, blank))
    return blank


def take_turn(
    watch: Watch, index: int, backend: Backend, problem: Subproblem, request: Request, scene: Scene
) -> tuple[Row, Answer | None]:
    """A backend that hangs, loses its licence or does not cover the subproblem has no answer."""
    blank, begun = announce(watch, index, backend, scene.step), time.perf_counter()
    try:
        require_cover(backend, scene.instance)
        with watch.timing(math.inf if is_ours(backend) else None):
            begun = time.perf_counter()
            return measure(backend, problem, replace(request, deadline=begun + watch.time_limit), scene)
    except (Overdue, Declined, Unavailable) as error:
        stop = Stop(Status.FAILED, str(error)) if isinstance(error, Unavailable) else Stop.of(error)
        return replace(blank, status=stop.status.value, message=str(stop), seconds=time.perf_counter() - begun), None
