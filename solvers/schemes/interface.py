"""The interface between the harness and a method for the whole problem: a `Scheme` works on a `Run`."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import Audit, audit
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network, Point
from cranbench.problems.subproblems import Parameters, RateSubproblem, Subproblem
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, ask


@dataclass(frozen=True, kw_only=True)
class Step:
    """One outer iteration.

    Attributes:
        seconds: since the solve began.
        objective: the subproblem's, in nats. In the feasibility stage, the shortfall h at the new point.
        wsr, air_wsr: of the new point, with the blocks at or below ε switched off.
        best_wsr: of the best feasible solution so far.
        upper_bound: proved so far, in bit/s/Hz.
        inner: the backend's (objective, bound, violation) at each of its iterations.
    """

    stage: str
    seconds: float
    status: str = Status.CONVERGED.value
    iterations: int = 0
    setup_seconds: float = 0.0
    objective: float | None = None
    wsr: float | None = None
    air_wsr: float | None = None
    best_wsr: float | None = None
    upper_bound: float | None = None
    inner: list[tuple[float, float, float]] = field(default_factory=list, repr=False)


class Stop(Exception):
    """Ends a solve early, with what has been found."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(eq=False, kw_only=True)
class Run:
    """What a scheme works with. Only `offer` changes the solution, and only through the audit."""

    network: Network
    backend: Backend
    feasibility: Backend
    parameters: Parameters
    tol: float
    rng: np.random.Generator
    time_limit: float = math.inf
    start: Point | None = None
    progress: Callable[[Step], None] | None = None
    fixed_fronthaul: Array | None = None
    solution: Solution | None = None
    best: Audit | None = None
    upper_bound: float | None = None
    steps: list[Step] = field(default_factory=list)
    engines: dict[str, None] = field(default_factory=dict)
    setback: Stop | None = None
    begun: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.begun

    @property
    def margin(self) -> float:
        """Extra energy asked for, so that an inexact answer still meets the demand once rescaled."""
        return min(3 * self.tol, 0.03) + 1e-6

    @property
    def best_wsr(self) -> float:
        return 0.0 if self.best is None else self.best.wsr

    def check_clock(self) -> None:
        if self.seconds >= self.time_limit:
            raise Stop(Status.TIME_LIMIT, f"stopped at the time limit of {self.time_limit:g} s")

    def ask(self, problem: Subproblem, warm: Any = None, tol: float | None = None) -> Answer:
        self.check_clock()
        backend = self.backend if isinstance(problem, RateSubproblem) else self.feasibility
        seed = int(self.rng.integers(2**32))
        request = Request(tol=tol or self.tol, deadline=self.begun + self.time_limit, warm=warm, seed=seed)
        answer = ask(backend, problem, request)
        self.engines[answer.engine] = None
        return answer

    def note_setback(self, stage: str, answer: Answer) -> None:
        """Remember that a stage was cut short by its backend. The solve's status will say so."""
        self.check_clock()
        status = answer.status if answer.status is Status.ITERATION_LIMIT else Status.FAILED
        reason = answer.message or f"its answer ({answer.status}) does not survive rescoring"
        self.setback = self.setback or Stop(status, f"a {stage} step failed: {reason}")

    def offer(self, point: Point) -> Audit:
        """Audit `point`, and keep it if it is feasible and the best so far."""
        if point.U is None:
            point = Point(point.V, self.fixed_fronthaul)
        solution = self.network.unscale(point)
        scored = audit(self.network.instance, solution)
        if scored.feasible and (self.best is None or scored.wsr > self.best.wsr):
            self.solution, self.best = replace(solution, rates=scored.rates), scored
        return scored

    def record(
        self, stage: str, answer: Answer | None = None, objective: float | None = None, scored: Audit | None = None
    ) -> None:
        answer = answer or Answer(None)
        step = Step(
            stage=stage,
            seconds=self.seconds,
            status=answer.status.value,
            iterations=answer.iterations,
            setup_seconds=answer.setup_seconds,
            objective=objective,
            wsr=None if scored is None else scored.wsr,
            air_wsr=None if scored is None else scored.air_wsr,
            best_wsr=None if self.best is None else self.best.wsr,
            upper_bound=self.upper_bound,
            inner=answer.trace,
        )
        self.steps.append(step)
        if self.progress:
            self.progress(step)


class Scheme(ABC):
    """A frozen dataclass whose fields are its options.

    Attributes:
        solver: the rate backend that it uses unless told otherwise.
    """

    name: ClassVar[str]
    solver: ClassVar[str] = "alg1-accel"

    def admit(self, instance: Instance) -> None:  # noqa: B027 (optional)
        """Raise InputError if `instance` is beyond the scheme."""

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Load what the scheme needs, off the clock."""

    @abstractmethod
    def solve(self, run: Run) -> Status:
        """Offer solutions to `run`, and say how the method ended. May raise `Stop`."""
