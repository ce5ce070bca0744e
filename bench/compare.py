"""Walk one SCA trajectory, and hand each identical subproblem to every backend."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cranbench.bench.turns import Row, Turns, within
from cranbench.problems import subproblems
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network, Point
from cranbench.problems.subproblems import Parameters, Subproblem
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status
from cranbench.solvers.bounds.infeasibility import infeasibility_proof
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import Method, check_fit, check_limits, distribute
from cranbench.solvers.solve import begin

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_SOLVERS = ("alg1-accel", "alg1", "newton", "ipm", "alg2", "fp-ipm")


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
            and (row.violation is None or not within(row.violation, self.tol) or row.status == Status.FAILED)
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
    seed: int,
    time_limit: float,
    turns: Turns,
) -> Iterator[tuple[Row, Answer]]:
    """Yield each backend's row and answer. The first rate backend leads, and each keeps its own warm start."""
    warm: list[Any] = [None] * len(backends)
    for step in range(steps):
        problems: dict[bool, Subproblem] = {False: subproblems.selection(network, point, parameters)}
        if any(backend.feasibility for backend in backends):
            problems[True] = subproblems.feasibility(network, point, parameters)
        leads = []
        for index, backend in enumerate(backends):
            request = Request(tol=tol, warm=warm[index], seed=seed + step)
            if not (
                turn := turns.take(index, backend, problems[backend.feasibility], request, step, point, time_limit)
            ):
                continue
            row, answer = turn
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
    limits: dict[str, Any] = {"tol": tol, "seed": seed, "time_limit": time_limit}
    return compare_with(
        instance, solvers, steps=steps, start=start, options=options, progress=progress, turns=Turns(), **limits
    )


def compare_with(
    instance: Instance,
    solvers: Sequence[str | Backend],
    *,
    steps: int,
    tol: float,
    start: Solution | None,
    options: Mapping[str, Any] | None,
    seed: int,
    time_limit: float | None,
    progress: Callable[[Row], None] | None,
    turns: Turns,
) -> Comparison:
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
    with single_thread(), np.errstate(over="ignore", invalid="ignore"), licence.borrowed():
        try:
            point = first_point(instance, network, seed, start)
        except Stop as stop:
            return Comparison([], tol, stop)
        for backend in backends:
            backend.prepare()
        for row, _ in walk(network, point, backends, parameters, steps, tol, seed, time_limit or math.inf, turns):
            rows.append(row)
            if progress:
                progress(row)
    return Comparison(rows, tol)
