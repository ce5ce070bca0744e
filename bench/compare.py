"""Walk one SCA trajectory, and hand each identical subproblem to every backend."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cranbench.problems import subproblems
from cranbench.problems.audit import audit
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network, Point
from cranbench.problems.subproblems import Parameters, RateSubproblem, Subproblem
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, ask
from cranbench.solvers.bounds.infeasibility import infeasibility_proof
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import Method, check_fit, check_limits, distribute
from cranbench.solvers.solve import begin

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_SOLVERS = ("alg1-accel", "alg1", "newton", "ipm", "alg2", "fp-ipm")


@dataclass(frozen=True, kw_only=True)
class Row:
    """One backend on one subproblem. Scores and `seconds` are the harness's own.

    Attributes:
        kind: `rate`, or `feasibility` for a backend that minimises violation only.
        objective: of the rate subproblem, in nats.
        magnitude: what a gap in the objective is relative to.
        violation: of the subproblem's constraints.
        bound: the backend's own lower bound on the objective.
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


def measure(backend: Backend, problem: Subproblem, request: Request, step: int, start: Point) -> tuple[Row, Answer]:
    """Time `backend`, then score its answer off the clock. A false claim of convergence is `failed`."""
    begun = time.perf_counter()
    answer = ask(backend, problem, request)
    seconds = time.perf_counter() - begun
    status, message = answer.status, answer.message
    scores: dict[str, Any] = {}
    if answer.point is not None:
        score, network = problem.score(answer.point), problem.network
        point = Point(answer.point.V, start.U if problem.origin.U is None else answer.point.U)
        scored = audit(network.instance, network.unscale(point))
        scores = {"wsr": scored.wsr, "air_wsr": scored.air_wsr, "violation": score.violation}
        if isinstance(problem, RateSubproblem):
            scores |= {"objective": score.objective, "magnitude": problem.magnitude(score.objective)}
            if status in (Status.CONVERGED, Status.OPTIMAL) and not score.violation <= 1.01 * request.tol:
                status, message = (Status.FAILED, f"claimed {status}, with a violation of {score.violation:.1e}")
    row = Row(
        step=step,
        solver=label(backend),
        kind="feasibility" if backend.feasibility else "rate",
        status=status.value,
        iterations=answer.iterations,
        seconds=seconds,
        setup_seconds=min(answer.setup_seconds, seconds),
        bound=answer.bound,
        engine=answer.engine,
        message=message,
        **scores,
    )
    return row, answer


@dataclass(frozen=True, eq=False)
class Comparison:
    """A row per step and solver. `obstacle` is the status that kept the trajectory from starting."""

    rows: list[Row]
    tol: float
    obstacle: Stop | None = field(default=None, repr=False)

    def _widest(self) -> tuple[float, Row, Row] | None:
        scored = [row for row in self.rows if row.objective is not None]
        pairs = [
            (abs(a.objective - b.objective) / max(a.magnitude, b.magnitude), a, b)  # type: ignore[operator,type-var]
            for _, rows in itertools.groupby(scored, lambda row: row.step)
            for a, b in itertools.combinations(rows, 2)
        ]
        return max(pairs, key=lambda pair: pair[0], default=None)

    def _unsolved(self) -> list[Row]:
        return [
            row
            for row in self.rows
            if row.kind == "rate"
            and (row.violation is None or row.violation > 1.01 * self.tol or row.status == Status.FAILED)
        ]

    @property
    def agree(self) -> bool | None:
        """Whether all rate backends are within twice the tolerance; None if there is nothing to compare."""
        if self._unsolved():
            return False
        widest = self._widest()
        return None if widest is None else widest[0] <= 2 * self.tol

    @property
    def verdict(self) -> str:
        if self.obstacle:
            return f"Nothing compared: {self.obstacle.status}: {self.obstacle}."
        if unsolved := self._unsolved():
            row = unsolved[0]
            return f"The optima DISAGREE: {row.solver} did not solve step {row.step} ({row.message or row.status})."
        if (widest := self._widest()) is None:
            return "No verdict: that takes two rate backends."
        spread, a, b = widest
        detail = f"{spread:.1e} ({a.solver} and {b.solver}, step {a.step}); the limit is {2 * self.tol:.0e}"
        if not self.agree:
            return f"The optima DISAGREE by {detail}."
        names = {row.solver.split(":")[0] for row in self.rows}
        if names & {"ipm", "newton"} and names & {"alg1", "alg1-accel"}:
            return f"The first-order optima agree with the second-order one. Largest difference: {detail}."
        return f"The optima agree. Largest difference: {detail}."

    def to_list(self) -> list[dict[str, Any]]:
        return [asdict(row) for row in self.rows]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.to_list())


