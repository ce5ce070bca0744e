"""The measure `subproblem`: one backend along the reference trajectory, warm-started within a stage."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from cranbench.bench.runner.iterates import Iterate, iterates
from cranbench.bench.runner.schedule import Outcome, Task
from cranbench.bench.study.parts import Part
from cranbench.bench.trajectory import Posed, first_point, trajectory
from cranbench.bench.turns import Row, Scene, measure
from cranbench.problems.audit import LN2
from cranbench.problems.errors import Declined
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network
from cranbench.problems.subproblems import Parameters, Score, Subproblem
from cranbench.solvers.backends.interface import Backend, Request, Status, require_cover
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import Method, check_fit

TRACE_POINTS = 400
SOLVED = (Status.CONVERGED, Status.OPTIMAL)


class Race:
    """`trace` has a record of each step that the backend has been given."""

    def __init__(self, backend: Backend, parameters: Parameters, instance: Instance, seed: int, part: Part) -> None:
        self.backend = backend
        self.parameters = parameters
        self.instance = instance
        self.seed = seed
        self.part = part
        self.trace: list[dict[str, Any]] = []

    def _steps(self, count: int) -> Iterator[tuple[Posed, Subproblem]]:
        """With what this backend is given at each."""
        part, network = self.part, Network.of(self.instance)
        start = first_point(self.instance, network, self.seed)
        path = trajectory(network, start, self.parameters, part.finest_tol, part.steps, part.lead)
        for posed in itertools.islice(path, count):
            # A step that the reference cannot solve must not be charged to the backend.
            _ = posed.reference
            yield posed, posed.given_to(self.backend, self.parameters, part.target * LN2)

    def _judge(self, row: Row, gap: float | None, spent: float) -> None:
        status, why = Status(row.status), row.message
        if status in SOLVED and not abs(gap or 0.0) <= 1.05 * self.part.tol:
            status, why = Status.FAILED, f"claimed {status}, with a gap of {gap:.1e}"
        if spent > self.part.time_limit:
            status, why = Status.TIME_LIMIT, f"stopped at the time limit of {self.part.time_limit:g} s"
        if status not in SOLVED:
            raise Stop(status, f"step {row.step}: {why}")

    def run(self, watch: Watch) -> None:
        """Raises `Stop` at the first step that is not solved."""
        part = self.part
        warm: dict[str, Any] = {}
        spent = 0.0
        for posed, problem in self._steps(part.steps + part.finishing):
            left = part.time_limit - spent
            with watch.timing(left):
                deadline = time.perf_counter() + left
                request = Request(tol=part.tol, deadline=deadline, warm=warm.get(posed.stage), seed=self.seed)
                scene = Scene(posed.step, posed.problem.origin, self.instance)
                row, answer = measure(self.backend, problem, request, scene)
            warm[posed.stage] = answer.warm
            spent += row.seconds
            gap = None if row.objective is None else posed.gap(row.objective)
            claimed = answer.trace[:TRACE_POINTS] if posed.step == 0 and gap is not None else []
            inner = [max(abs(posed.gap(objective)), breach) for objective, _, breach in claimed]
            self.trace.append(asdict(row) | {"stage": posed.stage, "gap": gap, "inner": inner})
            self._judge(row, gap, spent)

    def watch_again(self, watch: Watch) -> str:
        """Add the `iterates` to each step that has a point. Returns what went wrong, if anything."""
        warm: dict[str, Any] = {}
        scored = [step for step in self.trace if step["violation"] is not None]
        for (posed, problem), step in zip(self._steps(len(scored)), scored, strict=True):
            request = Request(tol=self.part.tol, warm=warm.get(posed.stage), seed=self.seed)
            last = Iterate(step["iterations"], step["seconds"], Score(step["objective"], step["violation"]))
            found, answer = iterates(self.backend, problem, request, last, watch)
            warm[posed.stage] = answer.warm
            step["iterates"] = {
                "iteration": [each.iteration for each in found],
                "seconds": [each.seconds for each in found],
                "gap": [None if step["gap"] is None else abs(posed.gap(each.score.objective)) for each in found],
                "violation": [each.score.violation for each in found],
            }
            if answer.status is Status.FAILED and step["status"] != Status.FAILED:
                return f"when it was watched, step {posed.step} failed: {answer.message}"
        return ""

    def totals(self) -> Outcome:
        trace = self.trace
        outcome: Outcome = {"engine": "", "steps": len(trace), "trace": trace}
        if not trace:
            return outcome
        for key in ("seconds", "setup_seconds", "iterations"):
            outcome[key] = sum(step[key] for step in trace)
        outcome["evaluations"] = sum(step["evaluations"] or 0 for step in trace) or None
        for key in ("gap", "violation"):
            outcome[key] = max((abs(step[key]) for step in trace if step[key] is not None), default=math.nan)
        for key in ("wsr", "air_wsr", "utility", "power", "engine"):
            outcome[key] = trace[-1][key]
        return outcome | {"objective": trace[0]["objective"]}


def subproblem(method: Method, instance: Instance, task: Task, part: Part, watch: Watch) -> Outcome:
    backend = task.recipe.subject(method)
    check_fit(instance, backend)
    race = Race(backend, method.parameters, instance, task.seed, part)
    status, messages = Status.CONVERGED, []
    try:
        require_cover(backend, instance)
        race.run(watch)
    except (Stop, Declined) as error:
        status = Stop.of(error).status
        messages.append(str(error))
    if part.watch and race.trace:
        messages.append(race.watch_again(watch))
    return race.totals() | {"status": status, "message": "; ".join(filter(None, messages))}
