"""The interface between the harness and a method for the whole problem: a `Scheme` works on a `Run`."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cranbench.problems import features
from cranbench.problems.arrays import Array
from cranbench.problems.audit import Audit, audit
from cranbench.problems.errors import Declined, InputError
from cranbench.problems.instance import Instance, Solution, beam_shapes, claiming
from cranbench.problems.network import Network, Point
from cranbench.problems.sets import InstanceSet, checked_beams
from cranbench.problems.subproblems import Parameters, RateSubproblem, Subproblem
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, ask
from cranbench.solvers.common import kernels
from cranbench.solvers.common.user_modules import located
from cranbench.solvers.common.watch import Overdue, Watch


@dataclass(frozen=True, kw_only=True)
class Step:
    """One outer iteration.

    Attributes:
        seconds: since the solve began.
        objective: the subproblem's, in nats. In the feasibility stage, the shortfall h at the new point.
        wsr, air_wsr: of the new point, with the blocks at or below ε switched off; 0 if it is infeasible.
        best_wsr, best_utility: of the best feasible solution so far. These four are on the channels that it knows.
        upper_bound: on the utility, proved so far, in bit/s/Hz.
        inner: the backend's (objective, bound, violation) at each of its iterations.
        evaluations: of the subproblem's dual, where the backend uses ours.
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
    best_utility: float | None = None
    upper_bound: float | None = None
    inner: list[tuple[float, float, float]] = field(default_factory=list, repr=False)
    evaluations: int | None = None


