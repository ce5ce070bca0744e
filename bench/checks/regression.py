"""Rerun a fixed set of subproblems and solves against the baseline that ships with the package."""

import json
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

from cranbench.bench.checks import cases
from cranbench.bench.checks.finding import Finding, announce, mean_wsr, within
from cranbench.problems.audit import audit
from cranbench.problems.subproblems import RateSubproblem, Score, Subproblem
from cranbench.problems.writing import write_text
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, ask
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes.registry import Method
from cranbench.solvers.solve import solve_one

SOLVERS = ("alg1-accel", "alg1", "newton", "ipm", "brb", "alg2", "fp-ipm")
TIGHT = 1e-7
STARTS = 12


def answer_to(
    watch: Watch, backend: Backend, name: str, problem: Subproblem, tol: float, late: bool = False, **asked: Any
) -> Answer:
    """With `late`, its deadline has already passed. `asked` are further fields of the request."""
    announce(watch, label(backend), name)
    with watch.timing():
        deadline = time.perf_counter() + (0.0 if late else watch.time_limit)
        return ask(backend, problem, Request(tol=tol, deadline=deadline, **asked))


def accuracy(backend: Backend, name: str, problem: Subproblem, answer: Answer, tol: float) -> Iterator[Finding]:
    """The harness's score of an answer, which may be off by `tol`."""
    solver, note = label(backend), answer.message
    score = Score(math.nan, math.nan) if answer.point is None else problem.score(answer.point)
    if isinstance(problem, RateSubproblem):
        optimum = cases.baseline()["subproblems"][name]
        allowed = tol * problem.magnitude(optimum)
        yield within(solver, name, "objective", optimum, score.objective, allowed, note)
        if answer.bound is not None and answer.bound > optimum + allowed:
            yield Finding(solver, name, "lower bound", False, optimum, answer.bound, allowed, "it is above the optimum")
    yield within(solver, name, "violation", 0.0, score.violation, tol, note)


def _solves(backend: Backend, watch: Watch) -> list[float]:
    """The WSR from each start on one network; 0 for a solve that failed."""
    instance, method = cases.stored("n09-mixed", "best")[0], Method.of(backend, "joint", None, {"finishing_steps": 30})
    announce(watch, label(backend), "whole solves")
    results = [solve_one(method, instance, watch, seed).result(0) for seed in range(STARTS)]
    return [0.0 if result.status is Status.FAILED else result.wsr or 0.0 for result in results]


def regression(backends: Sequence[Backend], watch: Watch, every_solve: bool = False) -> Iterator[Finding]:
    """Whole solves use the first backend only, unless `every_solve` is set."""
    baseline = cases.baseline()
    with single_thread(), licence.borrowed():
        yield within(
            "audit", "stored solution", "WSR", baseline["audit"], audit(*cases.stored("n09-mixed", "best")).wsr, 1e-8
        )
        for backend in backends:
            announce(watch, label(backend), "prepare")
            backend.prepare()
            tol = 1e-4 if backend.feasibility else TIGHT
            for name, problem in cases.cases_for(backend).items():
                yield from accuracy(backend, name, problem, answer_to(watch, backend, name, problem, tol), 10 * tol)
        for backend in backends if every_solve else backends[:1]:
            found = _solves(backend, watch)
            yield within(label(backend), "whole solves", "failures", 0, found.count(0.0), 0)
            if not backend.feasibility:
                yield mean_wsr(label(backend), "whole solves", baseline["solves"], found)


def rebuild() -> None:
    """Rewrite the baseline. An optimum is kept only if the dual and the interior-point method agree on it."""
    optima = {}
    for name, problem in cases.rate_cases().items():
        dual, primal = (registry.backend(each).solve(problem, Request(tol=1e-9)) for each in ("newton", "ipm"))
        assert dual.bound is not None
        assert primal.point is not None
        if abs(problem.score(primal.point).objective / dual.bound - 1) > TIGHT:
            raise ArithmeticError(f"newton and ipm disagree on '{name}'")
        optima[name] = dual.bound
    solves = _solves(registry.backend(SOLVERS[0]), Watch())
    values = {"audit": audit(*cases.stored("n09-mixed", "best")).wsr, "solves": solves}
    text = json.dumps({"format_version": cases.FORMAT_VERSION, "subproblems": optima} | values, indent=2)
    write_text(cases.DATA / "baseline.json", text + "\n")


if __name__ == "__main__":
    rebuild()
