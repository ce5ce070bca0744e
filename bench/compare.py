"""Walk one SCA trajectory, and hand each identical subproblem to every backend."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cranbench.bench.trajectory import Posed, first_point, trajectory
from cranbench.bench.turns import Row, Scene, announce, take_turn, within
from cranbench.problems.errors import InputError
from cranbench.problems.frames import frame
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network, Point
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.interface import Backend, Request, Status
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.common.watch import Alarm, Watch
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import check_fit, check_limits, distribute

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_SOLVERS = ("alg1-accel", "alg1", "newton", "ipm", "alg2", "fp-ipm")
CUT_SHORT = (Status.TIME_LIMIT, Status.ITERATION_LIMIT)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A row per step and solver. `obstacle` is the status that kept the trajectory from starting."""

    rows: list[Row]
    tol: float
    obstacle: Stop | None = None

    def _judged(self, rows: list[Row]) -> tuple[bool | None, str]:
        """Whether these rows agree, and the words that follow that."""
        for row in rows:
            if row.violation is None or not within(row.violation, self.tol) or row.status == Status.FAILED:
                return False, f": {row.solver} did not solve step {row.step} ({row.message or row.status})"
        pairs = [
            (abs(a.objective - b.objective) / max(a.magnitude, b.magnitude), a, b)  # type: ignore[operator,type-var]
            for _, same_step in itertools.groupby(rows, lambda row: row.step)
            for a, b in itertools.combinations(same_step, 2)
        ]
        if not pairs:
            return None, ""
        spread, a, b = max(pairs, key=lambda pair: pair[0])
        detail = f"{spread:.1e} ({a.solver} and {b.solver}, step {a.step}); the limit is {2 * self.tol:.0e}"
        return (True, detail) if spread <= 2 * self.tol else (False, f" by {detail}")

    @property
    def _rate_rows(self) -> list[Row]:
        return [row for row in self.rows if row.kind == "rate" and row.status != Status.DECLINED]

    @property
    def _finished(self) -> list[Row]:
        return [row for row in self._rate_rows if row.status not in CUT_SHORT]

    @property
    def undecided(self) -> bool:
        """Whether the only backends that are off are those that a limit cut short."""
        return self._judged(self._rate_rows)[0] is False and self._judged(self._finished)[0] is not False

    @property
    def agree(self) -> bool | None:
        """Whether all rate backends are within twice the tolerance; None if that is undecided, or there is but one."""
        return None if self.undecided else self._judged(self._rate_rows)[0]

    @property
    def declined(self) -> list[Row]:
        """Of the backends that do not cover these subproblems, and so have no part in the verdict."""
        return [row for row in self.rows if row.status == Status.DECLINED]

    @property
    def verdict(self) -> str:
        return " ".join([self._verdict, *(f"Left out: {row.message}." for row in self.declined)])

    @property
    def _verdict(self) -> str:
        if self.obstacle:
            return f"Nothing compared: {self.obstacle.status}: {self.obstacle}."
        if self.undecided:
            row = next(row for row in self._rate_rows if row.status in CUT_SHORT)
            cause = f"{row.solver} reached it at step {row.step}" + (f" ({row.message})" if row.message else "")
            return f"The {row.status.replace('_', ' ')} left it undecided: {cause}. {Status(row.status).advice}"
        agree, detail = self._judged(self._rate_rows if self.agree else self._finished)
        if not agree:
            return "No verdict: that takes two rate backends." if agree is None else f"The optima DISAGREE{detail}."
        names = {row.solver.split(":")[0] for row in self._rate_rows}
        if names & {"ipm", "newton"} and names & {"alg1", "alg1-accel"}:
            return f"The first-order optima agree with the second-order one. Largest difference: {detail}."
        return f"The optima agree. Largest difference: {detail}."

    def to_list(self) -> list[dict[str, Any]]:
        return [asdict(row) for row in self.rows]

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.to_list())

    def __repr__(self) -> str:
        solvers = ", ".join(dict.fromkeys(row.solver for row in self.rows))
        return f"Comparison({len(self.rows)} rows of {solvers or 'no solver'}. {self.verdict})"


class Lineup:
    """The backends of a comparison, each with its own warm start. The first rate backend leads.

    `out` has the last row of each that takes no further part, by its position.
    """

    def __init__(self, backends: Sequence[Backend], watch: Watch, out: dict[int, Row]) -> None:
        self.backends = backends
        self.watch = watch
        self.out = out
        self.warm: list[Any] = [None] * len(backends)
        self.points: dict[int, Point | None] = {}

    def turns(self, posed: Posed, parameters: Parameters, instance: Instance, seed: int) -> Iterator[Row]:
        step, out = posed.step, self.out
        self.points = {}
        for index, backend in enumerate(self.backends):
            if index not in out or step < out[index].step:
                request = Request(tol=posed.tol, warm=self.warm[index], seed=seed + step)
                scene = Scene(step, posed.problem.origin, instance)
                row, answer = take_turn(self.watch, index, backend, posed.given_to(backend, parameters), request, scene)
            elif step == out[index].step:
                row, answer = out[index], None
            else:
                continue
            if answer is None:
                out[index] = row
            self.warm[index] = answer and answer.warm
            usable = row.violation is not None and (backend.feasibility or row.violation <= 10 * posed.tol)
            if row.status != Status.DECLINED:
                self.points[index] = answer.point if answer and usable else None
            yield row

    def lead(self, posed: Posed) -> tuple[Point | None, None]:
        """Where the `turns` at that step have led."""
        order = sorted(self.points, key=lambda index: self.backends[index].feasibility)
        point = self.points[order[0]] if order else None
        return point and Point(point.V, posed.problem.origin.U if point.U is None else point.U), None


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
    if not isinstance(instance, Instance):
        raise InputError(f"`compare` takes one Instance, such as a draw of a set, not {type(instance).__name__}")
    return compare_with(Alarm(time_limit, progress), instance, solvers, steps, tol, start, options, seed, {})


def compare_with(
    watch: Watch,
    instance: Instance,
    solvers: Sequence[str | Backend],
    steps: int,
    tol: float,
    start: Solution | None,
    options: Mapping[str, Any] | None,
    seed: int,
    out: dict[int, Row],
) -> Comparison:
    check_limits(tol, seed)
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
    with single_thread(), np.errstate(over="ignore", under="ignore", invalid="ignore"), licence.borrowed():
        try:
            point = first_point(instance, network, seed, start)
        except Stop as stop:
            return Comparison([], tol, stop)
        for index, backend in enumerate(backends):
            if index not in out or out[index].step:
                announce(watch, index, backend, 0)
                backend.prepare()
        entrants = Lineup(backends, watch, out)
        path = trajectory(network, point, parameters, tol, steps, leader=entrants.lead)
        for posed in itertools.islice(path, steps):
            for row in entrants.turns(posed, parameters, instance, seed):
                rows.append(row)
                watch.tell(row)
    return Comparison(rows, tol)