class Stop(Exception):
    """Ends a solve early, with what has been found."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status

    def __reduce__(self) -> tuple[Any, ...]:
        return Stop, (self.status, str(self))

    @staticmethod
    def of(error: BaseException) -> "Stop":
        """What one of the `ENDINGS`, or a refusal, means for a solve."""
        if isinstance(error, Declined):
            return Stop(Status.DECLINED, str(error) or "the instance is outside the method's scope")
        if isinstance(error, KeyboardInterrupt):
            return Stop(Status.TIME_LIMIT, located(str(error), error) if isinstance(error, Overdue) else "interrupted")
        return error if isinstance(error, Stop) else Stop(Status.FAILED, f"a numerical error: {error}")

    @staticmethod
    def for_breach(breach: str) -> "Stop":
        return Stop(Status.VIOLATED, f"the answer counts as a failure, since it breaks {breach}")


ENDINGS = (Stop, KeyboardInterrupt, np.linalg.LinAlgError, ArithmeticError)


@dataclass(frozen=True, eq=False)
class Found:
    """By a run so far: its best solution, or else one that broke a constraint, with the audit on the known channels."""

    solution: Solution | None = None
    audit: Audit | None = None
    upper_bound: float | None = None
    engines: dict[str, None] = field(default_factory=dict)


@dataclass(eq=False, kw_only=True)
class Run:
    """What a scheme works with. Only `judge` changes the solution, and only through the audit.

    Attributes:
        begun: moves on whenever time is taken off the clock.
        best: the audit of the `solution`, on the channels that the scheme knows.
        rejected: an answer that broke a constraint, with its audit, where that is all that a scheme handed in.
    """

    network: Network
    backend: Backend
    feasibility: Backend
    parameters: Parameters
    tol: float
    seed: int
    watch: Watch
    time_limit: float
    start: Point | None = None
    fixed_fronthaul: Array | None = None
    solution: Solution | None = None
    best: Audit | None = None
    rejected: tuple[Solution, Audit] | None = None
    upper_bound: float | None = None
    steps: list[Step] = field(default_factory=list)
    engines: dict[str, None] = field(default_factory=dict)
    setback: Stop | None = None
    begun: float = field(default_factory=lambda: time.perf_counter())
    _refunded: float = 0.0
    _kept: Audit | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.begun

    @property
    def margin(self) -> float:
        """Extra energy and minimum rate asked for, so that an inexact answer still meets the demand once rescaled."""
        return min(3 * self.tol, 0.03) + 1e-6

    @property
    def best_merit(self) -> float:
        return 0.0 if self.best is None else self.merit(self.best)

    def merit(self, scored: Audit) -> float:
        """The utility, turned so that more is better; −∞ if it is infeasible."""
        return float(self.network.criterion.merit(scored.utility)) if scored.feasible else -math.inf

    def set_clock(self, seconds: float) -> None:
        self.begun = time.perf_counter() - seconds

    @contextmanager
    def on_clock(self) -> Iterator[None]:
        with self.watch.timing(self.time_limit):
            self.set_clock(0.0)
            yield

    @contextmanager
    def off_clock(self) -> Iterator[None]:
        seconds = self.seconds
        self.watch.count_down(None)
        try:
            yield
        finally:
            self.watch.count_down(max(self.time_limit - seconds, 0.0))
            self.set_clock(seconds)

    def expired(self) -> bool:
        return self.seconds >= self.time_limit

    def check_clock(self) -> None:
        if self.expired():
            raise Stop(Status.TIME_LIMIT, f"stopped at the time limit of {self.time_limit:g} s")

    def found(self) -> Found:
        solution, scored = self.rejected if self.rejected and self.best is None else (self.solution, self.best)
        return Found(solution, scored, self.upper_bound, self.engines)

    def _hand_over(self) -> None:
        if self.watch.keeps and self.best is not self._kept:
            self._kept, seconds = self.best, self.seconds
            self.watch.keep({"found": self.found()})
            self.set_clock(seconds)

    def ask(self, problem: Subproblem, warm: Any = None, tol: float | None = None) -> Answer:
        self.check_clock()
        self._hand_over()
        backend = self.backend if isinstance(problem, RateSubproblem) else self.feasibility
        seed = int(self.rng.integers(2**32))
        request = Request(tol=tol or self.tol, deadline=self.begun + self.time_limit, warm=warm, seed=seed)
        loading = kernels.loading_seconds()
        answer = ask(backend, problem, request)
        self.begun += kernels.loading_seconds() - loading
        self.engines[answer.engine] = None
        return answer

    def note_setback(self, stage: str, answer: Answer) -> None:
        """Remember that a stage was cut short by its backend. The solve's status will say so."""
        self.check_clock()
        if answer.status is Status.INFEASIBLE and self.network.min_rates.any():
            # They are at their limit here, and leave no room for the margin that a step asks for.
            return
        status = answer.status if answer.status is Status.ITERATION_LIMIT else Status.FAILED
        reason = answer.message or f"its answer ({answer.status}) does not survive rescoring"
        self.setback = self.setback or Stop(status, f"a {stage} step failed: {reason}")

    def judge(self, solution: Solution) -> Audit:
        """Audit `solution`, and keep it if it is feasible and the best so far."""
        scored = audit(self.network.instance, solution)
        if scored.feasible and (self.best is None or self.merit(scored) > self.best_merit):
            self.solution, self.best = claiming(solution, scored.rates), scored
        return scored

    def offer(self, point: Point) -> Audit:
        """Judge `point`. A scheme pays for the audits that guide it, but not for that of its final answer."""
        begun = time.perf_counter()
        scored = self.judge(self.network.unscale(Point(point.V, self.fixed_fronthaul) if point.U is None else point))
        if scored is self.best:
            spent = time.perf_counter() - begun
            self.begun, self._refunded = self.begun + spent - self._refunded, spent
        return scored

    def record(
        self,
        stage: str,
        answer: Answer | None = None,
        objective: float | None = None,
        scored: Audit | None = None,
        seconds: float | None = None,
    ) -> None:
        answer = answer or Answer(None)
        step = Step(
            stage=stage,
            seconds=self.seconds if seconds is None else seconds,
            status=answer.status.value,
            iterations=answer.iterations,
            setup_seconds=answer.setup_seconds,
            objective=objective,
            wsr=None if scored is None else scored.wsr * scored.feasible,
            air_wsr=None if scored is None else scored.air_wsr * scored.feasible,
            best_wsr=None if self.best is None else self.best.wsr,
            best_utility=None if self.best is None else self.best.utility,
            upper_bound=self.upper_bound,
            inner=answer.trace,
            evaluations=answer.evaluations,
        )
        self.steps.append(step)
        self._hand_over()
        self.watch.tell(step)


