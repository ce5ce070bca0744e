"""Schemes that solve no subproblems: they hand in answers, which are audited off the clock."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from cranbench.problems.errors import InputError
from cranbench.problems.explanations import breaches
from cranbench.problems.instance import Solution
from cranbench.problems.network import Point
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.interface import Answer, Status
from cranbench.solvers.schemes.interface import ENDINGS, Batch, Run, Scheme, Stop

WAIT_SECONDS = 0.25
WAIT_BYTES = 2**23
"""Answers wait for their audit up to these limits, since one after every step would evict a quick method's caches."""


class Answers:
    """Takes a method's answers as they come.

    The first `dense` are audited, then each whose number is `growth` times that of the one before, and the last.
    """

    def __init__(self, run: Run, stage: str, dense: int = 1, growth: float = 1.0) -> None:
        self.run, self.stage, self.dense, self.growth = run, stage, dense, growth
        self.count = self.chosen = self.recorded = self.audited = self.broken = 0
        self.waiting: list[tuple[int, float, Solution | Point]] = []
        self.latest: list[tuple[int, float, Solution | Point]] = []
        self.breach, self.flushed = "", 0.0

    def add(self, answer: Solution | Point) -> None:
        self.count += 1
        seconds = self.run.seconds
        self.latest = [(self.count, seconds, answer)]
        if self.count <= self.dense or self.count >= self.growth * self.chosen:
            self._queue_latest()
            self.chosen = self.count
            full = len(self.waiting) * answer.V.nbytes > WAIT_BYTES
            if full or seconds > self.flushed + WAIT_SECONDS or self.run.watch.keeps:
                self._audit()

    def _queue_latest(self) -> None:
        self.waiting += self.latest
        self.latest = []

    def _audit(self) -> None:
        run = self.run
        with run.off_clock():
            while self.waiting:
                number, self.flushed, answer = self.waiting.pop(0)
                solution = run.network.unscale(answer) if isinstance(answer, Point) else answer
                scored = run.judge(solution)
                self.audited += 1
                if not scored.feasible:
                    self.broken, run.rejected = self.broken + 1, (solution, scored)
                    self.breach = breaches(run.network.instance, solution, scored)
                report = Answer(None, Status.CONVERGED if scored.feasible else Status.VIOLATED, number - self.recorded)
                self.recorded = number
                run.record(self.stage, report, None, scored if scored.feasible else None, self.flushed)

    def close(self, status: Status = Status.CONVERGED, message: str = "") -> Stop:
        """Audit what is left, and say how the method ended."""
        self._queue_latest()
        self._audit()
        if self.run.best is None and self.broken and status is not Status.FAILED:
            return Stop.for_breach(self.breach)
        if self.broken:
            note = f"{self.broken} of {self.audited} answers count as failures; the last of them breaks {self.breach}"
            message = f"{message}; {note}" if message else note
        if not self.count and status is Status.CONVERGED:
            return Stop(Status.FAILED, "it ended without an answer")
        return Stop(status, message)

    def follow(self, answers: Iterator[Solution | Point]) -> Stop:
        """Take `answers` until they end, raise `Stop`, or run out of time."""
        try:
            for answer in answers:
                self.add(answer)
                self.run.check_clock()
        except ENDINGS as error:
            stop = Stop.of(error)
            return self.close(stop.status, str(stop))
        return self.close()


class Direct(Scheme):
    """A built-in method that yields ever better points, in the scaled units of the run's network."""

    solver: ClassVar[str | None] = None

    @abstractmethod
    def points(self, run: Run) -> Iterator[Point]:
        """A point must not be changed once it is yielded. Raise `Stop` to end with another status than `converged`."""

    def runs_on(self) -> str:
        return f"numpy {np.__version__}"

    def solve(self, run: Run) -> Status:
        run.engines[self.runs_on()] = None
        # An audit takes longer than a step, so a fine curve is drawn only for a caller who follows the progress.
        answers = Answers(run, self.name, 32, 1.05) if run.watch.progress else Answers(run, self.name, 1, 4.0)
        raise answers.follow(self.points(run))


def as_batch_of_one(scheme: Scheme, run: Run) -> Iterator[Solution]:
    with run.off_clock():
        batch = Batch(InstanceSet.of(run.network.instance))
    scheme.solve_batch(run, batch)
    yield batch.solution(0)


def refuse_start(run: Run, name: str) -> None:
    if run.start is not None:
        raise InputError(f"{name} takes no start")
