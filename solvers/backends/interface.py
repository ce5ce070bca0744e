"""The interface between the harness and a solver of convex subproblems."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, ClassVar

import numpy as np

from cranbench.problems import features
from cranbench.problems.criteria import MaxMin
from cranbench.problems.errors import Unavailable
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.problems.subproblems import Subproblem, Tally
from cranbench.solvers.common.user_modules import describe


class Status(StrEnum):
    """How a solve or a trial ended. `advice` says what to do about it."""

    advice: str

    def __new__(cls, value: str, advice: str = "") -> "Status":
        member = str.__new__(cls, value)
        member._value_, member.advice = value, advice
        return member

    OPTIMAL = "optimal", "Use it: it is proved to be within the gap of the optimum."
    CONVERGED = "converged", "Use it. A bound says how far from the optimum it can be."
    ITERATION_LIMIT = "iteration_limit", "Allow more steps or iterations; `cranbench solvers` lists the options."
    TIME_LIMIT = "time_limit", "Raise the time limit, or use the best that was found by then."
    FAILED = "failed", "Mend what the message names. `cranbench conform` tests a method or backend of yours."
    INFEASIBLE = "infeasible", "Lower the demands or raise the powers: no solution exists."
    NO_FEASIBLE_POINT = "no_feasible_point", "Try another seed or scheme, or give a feasible start."
    VIOLATED = "violated", "Make the answer keep the constraint that the message names."
    DECLINED = "declined", "Use another method for this instance."
    TIMEOUT = "timeout", "Raise the time limit, or make the method heed it and hand in its best."
    OUT_OF_MEMORY = "out_of_memory", "Raise the memory limit, run fewer jobs, or take a smaller instance."
    CRASHED = "crashed", "Run it alone with `cranbench solve` to see what it prints, and mend it or use --retry."
    REFUSED = "refused", "Take a smaller instance, or another method."
    UNAVAILABLE = "unavailable", "Provide what the message names, and run the same command again."
    SKIPPED = "skipped", "Raise the limit that the method reached at a smaller N."


LIMITED = (Status.TIME_LIMIT, Status.TIMEOUT, Status.OUT_OF_MEMORY, Status.REFUSED)
BROKEN = (Status.CRASHED, Status.FAILED, Status.VIOLATED, Status.UNAVAILABLE)
_OF_TRIALS = (Status.TIMEOUT, Status.OUT_OF_MEMORY, Status.CRASHED, Status.REFUSED, Status.UNAVAILABLE, Status.SKIPPED)


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the harness asks of one subproblem solve.

    Attributes:
        tol: the relative gap and violation to reach.
        deadline: the `time.perf_counter()` reading at which to give up and return the point so far.
        warm: `Answer.warm` from the previous step of the same stage, or None for a cold start.
        seed: for any randomness.
        observer: takes what is reported. It is None in every solve whose time counts.
    """

    tol: float = 1e-4
    deadline: float = math.inf
    warm: Any = None
    seed: int = 0
    observer: Callable[[int, Point | Callable[[], Point]], None] | None = None

    def report(self, iteration: int, point: Point | Callable[[], Point]) -> None:
        """Hand in the point after so many iterations, or a function that builds it if the harness wants it."""
        if self.observer:
            self.observer(iteration, point)

    def expired(self) -> bool:
        return time.perf_counter() >= self.deadline


@dataclass(frozen=True)
class Answer:
    """What a backend returns. The harness scores `point` itself and trusts none of the rest.

    Attributes:
        point: the scaled beamformers, or None if there are none.
        setup_seconds: the time spent before iterating.
        engine: what did the arithmetic, with its version.
        bound: a lower bound on the subproblem's optimum.
        warm: anything that helps the next step.
        trace: (objective, bound, violation) for each iteration; NaN where unknown.
        evaluations: of the dual, if any. The harness counts them, whatever a backend puts here.
    """

    point: Point | None
    status: Status = Status.CONVERGED
    iterations: int = 0
    setup_seconds: float = 0.0
    engine: str = ""
    bound: float | None = None
    warm: Any = None
    trace: list[tuple[float, float, float]] = field(default_factory=list)
    message: str = ""
    evaluations: int | None = None


class Backend(ABC):
    """A solver of subproblems: a frozen dataclass whose fields are its options.

    Attributes:
        name: what users call it.
        feasibility: True if it takes a `FeasibilitySubproblem`, False for a `RateSubproblem`.
        covers: whether its rate subproblems may have "min_rates", and which criteria besides the WSR, by name.
        scheme: the scheme that `solve` runs with it unless told otherwise.
        iteration_option: the option that caps its iterations, if it has one of that name.
    """

    name: ClassVar[str]
    feasibility: ClassVar[bool] = False
    covers: ClassVar[Collection[str]] = ()
    scheme: ClassVar[str] = "joint"
    iteration_option: ClassVar[str] = "max_iterations"

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # What a parent's `solve` covers says nothing of a new one.
        if "solve" in vars(cls) and "covers" not in vars(cls):
            cls.covers = ()

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Import, compile or check a licence. Called off the clock, perhaps more than once."""

    def memory(self, instance: Instance) -> float:
        """Roughly the bytes that a solve needs. An instance that would not fit is refused beforehand."""
        return 0.0

    @abstractmethod
    def solve(self, problem: Any, request: Request) -> Answer:
        """Solve `problem` without changing it."""


def require_cover(backend: Backend, instance: Instance) -> None:
    """Decline what would change this backend's subproblems, unless it covers that."""
    if backend.feasibility:
        return
    name, used = f"the backend {backend.name}", features.GOALS & instance.features
    features.require(name, used, backend.covers)
    if "min_rates" in used:
        features.require(f"minimum rates are first reached by max-min, and {name}", [MaxMin.name], backend.covers)


def check_point(problem: Subproblem, point: Point) -> None:
    for name in ("V", "U", "rates"):
        given, expected = getattr(point, name), getattr(problem.origin, name)
        if expected is None or (given is None and name == "rates"):
            continue
        if np.shape(given) != expected.shape:
            raise ValueError(f"its {name} has shape {np.shape(given)}, not {expected.shape}")
        if not np.vdot(given, given).real < 1e200:
            raise ValueError(f"its {name} is not finite")


def ask(backend: Backend, problem: Subproblem, request: Request) -> Answer:
    """A backend's answer. An exception, an exit or a malformed point becomes `failed`."""
    tally = Tally()
    try:
        answer = backend.solve(replace(problem, tally=tally), request)
        if not isinstance(answer, Answer):
            raise TypeError(f"solve returned {type(answer).__name__}, not an Answer")
        answer = replace(
            answer,
            status=Status(answer.status),
            iterations=int(answer.iterations),
            setup_seconds=float(answer.setup_seconds),
            engine=str(answer.engine or backend.name),
            bound=None if answer.bound is None else float(answer.bound),
            evaluations=tally.evaluations or None,
        )
        if answer.status in _OF_TRIALS:
            raise ValueError(f"the status '{answer.status}' is the harness's to give")
        if answer.point is not None:
            check_point(problem, answer.point)
        elif answer.status in (Status.CONVERGED, Status.OPTIMAL):
            raise ValueError("it claims to have converged, but returned no point")
        return answer
    except (MemoryError, Unavailable):
        raise
    except (Exception, SystemExit) as error:
        return Answer(None, Status.FAILED, engine=backend.name, message=describe(error))