class Batch:
    """Draws that a scheme solves in one call, and what it hands in for them, in √W. The audit comes afterwards.

    Attributes:
        instances: without their true channels.
        answered: (D,) the draws that have an answer.
        endings: for those that did not simply converge.
        alone: those that get a solve of their own.
        audits, bounds: what those solves have found.
    """

    def __init__(self, instances: InstanceSet, alone: Iterable[int] = ()) -> None:
        self.instances, draws = instances.as_known(), len(instances)
        self.beams = {key: np.zeros((draws, *shape), complex) for key, shape in beam_shapes(instances.first).items()}
        self.answered, self.iterations = np.zeros(draws, bool), np.zeros(draws, int)
        self.seconds = np.zeros(draws)
        self.engines: dict[str, None] = {}
        self.endings: dict[int, Stop] = {}
        self.alone = list(alone)
        self.audits: dict[int, Audit] = {}
        self.bounds = np.full(draws, np.nan)

    def hand_in(self, author: str, V: Any, U: Any = None) -> None:
        """An answer for every draw. One that is not a number fails alone."""
        try:
            self.beams = checked_beams(self.instances, V, U)
        except InputError as error:
            raise Stop(Status.FAILED, f"the answer of {author} cannot be scored: {error}") from None
        self.answered[:], self.iterations[:] = True, 1
        for key, values in self.beams.items():
            finite = np.isfinite(values.reshape(len(values), -1).view(float)).all(axis=1)
            self.answered &= finite
            # A copy, since the array may be its author's own.
            self.beams[key] = values if finite.all() else np.where(finite[:, None, None, None], values, 0)
            flaw = f"the answer of {author} cannot be scored: '{key}' holds NaN or an infinite value"
            self.end(np.flatnonzero(~finite), Stop(Status.FAILED, flaw))

    def take_over(self, span: slice, part: "Batch") -> None:
        """What was handed in for some consecutive draws."""
        for key, values in part.beams.items():
            self.beams[key][span] = values
        self.answered[span], self.iterations[span], self.seconds[span] = part.answered, part.iterations, part.seconds
        self.bounds[span] = part.bounds
        self.engines |= part.engines
        self.alone += [span.start + draw for draw in part.alone]
        # The others follow from the beams, and would take far more memory than those.
        self.audits |= {span.start + draw: each for draw, each in part.audits.items() if not each.feasible}
        self.endings |= {span.start + draw: ending for draw, ending in part.endings.items()}

    def end(self, draws: Array, stop: Stop) -> None:
        self.endings |= dict.fromkeys(draws.tolist(), stop)

    def solution(self, draw: int) -> Solution:
        """Raises the draw's ending if it has none."""
        if not self.answered[draw]:
            raise self.endings[draw]
        return Solution(**{key: values[draw] for key, values in self.beams.items()})


def always(instance: Instance) -> bool:
    return True


def never(instance: Instance) -> bool:
    return False


class Scheme(ABC):
    """A frozen dataclass whose fields are its options.

    Attributes:
        solver: the rate backend that it uses unless told otherwise; None if it solves no subproblems.
        covers: the features of an instance that it takes into account; None if that is left to the audit.
        timed: false if it only hands in what was computed elsewhere.
        takes_batches: says whether `solve_batch` covers the sets of a network. A study pickles it without the scheme.
    """

    name: ClassVar[str]
    solver: ClassVar[str | None] = "alg1-accel"
    covers: ClassVar[frozenset[str] | None] = features.PAPER
    timed: ClassVar[bool] = True
    takes_batches: Callable[[Instance], bool] = staticmethod(never)

    def plugins(self) -> list[Any]:
        """The functions and backends of its own choosing that it runs. Their code is part of a trial's key."""
        return []

    def kernels(self, instance: Instance) -> list[str]:
        """The jobs of `common/kernels.py` that load the compiled code which it needs for `instance`."""
        return []

    def admit(self, instance: Instance) -> None:
        """Raise Declined if `instance` is outside the scheme's scope, or InputError if it is too large."""
        if self.covers is not None:
            features.require(self.name, instance.features, self.covers)

    def for_draws(self, instances: InstanceSet, span: slice) -> "Scheme":
        """The scheme for some draws of a set. It is another only if it holds something for each draw."""
        return self

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Load what the scheme needs, off the clock."""

    def close(self) -> None:  # noqa: B027 (optional)
        """End any process that `prepare` started."""

    @abstractmethod
    def solve(self, run: Run) -> Status:
        """Offer solutions to `run`, and say how the method ended. May raise `Stop`."""

    def solve_batch(self, run: Run, batch: Batch) -> None:
        """Fill in `batch`. The run has the draws' network without its channels, and the sum of their time limits."""
        raise NotImplementedError