def first_point(instance: Instance, network: Network, seed: int, start: Solution | None = None) -> Point:
    """`start` exactly, or the point that Algorithm 2 finds from the seed. May raise `Stop`."""
    if start is not None:
        return network.scale(start)
    if proof := infeasibility_proof(network):
        raise Stop(Status.INFEASIBLE, proof)
    return stages.find_start(begin(Method.of(), instance, seed, 1e-4), network)


def walk(
    network: Network,
    point: Point,
    backends: Sequence[Backend],
    parameters: Parameters,
    steps: int,
    tol: float,
    seed: int = 0,
    time_limit: float = math.inf,
) -> Iterator[tuple[Row, Answer]]:
    """Yield each backend's row and answer. The first rate backend leads, and each keeps its own warm start."""
    warm: list[Any] = [None] * len(backends)
    for step in range(steps):
        problems: dict[bool, Subproblem] = {False: subproblems.selection(network, point, parameters)}
        if any(backend.feasibility for backend in backends):
            problems[True] = subproblems.feasibility(network, point, parameters)
        leads = []
        for index, backend in enumerate(backends):
            deadline = time.perf_counter() + time_limit
            request = Request(tol=tol, deadline=deadline, warm=warm[index], seed=seed + step)
            row, answer = measure(backend, problems[backend.feasibility], request, step, point)
            warm[index] = answer.warm
            usable = row.violation is not None and (backend.feasibility or row.violation <= 10 * tol)
            leads.append((backend.feasibility, index, answer.point if usable else None))
            yield row, answer
        following = min(leads, key=lambda lead: lead[:2])[2]
        if following is None:
            return
        point = Point(following.V, point.U if following.U is None else following.U)


def compare(
    instance: Instance,
    solvers: Sequence[str | Backend] = DEFAULT_SOLVERS,
    *,
    steps: int = 3,
    tol: float = 1e-4,
    start: Solution | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Callable[[Row], None] | None = None,
) -> Comparison:
    """Give the same `steps` selection subproblems to every solver.

    Step 0 expands around `start`, or a feasible point drawn from `seed`, and is solved cold. Each
    later step expands around the first rate solver's answer. `time_limit` is for each solve.
    """
    check_limits(tol, time_limit, seed)
    if steps < 1 or not solvers:
        raise InputError("a comparison needs at least one step and one solver")
    chosen = [registry.backend_and_rest(each) for each in ([solvers] if isinstance(solvers, str) else solvers)]
    for backend, rest in chosen:
        for key in rest.keys() & vars(Parameters()).keys():
            raise InputError(
                f"'{key}' defines the subproblem that all solvers share: set it for all, not on {backend.name}"
            )
    backends = [distribute([backend], rest)[0] for backend, rest in chosen]
    parameters, *backends = distribute([Parameters(), *backends], options or {})
    check_fit(instance, *backends)
    network, rows = Network.of(instance), []
    with single_thread(), np.errstate(over="ignore", invalid="ignore"):
        try:
            point = first_point(instance, network, seed, start)
        except Stop as stop:
            return Comparison([], tol, stop)
        for backend in backends:
            backend.prepare()
        for row, _ in walk(network, point, backends, parameters, steps, tol, seed, time_limit or math.inf):
            rows.append(row)
            if progress:
                progress(row)
    return Comparison(rows, tol)
