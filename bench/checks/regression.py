"""Rerun a fixed set of subproblems and solves against the baseline that ships with the package."""

import json
import math
import time
from collections.abc import Iterator, Sequence

from cranbench.bench.checks import cases
from cranbench.bench.checks.finding import Finding, mean_wsr, within
from cranbench.problems.audit import audit
from cranbench.problems.subproblems import RateSubproblem, Score, Subproblem
from cranbench.problems.writing import write_text
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Backend, Request, Status, ask
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.solve import solve

SOLVERS = ("alg1-accel", "alg1", "newton", "ipm", "brb", "alg2", "fp-ipm")
TIGHT = 1e-7
STARTS = 12
PATIENCE = 120.0


def accuracy(
    backend: Backend, name: str, problem: Subproblem, tol: float, slack: float, warm: object = None
) -> Iterator[Finding]:
    """The harness's score of an answer asked for at `tol`, which may be `slack` times as far off."""
    answer = ask(backend, problem, Request(tol=tol, deadline=time.perf_counter() + PATIENCE, warm=warm))
    solver, note = label(backend), answer.message
    score = Score(math.nan, math.nan) if answer.point is None else problem.score(answer.point)
    if isinstance(problem, RateSubproblem):
        optimum = cases.baseline()["subproblems"][name]
        allowed = slack * tol * problem.magnitude(optimum)
        yield within(solver, name, "objective", optimum, score.objective, allowed, note)
        if answer.bound is not None and answer.bound > optimum + allowed:
            yield Finding(solver, name, "lower bound", False, optimum, answer.bound, allowed, "it is above the optimum")
    yield within(solver, name, "violation", 0.0, score.violation, slack * tol, note)


def _solves(backend: Backend) -> list[float]:
    """The WSR from each start on one network; 0 for a solve that failed."""
    instance, options = cases.stored("n09-mixed", "best")[0], {"finishing_steps": 30}
    results = [solve(instance, backend, scheme="joint", seed=seed, options=options) for seed in range(STARTS)]
    return [0.0 if result.status is Status.FAILED else result.wsr or 0.0 for result in results]


def regression(backends: Sequence[Backend], every_solve: bool = False) -> Iterator[Finding]:
    """Whole solves use the first backend only, unless `every_solve` is set."""
    baseline = cases.baseline()
    with single_thread():
        yield within(
            "audit", "stored solution", "WSR", baseline["audit"], audit(*cases.stored("n09-mixed", "best")).wsr, 1e-8
        )
        for backend in backends:
            backend.prepare()
            for name, problem in (cases.feasibility_cases() if backend.feasibility else cases.rate_cases()).items():
                yield from accuracy(backend, name, problem, 1e-4 if backend.feasibility else TIGHT, 10)
        for backend in backends if every_solve else backends[:1]:
            found = _solves(backend)
            yield within(label(backend), "whole solves", "failures", 0, found.count(0.0), 0)
            if not backend.feasibility:
                yield mean_wsr(label(backend), "whole solves", baseline["solves"], found)


def rebuild() -> None:
    """Rewrite the baseline. An optimum is kept only if the dual and the interior-point method agree on it."""
    optima = {}
    for name, problem in cases.rate_cases().items():
        dual, primal = (registry.backend(each).solve(problem, Request(tol=1e-9)) for each in ("newton", "ipm"))
        assert dual.bound is not None and primal.point is not None
        if abs(problem.score(primal.point).objective / dual.bound - 1) > TIGHT:
            raise ArithmeticError(f"newton and ipm disagree on '{name}'")
        optima[name] = dual.bound
    values = {"audit": audit(*cases.stored("n09-mixed", "best")).wsr, "solves": _solves(registry.backend(SOLVERS[0]))}
    text = json.dumps({"format_version": cases.FORMAT_VERSION, "subproblems": optima} | values, indent=2)
    write_text(cases.DATA / "baseline.json", text + "\n")


if __name__ == "__main__":
    rebuild()
