"""What the harness expects of any backend."""

import pickle
import time
from collections.abc import Iterator

import numpy as np

from cranbench.bench.checks import cases
from cranbench.bench.checks.finding import Finding
from cranbench.bench.checks.regression import PATIENCE, accuracy
from cranbench.problems.subproblems import Parameters, Subproblem, selection
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, ask
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread

TOL = 1e-4


def conformance(backend: Backend) -> Iterator[Finding]:
    def rule(name: str, passed: bool, note: str = "") -> Finding:
        return Finding(label(backend), "interface", name, passed, note="" if passed else note)

    def answer(problem: Subproblem, seconds: float = PATIENCE) -> Answer:
        return ask(backend, problem, Request(tol=TOL, deadline=time.perf_counter() + seconds))

    def build() -> dict[str, Subproblem]:
        return cases.feasibility_cases() if backend.feasibility else cases.rate_cases()

    backend.prepare()
    with single_thread():
        for name, problem in build().items():
            yield from accuracy(backend, name, problem, TOL, 1.05)
        name, problem = next(iter(build().items()))
        before = pickle.dumps(problem)
        first, second = answer(problem), answer(problem)
        yield rule(
            "reports convergence", first.status in (Status.CONVERGED, Status.OPTIMAL), first.message or first.status
        )
        yield rule("leaves the problem unchanged", pickle.dumps(problem) == before)
        apart = np.abs(first.point.V - second.point.V).max() if first.point and second.point else np.inf
        yield rule("repeats itself for a seed", bool(apart == 0), f"two answers differ by {apart:.1e} in V")
        wrong = [each for each in accuracy(backend, name, problem, TOL, 1.05, first.warm) if not each.passed]
        yield rule("is as accurate from a warm start", not wrong, wrong[0].note if wrong else "")
        late = answer(problem, 0.0)
        yield rule(
            "stops at the deadline", late.status is Status.TIME_LIMIT, f"with no time left, it ended as {late.status}"
        )
        if not backend.feasibility:
            claim = answer(selection(*cases.scaled("n09-mixed", "early", e_min=0.0374), Parameters())).status
            yield rule("admits that there is no solution", claim not in (Status.CONVERGED, Status.OPTIMAL))
